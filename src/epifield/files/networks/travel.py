"""Travel between patches, from a matrix, a list of links, or a long or square table."""

import hashlib
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ...errors import InputError
from ...model.kernel_schema import LINK_KEYS
from ...model.keys import check_keys, choice
from ...model.model import Travel
from ...space.kernels.links import Links
from ...space.patches import Patches
from ..cache import Cache, source_key
from ..tabular.names import Match, match, nearest, read_aliases
from ..tabular.spelling import counted, listing, text_of
from ..tabular.tables import TABLE_KEYS, column_name, read_table

_LINKS: Cache[Links] = Cache(8)


def read_links(travel: Travel, patches: Patches, folder: Path) -> Links:
    """The same object for the same numbers, so that what is known of them outlives a change of parameters."""
    source, matrix = travel.source, travel.matrix
    if matrix is None:
        is_long = any(key in source for key in LINK_KEYS)
        check_keys(source, (*TABLE_KEYS, *LINK_KEYS, "unmatched"), LINK_KEYS if is_long else ())
        read = _long_table if is_long else _square_table
        key = patches, source_key(source, folder)
        return _LINKS.get(key, lambda notes: read(source, patches, folder, notes))
    digest = hashlib.blake2b()
    for part in map(np.asarray, matrix.values() if isinstance(matrix, Mapping) else [matrix]):
        digest.update(repr((part.shape, part.dtype)).encode() + part.tobytes())
    content = patches, repr(source), digest.digest()
    if isinstance(matrix, Mapping):
        return _LINKS.get((content, tuple(matrix)), lambda notes: _listed(matrix, source, patches, notes))
    return _LINKS.get(content, lambda notes: _whole(matrix, patches))


def _check_size(shape: tuple[Any, ...], patches: Patches) -> None:
    if shape != (patches.size, patches.size):
        raise InputError(
            f"the matrix is {shape[0]} by {shape[1]}, "
            f"and the domain has {counted(patches.size, 'patch', 'patches')}",
            f"Give a row and a column for each, in the order {listing(patches.names, most=3)}.",
        )


def _whole(matrix: np.ndarray, patches: Patches) -> Links:
    _check_size(matrix.shape, patches)
    origins, destinations = np.nonzero(matrix)
    return _assembled(origins, destinations, matrix[origins, destinations], patches)


