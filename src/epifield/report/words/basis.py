"""What the numbers of a figure rest on, from the notes of its result."""

import re
from collections.abc import Iterable

# A stored result has only the text of its notes.
_ASSUMPTION = re.compile(
    r"(taken|of the rates) at t = 0|leaves out \[\[events\]\]|of the periodic system|means over the"
)


def basis(notes: Iterable[str], has_warnings: bool = False) -> str:
    """The sentences on seasons and events, and whether there was a warning."""
    sentences = [part for note in notes for part in re.split(r"(?<=\.) ", note) if _ASSUMPTION.search(part)]
    if has_warnings:
        sentences.append("It comes with a warning: see the notes.")
    return " ".join(dict.fromkeys(sentences))
