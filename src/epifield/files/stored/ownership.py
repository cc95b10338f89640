"""Which files each kind of result has, and which of those in a folder are ours.

A folder keeps no list. The JSON, NetCDF and checkpoint files say what wrote them, and vouch for the rest.
"""

import json
import re
import zipfile
from pathlib import Path

SIMULATION_FILE, POINTS = "simulation.nc", "sweep-points.jsonl"
#: The file from which each kind of work resumes.
RESUMED_FROM = {"run": SIMULATION_FILE, "simulation": SIMULATION_FILE, "sweep": POINTS}

_CHECKPOINT, _SPARE_CHECKPOINT = "checkpoint.npz", "epifield-checkpoint.npz"
_ARRIVALS = "simulation-arrival.nc"
_WITH_FIELDS = ("r0", "equilibrium", "simulation")
_BESIDE_JSON = {
    "r0": ("r0.png", "r0.nc"),
    "equilibrium": ("equilibrium.png", "equilibrium.nc"),
    "simulation": ("simulation.png", "simulation.csv", SIMULATION_FILE),
    "branch": ("branch.png", "branch.csv"),
    "cycle": ("cycle.png", "cycle.nc"),
    "run": ("report.html",),
    "sweep": ("sweep.png", "sweep.csv", "sweep.nc", POINTS),
    "fit": ("fit.png", "fit.csv", "fit.toml"),
    "forecast": ("forecast.png", "forecast.csv"),
    "backtest": ("backtest.png", "backtest.csv"),
}
# The endings of files that only some results have, each with the variable that shows it in their NetCDF file.
_ON_MAPS = {".tif": "crs", "-regions.csv": "region", "-links.csv": "link_elasticity"}
# What a fit has besides if periods were held out.
_HELD_OUT = ("fit-forecast.png", "fit-forecast.csv")
_DRAFT = re.compile(r"\.+(.+?)(?:\.\d+\.draft)+(\.\w+)")


def _stems(kind: str) -> tuple[str, ...]:
    return (kind, *_WITH_FIELDS, "cycle") if kind == "run" else (kind,)


def usual_names(kind: str) -> list[str]:
    """The files that every result of this kind has."""
    return [name for stem in _stems(kind) if stem != "cycle" or kind == "cycle" for name in _files(stem)]


def _files(stem: str) -> list[str]:
    return [f"{stem}.json", *_BESIDE_JSON.get(stem, [f"{stem}.png"])]


def names(kind: str) -> list[str]:
    """The files that a result of this kind may have."""
    files = [name for stem in _stems(kind) for name in _files(stem)]
    files += [_ARRIVALS] * (SIMULATION_FILE in files) + [*_HELD_OUT] * (kind == "fit")
    return files + [s + end for s in _stems(kind) if s in _WITH_FIELDS for end in _ON_MAPS]


def ours(folder: Path, kind: str) -> set[str]:
    """The names under which an earlier result of this kind has written, or was about to."""
    found = set()
    for stem in _stems(kind):
        if _is_our_json(folder / f"{stem}.json"):
            found |= set(_files(stem))
            if stem == "fit" and "holdout" in json.loads((folder / "fit.json").read_bytes()):
                found |= set(_HELD_OUT)
            if stem in _WITH_FIELDS:
                variables = _variables(folder / f"{stem}.nc")
                found |= {stem + ending for ending, sign in _ON_MAPS.items() if sign in variables}
    if _ARRIVALS in names(kind) and _variables(folder / _ARRIVALS):
        found.add(_ARRIVALS)
    # A sweep takes all its names when it starts.
    return set(names(kind)) if kind == "sweep" and (folder / POINTS).exists() else found


def checkpoint_in(folder: Path) -> Path:
    """Where a simulation keeps its checkpoint: under the usual name, unless another's file has it."""
    usual, spare = folder / _CHECKPOINT, folder / _SPARE_CHECKPOINT
    return spare if spare.exists() or (usual.exists() and not _is_our_checkpoint(usual)) else usual


def drafts(folder: Path, kind: str) -> list[Path]:
    """The unfinished files of writers that were killed. Only whoever holds the folder may ask."""
    known = {_CHECKPOINT, _SPARE_CHECKPOINT, *(name for k in (kind, *_BESIDE_JSON) for name in names(k))}
    matches = ((path, _DRAFT.fullmatch(path.name)) for path in folder.glob(".*.draft.*"))
    return [path for path, match in matches if match and match[1] + match[2] in known]


def _is_our_json(path: Path) -> bool:
    try:
        return bool(json.loads(path.read_bytes())["epifield_result"] == path.stem)
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _is_our_checkpoint(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return {"format.npy", "saved.npy", "start.npy"} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def _variables(path: Path) -> set[str]:
    import h5py

    try:
        with open(path, "rb") as stream, h5py.File(stream) as file:
            return set(file) if "epifield_result" in file.attrs else set()
    except OSError:
        return set()
