"""Counts that a table gives only as a range, such as <5."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..tabular.sheets import Cell
from ..tabular.spelling import counted, fold, listing
from ..tabular.tables import Table

# Three digits at most, since the likelihood adds up every count in a range.
_BELOW = re.compile(r"(<=|=<|≤|<|less than|fewer than|under) ?([1-9]\d{0,2})")
_BETWEEN = re.compile(r"(\d{1,3}) ?(?:-|to) ?(\d{1,3})")


def read_counts(
    table: Table, columns: Sequence[str | int], notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Rows x columns of counts, and their slack: a suppressed count lies within that of the one given."""
    indices = [table.index(column) for column in columns]
    cells = [row[at] for _, row in table.rows for at in indices]
    ranges = {cell: found for cell in dict.fromkeys(cells) if (found := count_range(cell))}
    if not ranges:
        counts = table.block(columns, "count")
        return counts, np.zeros(counts.shape)
    plain = [(line, ["" if cell in ranges else cell for cell in row]) for line, row in table.rows]
    counts = replace(table, rows=plain).block(columns, "count")
    ends = np.array([ranges.get(cell, (np.nan, np.nan)) for cell in cells])
    low, high = ends.T.reshape(2, *counts.shape)
    hidden = ~np.isnan(low)
    # A table that shows its zeros, and no other count so small, hides no zero.
    if (counts == 0).any() and not ((counts > 0) & (counts <= high[hidden].min())).any():
        low = np.maximum(low, 1).clip(max=high)
    notes.append(
        f"Took {counted(hidden.sum(), 'suppressed count')} ({listing(map(str, ranges))}) as censored: the "
        f"first is any number from {low[hidden][0]:g} to {high[hidden][0]:g}."
    )
    return np.where(hidden, (low + high) / 2, counts), np.where(hidden, (high - low) / 2, 0)


def count_range(cell: Cell) -> tuple[int, int] | None:
    if not isinstance(cell, str):
        return None
    text = fold(cell).removeprefix("'")
    if found := _BELOW.fullmatch(text):
        return 0, int(found[2]) - (found[1] not in ("<=", "=<", "≤"))
    if (found := _BETWEEN.fullmatch(text)) and int(found[1]) < int(found[2]):
        return int(found[1]), int(found[2])
    return None
