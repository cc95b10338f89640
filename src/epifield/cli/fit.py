"""The commands that fit one scenario to case counts, rank several, and forecast."""

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..files.stored.folder import writing
from .common import Answer, add_scenario_arguments, add_worker_arguments, scenario_from


def add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    add_scenario_arguments(parser, several=command == "fit")
    if command == "fit":
        parser.add_argument(
            "--holdout",
            type=int,
            metavar="N",
            help="forecast the last N periods and score that (default: none, or a quarter in a ranking)",
        )
    else:
        parser.add_argument("--periods", type=int, required=True, metavar="N", help="how far ahead")
        parser.add_argument(
            "--origins",
            type=int,
            nargs="+",
            metavar="K",
            help="score forecasts from fits to the first K periods, for each K",
        )
    parser.add_argument("--poisson", action="store_true", help="Poisson counts, not negative binomial ones")
    parser.add_argument(
        "--starts", type=int, metavar="N", help="searches from different values (default 4, or 1 with track)"
    )
    parser.add_argument("--seed", type=int, metavar="N", help="decides all that is random (default 0)")
    parser.add_argument("--tol", type=float, metavar="T", help="the error to aim for in time (default 1e-5)")
    add_worker_arguments(parser)


def execute(args: argparse.Namespace) -> Answer:
    options = {
        name: value
        for name in ("poisson", "starts", "seed", "tol", "holdout", "origins", "workers", "scheduler")
        if (value := getattr(args, name, None)) is not None
    }
    return (_fit if args.command == "fit" else _forecast)(args, options)


def _forecast(args: argparse.Namespace, options: dict[str, Any]) -> Answer:
    scenario = scenario_from(args.scenario, args.set)
    from ..analysis.inference.forecast import backtest, forecast
    from ..jobs import fit_files

    kind = "backtest" if args.origins else "forecast"
    with writing(args.out, kind, args.overwrite):
        result = (backtest if args.origins else forecast)(scenario, args.periods, **options)
        if args.out is not None:
            fit_files.export_forecasts(result, args.out / kind)
    return Answer(result.to_dict, result.__repr__)


def _fit(args: argparse.Namespace, options: dict[str, Any]) -> Answer:
    scenarios = [scenario_from(source, args.set) for source in args.scenario]
    from ..analysis.inference.fit import fit
    from ..analysis.inference.rank import rank
    from ..jobs import fit_files

    # The names become folders, so they come from the files and never from titles.
    names = [Path(source).stem for source in args.scenario]
    if len({name.casefold() for name in names}) < len(names):
        names = [f"{name}-{number}" for number, name in enumerate(names, 1)]
    with ExitStack() as held:
        held.enter_context(writing(args.out, "fit" if len(names) == 1 else "ranking", args.overwrite))
        if len(names) == 1:
            result = fit(scenarios[0], **options)
            if args.out is not None:
                fit_files.export_fit(result, args.out)
            return Answer(result.to_dict, result.__repr__)
        for name in names:
            held.enter_context(writing(args.out and args.out / name, "fit", args.overwrite))
        ranking = rank(dict(zip(names, scenarios, strict=True)), **options)
        if args.out is not None:
            fit_files.export_ranking(ranking, args.out)
        return Answer(ranking.to_dict, ranking.__repr__)
