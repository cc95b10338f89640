"""Random effects: parameters with a value for each region or group, normal about a common one."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ...errors import InputError, warn
from ...files.tabular.spelling import counted, listing
from ...files.tabular.tables import TABLE_KEYS, column_name, read_table
from ...model.keys import check_keys
from ...space.grid import Grid
from ...space.space import Space

#: The information in knowing only that a position lies between 0 and 1, and a trace of it.
UNIFORM, TRACE = 12.0, 1e-4
# The range of the deviation of groups from their common value, in positions.
_DEVIATIONS = (1e-4, 1.0)


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """The unknowns from `first` on belong to the `groups`. `membership` gives the group of each region."""

    name: str
    groups: tuple[str, ...]
    membership: np.ndarray
    first: int
    space: Space

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.groups))

    def field(self, values: np.ndarray) -> dict[str, Any]:
        """The groups' values as an entry of a scenario. A cell on a border has a mixture."""
        space = self.space
        cells = space.shares.T @ values[self.membership]
        if not isinstance(space, Grid):
            return {"values": cells}
        axes = {name: space.centres(axis) for axis, name in enumerate(space.axes)}
        return {"values": space.to_box(cells, fill=cells.mean()), **axes}


def penalty_of(effects: Sequence[RandomEffect], deviations: np.ndarray, size: int) -> np.ndarray:
    """The precision of the groups about their mean, of which nothing is assumed."""
    penalty = np.zeros((size, size))
    for effect, deviation in zip(effects, deviations, strict=True):
        count = len(effect.groups)
        penalty[effect.span, effect.span] = (np.eye(count) - 1 / count) / deviation**2
    return penalty


def best_deviations(
    effects: Sequence[RandomEffect],
    position: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
    earlier: np.ndarray,
) -> np.ndarray:
    """Empirical Bayes: those that make the counts likeliest, in Laplace's approximation."""
    deviations = earlier.copy()

    def loss(log_deviation: float, index: int) -> float:
        deviations[index] = math.exp(log_deviation)
        penalty = penalty_of(effects, deviations, len(position))
        curvature = information + penalty + UNIFORM * np.eye(len(position))
        gradient = score - penalty @ position
        misfit = position @ penalty @ position - gradient @ np.linalg.solve(curvature, gradient)
        volume = np.linalg.slogdet(curvature)[1] + 2 * (len(effects[index].groups) - 1) * log_deviation
        return float(misfit + volume)

    bounds = np.log(_DEVIATIONS)
    for index in range(len(effects)):
        best = scipy.optimize.minimize_scalar(loss, bounds=bounds, args=(index,), method="bounded")
        deviations[index] = math.exp(best.x)
    return deviations


def read_random_effect(name: str, by: object, space: Space, folder: Path, first: int) -> RandomEffect:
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
    return RandomEffect(name, tuple(groups), np.array([groups[label] for label in labels]), first, space)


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
    spellings = Counter(label.casefold() for label in set(labels.values()))
    if alike := sorted({label for label in labels.values() if spellings[label.casefold()] > 1}):
        warn(f"{table.name}: {listing(alike)} count as different groups. If they are one, spell them alike.")
    return [labels[region] for region in range(len(regions))]
