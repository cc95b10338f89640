"""The regions of a case table, and the cases that are left out because their names match none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ...errors import InputError
from ..tabular.names import Match
from ..tabular.sheets import Cell
from ..tabular.spelling import counted, fold, listing, read_number, text_of
from ..tabular.tables import Table
from .suppressed import count_range, read_counts

#: The share of cases that may match no region, unless `unmatched` gives another.
UNMATCHED = 0.1
_TOTALS = ("total", "totals", "totale", "grand total", "all", "sum", "overall", "national", "gesamt")


@dataclass(frozen=True)
class Lookup:
    """`beyond` are the map's regions that [domain] inside drops: leaving their cases out is no accident."""

    regions: Sequence[str]
    beyond: Sequence[str]
    cumulative: bool
    allowed: float
    notes: list[str]

    def rows(self, table: Table, column: str, counts: Sequence[str | int]) -> Table:
        """The rows that have a region. Without columns of `counts`, each row is one case."""
        found = table.regions(column, [*self.regions, *self.beyond])
        if (found.index < 0).any():
            cases = _rough_cases(table, counts) if counts else np.ones((len(table), 1))
            self._account(table, found, cases, has_totals=bool(counts))
        return table.where(self._kept(table, found))

    def columns(self, table: Table, dates: Sequence[str]) -> tuple[list[int], np.ndarray]:
        """The columns that are headed by a region, and those regions as a row."""
        headings, taken = [text_of(cell) for cell in table.sheet.header], [*map(table.index, dates)]
        used = [at for at, heading in enumerate(headings) if heading and at not in taken]
        found = table.match([headings[at] for at in used], [*self.regions, *self.beyond])
        if (found.index < 0).all():
            raise InputError(
                f"the key 'count' is missing, and no column of {table.name} is a region of the map",
                "Name the column of cases with count, write count = 1 if each row is one case, or head the "
                f"columns as the map does: {listing(self.regions, most=3)}.",
            )
        if (found.index < 0).any():
            self._account(table, found, _rough_cases(table, used).T)
        kept = self._kept(table, found)
        return np.array(used)[kept].tolist(), found.index[None, kept]

    def _kept(self, table: Table, found: Match) -> np.ndarray:
        if dropped := [found.known[at] for at in found.index if at >= len(self.regions)]:
            self.notes.append(f"Left out the regions that [domain] inside drops: {listing(dropped)}.")
        kept = (found.index >= 0) & (found.index < len(self.regions))
        if not kept.any():
            raise InputError(f"{table.name} has only regions that [domain] inside drops", "Loosen it.")
        return kept

    def _account(self, table: Table, found: Match, cases: np.ndarray, has_totals: bool = True) -> None:
        """`cases` has a row for each of the names in `found`."""
        names, owner = np.unique(found.names, return_inverse=True)
        held, stray = np.zeros(len(names)), np.zeros(len(names), dtype=bool)
        stray[owner] = found.index < 0
        if self.cumulative:
            np.maximum.at(held, owner, cases.max(axis=1))
        else:
            held = np.maximum(np.bincount(owner, cases.sum(axis=1)), 0)
        if totals := _totals(names.tolist(), held, stray & has_totals):
            self.notes.append(f"Left out {listing(totals)}, as the total of the regions.")
        counts = ~np.isin(names, totals)
        if not (stray & counts).any():
            return
        lost = held[stray & counts].sum()
        share = lost / (held[counts].sum() or 1)
        # The largest first, since a message names only so many.
        order = [at for at in np.argsort(-held[owner], kind="stable") if counts[owner[at]]]
        which = table.strays(
            replace(found, names=[found.names[at] for at in order], index=found.index[order])
        )
        amount = f"{counted(lost, 'case')}, {100 * share:.3g}% of the table's,"
        if share > self.allowed:
            raise InputError(
                f"{table.name}: {amount} are under names that match no region of the map",
                f"They are {which} To fit without them, choose rows with select, or add unmatched = "
                f"{np.ceil(100 * share + 1e-9).clip(max=100) / 100:g}.",
            )
        self.notes.append(f"Left out {amount} under names that match no region of the map: {which}")


def _rough_cases(table: Table, columns: Sequence[str | int]) -> np.ndarray:
    """Rows x columns, with 0 for what is no number: what is left out need not be readable."""
    try:
        return np.nan_to_num(read_counts(table, columns, [])[0])
    except InputError:
        cells = np.array([table.cells(column) for column in columns], dtype=object).T

    def number(cell: Cell) -> float:
        ends = count_range(cell)
        return sum(ends) / 2 if ends else read_number(text_of(cell), table.decimal or ".") or 0.0

    return np.vectorize(cache(number), otypes=[float])(cells)


def _totals(names: list[str], held: np.ndarray, stray: np.ndarray) -> list[str]:
    """Known by name, or by holding just as many cases as several others together."""
    halves = np.isclose(2 * held, held.sum(), rtol=1e-9) & ((held > 0).sum() > 2)
    return [names[at] for at in np.flatnonzero(stray) if halves[at] or fold(names[at]) in _TOTALS]