def _listed(links: Mapping[str, Any], source: Mapping[str, Any], patches: Patches, notes: list[str]) -> Links:
    ends = np.concatenate([links["from"], links["to"]])
    if "size" in links:
        _check_size((links["size"],) * 2, patches)
        if len(ends) and (ends.dtype.kind not in "iu" or ends.min() < 0 or ends.max() >= patches.size):
            raise InputError("with size, from and to are positions", f"Count from 0 to {patches.size - 1}.")
        index = ends.astype(np.intp)
    else:
        found = match(
            list(map(text_of, ends.tolist())), patches.names, read_aliases(source.get("aliases", {}))
        )
        index = _matched(found, source, "the matrix", Match.strays)
        notes += _absent(found, len(index) // 2, "the matrix")
    origins, destinations = index.reshape(2, -1)
    return _assembled(origins, destinations, links["value"], patches)


def _long_table(source: Mapping[str, Any], patches: Patches, folder: Path, notes: list[str]) -> Links:
    start, end, value = (column_name(source, key) for key in LINK_KEYS)
    table = read_table(source, folder, [start, end, value], patches.names)
    if table.index(start) == table.index(end):
        raise InputError(f"from and to both name the column '{start}'", "Name origins and destinations.")
    found = table.match(table.texts(start) + table.texts(end), patches.names)
    ends = _matched(found, source, table.name, table.strays).reshape(2, -1)
    notes += _absent(found, len(table), table.name)
    is_inside = (ends[0] >= 0) & (ends[1] >= 0)
    table, ends = table.where(is_inside), ends[:, is_inside]
    values = table.numbers(value)
    if (blank := np.isnan(values)).any():
        notes.append(
            f"{table.name}: left out {counted(blank.sum(), 'row')} with no number under '{value}', "
            f"the first being row {table.line(int(blank.argmax()))}."
        )
        table, ends, values = table.where(~blank), ends[:, ~blank], values[~blank]
    if source.get("repeated") == "mean" and len(table):
        rows = np.unique(ends[0] * patches.size + ends[1], return_counts=True)[1]
        if rows.min() < rows.max():
            notes.append(
                f"{table.name}: links have from {rows.min()} to {rows.max()} rows, and each got the mean of "
                'its own. If an absent row means no travel, use repeated = "sum" and divide the rate.'
            )
    return _assembled(
        ends[0], ends[1], values, patches, source, lambda at: f"{table.name}, row {table.line(at)}"
    )


def _square_table(source: Mapping[str, Any], patches: Patches, folder: Path, notes: list[str]) -> Links:
    """Origins down the first column, and destinations along the header. An empty cell is 0."""
    try:
        # Names tell the header from any title above it, if they are spelled as the domain has them.
        table = read_table(source, folder, patches.names[:3], patches.names)
    except InputError:
        table = read_table(source, folder, [], patches.names)
    headings = [text_of(heading) for heading in table.sheet.header[1:]]
    found = table.match(table.texts(0) + headings, patches.names)
    if (found.index[len(table) :] < 0).all():
        raise InputError(
            f"{table.name}: no heading names a patch; it has {listing(headings, most=3)}, "
            f"and the domain {listing(patches.names, most=3)}",
            "A square table has the origins in its first column, and the destinations in its header. "
            "For a row to each link, name the columns with from, to and value.",
        )
    rows, columns = np.split(_matched(found, source, table.name, table.strays), [len(table)])
    notes += _absent(found, len(table), table.name, is_square=True)
    if re.match(r"dest|to(?![a-z])", corner := text_of(table.sheet.header[0]), re.IGNORECASE):
        notes.append(
            f"{table.name}: the first column is headed '{corner}', but was taken for the origins. "
            "If it holds the destinations, use the reverse of this kernel."
        )
    table, kept = table.where(rows >= 0), np.flatnonzero(columns >= 0)
    values = table.block((kept + 1).tolist())
    if len(blank := np.argwhere(np.isnan(values) & (rows[rows >= 0, None] != columns[kept]))):
        notes.append(
            f"{table.place(blank[0, 0], int(kept[blank[0, 1]]) + 1)}: took {counted(len(blank), 'cell')} "
            "without a number for 0, from here on."
        )
    values[np.isnan(values)] = 0
    row, column = np.indices(values.shape).reshape(2, -1)
    return _assembled(
        rows[rows >= 0][row],
        columns[kept][column],
        values.ravel(),
        patches,
        source,
        lambda at: table.place(row[at], int(kept[column[at]]) + 1),
    )


def _matched(
    found: Match, source: Mapping[str, Any], what: str, strays: Callable[[Match], str]
) -> np.ndarray:
    drops = choice(source.get("unmatched", "refuse"), ("refuse", "drop"), "value of unmatched") == "drop"
    if (found.index < 0).any() and not (drops and (found.index >= 0).any()):
        raise InputError(
            f"{what} has names that match no patch: {strays(found).removesuffix('.')}",
            'To leave out travel to and from other places, add unmatched = "drop".',
        )
    return found.index


def _absent(found: Match, origins: int, what: str, is_square: bool = False) -> list[str]:
    """Notes on the patches that are never named. The first so many names are origins.

    A list of links may well have a patch at one end only, unless a dropped name could be its other end.
    """
    strays = found.unmatched
    leaves, arrives = (np.isin(range(len(found.known)), side) for side in np.split(found.index, [origins]))
    lacking = {"to or from": ~leaves & ~arrives}
    if is_square or strays:
        lacking |= {"from": ~leaves & arrives, "to": leaves & ~arrives}
    notes = []
    for way, lacks in lacking.items():
        if names := [found.known[at] for at in np.flatnonzero(lacks).tolist()]:
            guess = nearest(names[0], strays)
            notes.append(
                f"{what} lists no travel {way} {counted(len(names), 'patch', 'patches')}: {listing(names)}. "
                + (f'If they are the same, add aliases = {{ "{guess}" = "{names[0]}" }}. ' if guess else "")
                + "An entry of 0 says that there is none."
            )
    return notes


def _assembled(
    origins: np.ndarray,
    destinations: np.ndarray,
    values: np.ndarray,
    patches: Patches,
    source: Mapping[str, Any] | None = None,
    place: Callable[[int], str] | None = None,
) -> Links:
    """An end of -1 is a place that was dropped. `place` says where in a file an entry stands."""

    def link(at: int) -> str:
        names = patches.names[origins[at]], patches.names[destinations[at]]
        return f"{place(at) + ': ' if place else ''}the travel from '{names[0]}' to '{names[1]}'"

    kept = np.flatnonzero((origins >= 0) & (destinations >= 0))
    if len(bad := kept[~(np.isfinite(values[kept]) & (values[kept] >= 0))]):
        at, remedy = bad[0], "Give 0 or more."
        if origins[at] == destinations[at]:
            remedy += " Departures follow from the rest of a row, so the diagonal may be 0."
        fault = "negative" if values[at] < 0 else "not a finite number"
        raise InputError(f"{link(at)} is {fault} ({values[at]:g})", remedy)
    _, first, pair, counts = np.unique(
        origins[kept] * patches.size + destinations[kept],
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    how = None
    if source and "repeated" in source:
        how = choice(source["repeated"], ("sum", "mean"), "value of repeated")
    if how is None and len(first) < len(kept):
        raise InputError(
            f"{link(int(np.delete(kept, first)[0]))} is listed a second time",
            'Choose rows with select = { column = "value" }, or combine them with repeated = "sum" or "mean".'
            if place
            else "List each link once.",
        )
    weights = values[kept] / (counts[pair] if how == "mean" else 1)
    return Links(sparse.coo_array((weights, (origins[kept], destinations[kept])), shape=(patches.size,) * 2))
