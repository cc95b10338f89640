"""Numbers given by region: from a table, or a seed in one region."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from ...errors import InputError, suggestion
from ...model.keys import number_key
from ...space.space import Space
from ..tabular.names import Match, match
from ..tabular.spelling import counted, listing, text_of
from ..tabular.tables import Table, column_name, first_repeat, read_table
from .places import check_counts, repeat_error
from .placing import Sample, people_text


def sample_regions(
    source: Mapping[str, Any], space: Space, folder: Path, count: bool, notes: list[str]
) -> Sample:
    regions, missing = _regions(space), number_key(source, "missing", least=0 if count else -np.inf)
    column, value = column_name(source, "region"), column_name(source, "value")
    table = read_table(source, folder, [column, value], regions)
    found = table.regions(column, regions)
    index = found.index
    if (index < 0).any():
        notes.append(_unmatched(table, found, value if count else None))
    table, index = table.where(index >= 0), index[index >= 0]
    if "repeated" not in source and (rows := first_repeat(index.tolist())):
        raise repeat_error(table, rows, f"the region '{regions[index[rows[0]]]}'", "sum" if count else "mean")
    values = table.numbers(value, "count" if count else "value")
    if count:
        check_counts(table, value, values)
    known = np.isfinite(values)
    if not known.any():
        raise InputError(f"{table.name}: the column '{value}' has no number for any region", "Fill it in.")
    held = np.bincount(index[known], minlength=len(regions))
    if partial := [regions[region] for region in index[~known] if held[region]]:
        notes.append(
            f"{table.name}: left out {counted(len(partial), 'row')} with no number, of {listing(partial)}."
        )
    totals = np.bincount(index[known], values[known], len(regions))
    totals = np.where(held, totals if count else totals / np.maximum(held, 1), missing or 0)

    if missing is None and (absent := [regions[region] for region in np.flatnonzero(held == 0)]):
        cause = (
            f"{table.name} has no row with a number for {counted(len(absent), 'region')}: {listing(absent)}"
        )
        if not count:
            raise InputError(
                cause, f"Add them, or give their value: missing = 0, say. {' '.join(notes)}".strip()
            )
        notes.append(f"{cause}. Their count is 0; missing = 0 says that this is meant.")
    return _spread(totals, space) if count else Sample(space.shares.T @ totals)


def seed_in_region(source: Mapping[str, Any], space: Space) -> Sample:
    regions, name = _regions(space), text_of(source["region"])
    (region,) = match([name], regions).index
    if region < 0:
        raise InputError(f"the map has no region '{name}'", suggestion(name, regions))
    totals = np.zeros(len(regions))
    totals[region] = number_key(source, "count", least=0)
    return Sample(_spread(totals, space).values)


def _regions(space: Space) -> tuple[str, ...]:
    if not space.regions:
        raise InputError(
            "the domain has no regions",
            'Give [domain] a map, and the property that names its regions: regions = "name", say.',
        )
    return space.regions


def _spread(totals: np.ndarray, space: Space) -> Sample:
    """Each region's people at one density over its cells."""
    people = csr_array(diags_array(totals / space.shares.sum(axis=1)) @ space.shares)
    return Sample(people.sum(axis=0) / space.cell_volume, people)


def _unmatched(table: Table, found: Match, count_column: str | None) -> str:
    strays, held = table.where(found.index < 0), ""
    if count_column is not None:
        with suppress(InputError):  # A footnote need not hold a number.
            held = f", with {people_text(np.nansum(strays.numbers(count_column, 'count')))},"
    return (
        f"{table.name}: left out {counted(len(strays), 'row')}{held} matching no region of the map: "
        f"{table.strays(found)}"
    )
