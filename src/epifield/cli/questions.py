"""The commands that put one question to one scenario."""

import argparse
import itertools
from contextlib import closing
from pathlib import Path
from typing import Any

import epifield as ef

from ..analysis.workers import Assistant
from ..files.stored.folder import writing
from ..model.scenario import Scenario
from . import process
from .common import Answer, add_scenario_arguments, scenario_from, silence_output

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
    if args.command == "run":
        with closing(Assistant(process.prepare_assistant if args.owns_process else None)) as assistant:
            return _run(args, assistant)
    scenario, command, folder = _loaded(args), args.command, args.out
    from ..jobs import export
    from ..report.words.text import describe

    options = {
        name: value
        for name in ("tol", "cumulative", "vary", "between", "direction", "measure", "arrival")
        if (value := getattr(args, name, None)) is not None
    }
    if command == "simulate":
        options |= {"out": folder, "resume": args.resume, "overwrite": args.overwrite}
    kind = "simulation" if command == "simulate" else command
    with writing(folder, kind, args.overwrite, options.get("resume", False)):
        result: Any = getattr(ef, command)(scenario, **options)
        if folder is not None:
            export.export(result, folder, scenario)
    return Answer(lambda: export.as_json(result), lambda: describe(result))


def _loaded(args: argparse.Namespace) -> Scenario:
    if not args.owns_process:
        return scenario_from(args.scenario, args.set)
    process.trim()
    with process.loading():
        scenario = scenario_from(args.scenario, args.set)
    process.load("..jobs.export", *["xarray"] * (args.command in ("run", "simulate")))
    return scenario


def _run(args: argparse.Namespace, assistant: Assistant) -> Answer:
    scenario = _loaded(args)
    from ..jobs.main_job import MainJob
    from ..report.words.text import run_ending

    folder = args.out or _default_folder(Path(args.scenario).stem, reuse=args.resume or args.overwrite)
    with writing(folder, "run", args.overwrite, args.resume):
        result = MainJob(folder, assistant, None if args.json else _tell).run(scenario, args.cumulative or ())
    return Answer(result.to_dict, lambda: run_ending(result), int(result.equilibrium is None))


def _tell(answer: str) -> None:
    """The run goes on, and writes its files, even if nobody reads any further."""
    try:
        print(answer, end="\n\n" * bool(answer), flush=True)
    except BrokenPipeError:
        silence_output()


def _default_folder(stem: str, reuse: bool) -> Path:
    """NAME-results, then NAME-results-2 and so on. With `reuse`, the last of them that exists."""
    latest = folder = Path(f"{stem}-results")
    for number in itertools.count(2):
        if not folder.exists():
            break
        latest, folder = folder, Path(f"{stem}-results-{number}")
    return latest if reuse else folder
