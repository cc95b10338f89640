"""The commands that put one question to one scenario."""

import argparse
import itertools
from pathlib import Path
from typing import Any

import epifield as ef

from ..files.stored.folder import writing
from .common import Answer, add_scenario_arguments, scenario_from

_TOLERANCES = {
    "r0": "refine the grid until R0's estimated error is below T",
    "equilibrium": "refine the grid until the relative error of totals and measures is below T",
    "simulate": "the relative error to aim for in time (default 1e-5)",
}


class _Joined(argparse.Action):
    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option: Any = None) -> None:
        setattr(namespace, self.dest, " ".join(values))


def add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    add_scenario_arguments(parser, resumable=command in ("run", "simulate"))
    if command in _TOLERANCES:
        parser.add_argument("--tol", type=float, metavar="T", help=_TOLERANCES[command])
    if command in ("run", "simulate"):
        parser.add_argument(
            "--cumulative",
            action="append",
            metavar="FLOW",
            help='add up a flow, such as "S -> I" (repeatable)',
        )
    if command in ("threshold", "branch"):
        parser.add_argument(
            "--vary", required=True, metavar="P", help="a parameter, or an entry by its dotted name"
        )
        parser.add_argument(
            "--between", required=True, type=float, nargs=2, metavar=("A", "B"), help="its range"
        )
    if command == "simulate":
        parser.add_argument(
            "--arrival", type=float, metavar="LEVEL", help="map when the infected first reach this density"
        )
    if command == "speed":
        parser.add_argument(
            "--direction",
            nargs="+",
            metavar="D",
            action=_Joined,
            help="an axis, or a vector such as -1 or 1,1",
        )
        parser.add_argument(
            "--no-measure", dest="measure", action="store_false", help="do not simulate a front beside it"
        )
    if command == "sensitivity":
        parser.add_argument("--vary", metavar="P,Q", help="only these parameters")


def execute(args: argparse.Namespace) -> Answer:
    scenario, command, folder = scenario_from(args.scenario, args.set), args.command, args.out
    from ..jobs import export
    from ..report.words.text import describe

    options = {
        name: value
        for name in ("tol", "cumulative", "vary", "between", "direction", "measure", "arrival")
        if (value := getattr(args, name, None)) is not None
    }
    if command == "run" and folder is None:
        folder = _default_folder(Path(args.scenario).stem, reuse=args.resume or args.overwrite)
    if command in ("run", "simulate"):
        options |= {"out": folder, "resume": args.resume, "overwrite": args.overwrite}
    kind = "simulation" if command == "simulate" else command
    with writing(folder, kind, args.overwrite, options.get("resume", False)):
        result: Any = getattr(ef, command)(scenario, **options)
        if folder is not None and command != "run":
            export.export(result, folder, scenario)
    status = int(command == "run" and result.equilibrium is None)
    return Answer(lambda: export.as_json(result), lambda: describe(result), status)


def _default_folder(stem: str, reuse: bool) -> Path:
    """NAME-results, then NAME-results-2 and so on. With `reuse`, the last of them that exists."""
    latest = folder = Path(f"{stem}-results")
    for number in itertools.count(2):
        if not folder.exists():
            break
        latest, folder = folder, Path(f"{stem}-results-{number}")
    return latest if reuse else folder
