"""Data sources under [parameters] and [initial]: which form each has, and its field on a grid."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..errors import InputError, warn
from ..model.keys import check_keys, choice, require_keys
from ..space.grid import Grid
from ..space.patches import Patches
from .cache import Cache, data_file, source_key
from .geography.places import COORDINATE_KEYS, sample_places, seed_at_point
from .geography.placing import Sample, people_text
from .geography.rasters import RASTER_KEYS, sample_raster
from .geography.regions import sample_regions, seed_in_region
from .networks.placing import gathered
from .tabular.tables import TABLE_KEYS

_REGION_KEYS = (*TABLE_KEYS, "region", "value", "kind", "missing")
_PLACE_KEYS = (*(k for k in TABLE_KEYS if k != "aliases"), *COORDINATE_KEYS, "value", "kind", "crs", "reach")
_SEED_KEYS = (*COORDINATE_KEYS, "count", "crs", "reach")
_SAMPLES: Cache[Sample] = Cache(32)


def sample(source: Mapping[str, Any], grid: Grid | Patches, folder: Path) -> Sample:
    """A source's field on the grid. A repeat is instant, and repeats the warnings."""
    read = _reader(source, folder)
    key = source_key(source, folder)
    if isinstance(grid, Patches):
        if "region" in source:
            return _SAMPLES.get((key, grid), lambda notes: read(grid, notes))
        return _SAMPLES.get((key, grid), lambda notes: gathered(source, grid, lambda fine: read(fine, notes)))
    whole = grid
    if grid.geography is not None and grid.geography.whole is not None:
        whole = replace(grid, mask=grid.geography.whole.mask, geography=grid.geography.whole)
    result = _SAMPLES.get((key, whole.geography or whole), lambda notes: read(whole, notes))
    return result if whole is grid else _part(result, source, whole, grid)


def region_shares(grid: Grid, samples: Iterable[Sample]) -> csr_array:
    """Regions x cells, with columns that sum to 1: each cell split by the people of the largest count.

    So each region gets its own population back, however coarse the cells. Empty cells are split by area.
    """
    if grid.geography is None:
        return csr_array((0, grid.size))
    counts = [item.people for item in samples if item.people is not None]
    if not counts:
        return grid.geography.shares
    people = max(counts, key=lambda matrix: matrix.sum())
    held = people.sum(axis=0)
    by_people = people @ diags_array(np.divide(1, held, out=np.zeros(grid.size), where=held > 0))
    shares = csr_array(by_people + grid.geography.shares @ diags_array((held == 0).astype(float)))
    shares.eliminate_zeros()
    return shares


def _reader(source: Mapping[str, Any], folder: Path) -> Callable[[Any, list[str]], Sample]:
    """Check a source's keys, and choose how to read it: on a grid, or if it is by region on any space."""
    check_keys(source, dict.fromkeys((*RASTER_KEYS, *_REGION_KEYS, *_PLACE_KEYS, "count")))
    if "raster" not in source and "table" not in source:
        if "count" not in source:
            raise InputError(
                "a data source needs a raster, a table or a count",
                'Write { raster = "people.tif", kind = "count" } or '
                "{ lon = 9.7, lat = 45.2, count = 10 }, say.",
            )
        if "region" in source:
            _check_form(source, ("region", "count"), "a seed in a region")
            return lambda grid, notes: seed_in_region(source, grid)
        _check_form(source, _SEED_KEYS, "a seed at a point")
        return lambda grid, notes: seed_at_point(source, grid, notes)

    kind = choice(source.get("kind", "value"), ("value", "count"), "kind")
    count = kind == "count"
    if "reach" in source and not count:
        raise InputError("reach is for counts only", 'Add kind = "count", or remove it.')
    if "raster" in source:
        _check_form(
            source, [key for key in RASTER_KEYS if not count or key != "missing"], f"a raster of {kind}s"
        )

        def read_raster(grid: Grid, notes: list[str]) -> Sample:
            if grid.geography is None:
                raise InputError(
                    "a raster needs a map to lie on", "Give [domain] a map, or use a table of x and y."
                )
            return sample_raster(data_file(source["raster"], folder), source, grid, count, notes)

        return read_raster
    if "count" in source:
        raise InputError(
            "a table takes no key 'count'", 'Name its column with value = "...", and add kind = "count".'
        )
    require_keys(source, "value")
    how = "sum" if count else "mean"
    if source.get("repeated", how) != how:
        raise InputError(
            f"repeated {kind}s can only be combined by their {how}",
            f'Write repeated = "{how}", or check kind.',
        )
    if "region" in source:
        _check_form(source, _REGION_KEYS, "a table by region")
        return lambda grid, notes: sample_regions(source, grid, folder, count, notes)
    if not any(key in source for key in COORDINATE_KEYS):
        raise InputError(
            "nothing says where the table's rows lie", "Name columns with region, lon and lat, or x."
        )
    _check_form(source, _PLACE_KEYS, "a table of places")
    return lambda grid, notes: sample_places(source, grid, folder, count, notes)


def _check_form(source: Mapping[str, Any], keys: Iterable[str], form: str) -> None:
    allowed = list(keys)
    for key in source:
        if key not in allowed:
            raise InputError(
                f"the key '{key}' does not belong to {form}", f"Its keys are: {', '.join(allowed)}."
            )


def _part(result: Sample, source: Mapping[str, Any], whole: Grid, grid: Grid) -> Sample:
    """What falls on the part of a map that `inside` keeps."""
    assert grid.geography is not None and whole.geography is not None
    cells = grid.from_box(whole.numbering)
    values, people = result.values[cells], result.people
    if "count" in source or source.get("kind") == "count":
        if result.values.any() and not values.any():
            raise InputError(
                "all these people are on cells that [domain] inside drops", "Move them, or loosen it."
            )
        if left := float(grid.integrate(np.delete(result.values, cells))):
            name = Path(source.get("raster") or source.get("table") or "The seed").name
            warn(f"{name}: left out {people_text(left)} on the cells that [domain] inside drops.")
    if people is not None:
        rows = {name: row for row, name in enumerate(whole.geography.regions)}
        people = people[[rows[name] for name in grid.geography.regions]][:, cells]
    return Sample(values, people)
