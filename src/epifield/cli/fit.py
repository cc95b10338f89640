"""The command that fits one scenario to case counts, or ranks several."""

import argparse
from contextlib import ExitStack
from pathlib import Path

from ..errors import InputError
from ..files.stored.folder import writing
from .common import Answer, add_scenario_arguments, add_worker_arguments, scenario_from


def add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    add_scenario_arguments(parser, several=True)
    parser.add_argument("--poisson", action="store_true", help="Poisson counts, not negative binomial ones")
    parser.add_argument("--starts", type=int, metavar="N", help="searches from different values (default 4)")
    parser.add_argument("--seed", type=int, metavar="N", help="decides the random starts (default 0)")
    parser.add_argument("--tol", type=float, metavar="T", help="the error to aim for in time (default 1e-5)")
    parser.add_argument(
        "--holdout",
        type=int,
        metavar="N",
        help="with several scenarios, score forecasts of the last N periods (default: a quarter; 0 for none)",
    )
    add_worker_arguments(parser)


def execute(args: argparse.Namespace) -> Answer:
    scenarios = [scenario_from(source, args.set) for source in args.scenario]
    if len(scenarios) == 1 and args.holdout is not None:
        raise InputError("periods are held out only to rank scenarios", "Name two or more.", "--holdout")
    from ..analysis.fitting.fit import fit
    from ..analysis.fitting.rank import rank
    from ..jobs import fit_files

    options = {
        name: value
        for name in ("poisson", "starts", "seed", "tol", "holdout", "workers", "scheduler")
        if (value := getattr(args, name)) is not None
    }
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
