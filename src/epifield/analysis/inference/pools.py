"""Parameters that have a value for each region, or each group of regions."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, warn
from ...files.tabular.spelling import counted, listing
from ...files.tabular.tables import TABLE_KEYS, column_name, read_table
from ...model.keys import check_keys
from ...space.grid import Grid
from ...space.space import Space


@dataclass(frozen=True, eq=False)
class Pool:
    """The unknowns from `first` on belong to the `groups`. `membership` gives the group of each region."""

    name: str
    groups: tuple[str, ...]
    membership: np.ndarray
    first: int

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.groups))

    def field(self, values: np.ndarray, space: Space) -> dict[str, Any]:
        """The groups' values as an entry of a scenario. A cell on a border has a mixture."""
        cells = space.shares.T @ values[self.membership]
        if not isinstance(space, Grid):
            return {"values": cells}
        return {"values": space.to_box(cells, fill=cells.mean())} | {
            name: space.centres(axis) for axis, name in enumerate(space.axes)
        }


def read_pool(name: str, by: object, space: Space, folder: Path, first: int) -> Pool:
    if not space.regions:
        raise InputError("the domain has no regions", "Give [domain] patches, or a map with regions.")
    if by == "region":
        labels = list(space.regions)
    elif isinstance(by, Mapping):
        labels = _labels(by, space.regions, folder)
    else:
        raise InputError(
            f"by is {by!r:.60}",
            'Write by = "region", or by = { table = "regions.csv", region = "name", value = "country" }.',
        )
    groups = {label: index for index, label in enumerate(dict.fromkeys(labels))}
    if len(groups) < 2:
        raise InputError(f"all regions are in one group, '{labels[0]}'", f"Write {name} = [low, high].")
    return Pool(name, tuple(groups), np.array([groups[label] for label in labels]), first)


def _labels(source: Mapping[str, Any], regions: tuple[str, ...], folder: Path) -> list[str]:
    check_keys(source, (*TABLE_KEYS, "region", "value"), ("table", "region", "value"))
    column, value = column_name(source, "region"), column_name(source, "value")
    table = read_table(source, folder, [column, value], regions)
    found, labels = table.regions(column, regions), dict[int, str]()
    for row, (region, label) in enumerate(zip(found.index.tolist(), table.texts(value), strict=True)):
        if region >= 0 and label and labels.setdefault(region, label) != label:
            raise InputError(
                f"{table.place(row, value)}: '{regions[region]}' is in both '{labels[region]}' and '{label}'",
                "Give each region one group, or choose rows with select.",
            )
    if absent := [name for region, name in enumerate(regions) if region not in labels]:
        raise InputError(
            f"{table.name} gives no group for {counted(len(absent), 'region')}: {listing(absent)}",
            "Add them, or match their names with aliases.",
        )
    if alike := _alike(set(labels.values())):
        warn(f"{table.name}: {listing(alike)} count as different groups. If they are one, spell them alike.")
    return [labels[region] for region in range(len(regions))]


def _alike(labels: set[str]) -> list[str]:
    folded = [label.casefold() for label in labels]
    return sorted(label for label in labels if folded.count(label.casefold()) > 1)
