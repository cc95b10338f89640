"""The commands for the bundled examples."""

import argparse
import re

from ..errors import InputError, suggestion
from ..files.scenario_file import EXAMPLES, examples
from ..files.stored.output import replacing
from .command import Answer, Command

_FIRST, _OTHERS = "To start from", "Other models"


def list_all(command: Command, args: argparse.Namespace) -> Answer:
    titles = examples()
    return Answer(lambda: {"examples": titles}, lambda: _by_topic(titles))


def copy_one(command: Command, args: argparse.Namespace) -> Answer:
    titles = examples()
    if args.name not in titles:
        remedy = f"{suggestion(args.name, titles)} For a model of your own: epifield new sir my-model.toml"
        raise InputError(f"there is no example '{args.name}'", remedy)
    source = EXAMPLES / f"{args.name}.toml"
    target, text = args.out / (args.file or source.name), source.read_text(encoding="utf-8")
    data = [path for path in sorted(EXAMPLES.iterdir()) if f'"{path.name}"' in text]
    copies = {target: source} | {target.parent / path.name: path for path in data}
    for copy, original in copies.items():
        if copy.exists() and (copy == target or copy.read_bytes() != original.read_bytes()):
            raise InputError(
                "the file is already there",
                f"Give the copy another name: epifield new {args.name} NAME.toml",
                str(copy),
            )
    for copy, original in copies.items():
        with replacing(copy) as draft:
            copy.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(original.read_bytes())
    names = list(map(str, copies))
    return Answer(
        lambda: {"files": names}, lambda: f"Wrote {', '.join(names)}. Edit it, then: epifield run {target}"
    )


def _topic(name: str) -> str:
    """From a comment, since it means nothing to the model."""
    found = re.search(r"^# Topic: (.+)", (EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"), re.M)
    return found[1].strip() if found else _OTHERS


def _by_topic(titles: dict[str, str]) -> str:
    width, groups = max(map(len, titles)), dict[str, list[str]]()
    for name in sorted(titles):
        groups.setdefault(_topic(name), []).append(f"  {name:{width}}  {titles[name]}")
    topics = sorted(groups, key=lambda topic: (topic != _FIRST, topic == _OTHERS, topic))
    return "\n\n".join("\n".join([topic, *groups[topic]]) for topic in topics)
