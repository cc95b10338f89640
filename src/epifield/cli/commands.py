"""Every command, as one record. The files that the library writes too are listed in `jobs/export.py`."""

import argparse
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import epifield as ef

from ..errors import InputError
from ..files.stored.folder import writing
from ..files.stored.ownership import Output, Outputs, json_of
from ..jobs import export
from ..jobs.export import DatasetResult, outputs, write_print_figure
from . import examples, run
from .command import Answer, Argument, Command, argument, ask, lazily, options_of, scenario_from, scenario_of

_write_quantiles = lazily("epifield.jobs.fit_files.write_quantiles")


def _write_held_out_quantiles(fit: "ef.Fit", path: Path) -> None:
    if fit.forecast is not None:
        _write_quantiles([fit.forecast], path)


def _write_held_out_figure(fit: "ef.Fit", path: Path) -> None:
    if fit.forecast is not None:
        fit.forecast.plot(path)


def _had_holdout(folder: Path) -> bool:
    return "holdout" in json_of(folder, "fit")


def _simulate(scenario: ef.Scenario, **options: Any) -> DatasetResult:
    return DatasetResult(scenario, ef.simulate(scenario, **options))


def _sweep(command: Command, args: argparse.Namespace) -> Answer:
    vary: dict[str, str] = {}
    for text in args.vary:
        name, equals, values = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise InputError(f"'{text}' gives no values", "Write NAME=VALUES, as in beta=0:2:21.", "--vary")
        if name in vary:
            raise InputError(f"'{name}' is varied twice", "Give each setting once.", "--vary")
        vary[name] = values
    scenario, args.vary = scenario_of(args), vary
    table = ef.sweep(scenario, out=args.out, resume=args.resume, overwrite=args.overwrite, **options_of(args))
    has_answer = any(table[name].notnull().any() for name in ("r0", "stable") if name in table)
    result = DatasetResult(scenario, table)
    return Answer(result.to_dict, result.__repr__, 0 if has_answer else 1)


def _fit_or_rank(command: Command, args: argparse.Namespace) -> Answer:
    if len(args.scenario) == 1:
        (args.scenario,) = args.scenario
        return ask(command, args)
    assert command.outputs is not None
    scenarios = [scenario_from(source, args.set) for source in args.scenario]
    # The names become folders, so they come from the files and never from titles.
    names = [Path(source).stem for source in args.scenario]
    if len({name.casefold() for name in names}) < len(names):
        names = [f"{name}-{number}" for number, name in enumerate(names, 1)]
    with writing(args.out, _RANKING.kind, args.overwrite), ExitStack() as held:
        if args.out is not None:
            for name in names:
                held.enter_context(writing(args.out / name, command.outputs.kind, args.overwrite))
        ranking = ef.rank(dict(zip(names, scenarios, strict=True)), **options_of(args))
        if args.out is not None:
            for name, fit in ranking.fits.items():
                command.outputs.write(fit, args.out / name)
            _RANKING.write(ranking, args.out)
    return Answer(ranking.to_dict, ranking.__repr__)


def _forecast_or_backtest(command: Command, args: argparse.Namespace) -> Answer:
    if args.origins:
        command = replace(command, function=ef.backtest, outputs=_BACKTEST)
    return ask(command, args)


class _Joined(argparse.Action):
    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option: Any = None) -> None:
        setattr(namespace, self.dest, " ".join(values))


def _tol(meaning: str) -> Argument:
    return argument("--tol", type=float, metavar="T", help=meaning)


def _workers(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="local processes (default: one per core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use the Dask cluster at this address")


_CUMULATIVE = argument(
    "--cumulative", action="append", metavar="FLOW", help='add up a flow, such as "S -> I" (repeatable)'
)
_RANGE = [
    argument("--vary", required=True, metavar="P", help="a parameter, or an entry by its dotted name"),
    argument("--between", required=True, type=float, nargs=2, metavar=("A", "B"), help="its range"),
]
_FITTING = [
    argument("--poisson", action="store_true", help="Poisson counts, not negative binomial ones"),
    argument(
        "--starts", type=int, metavar="N", help="searches from different values (default 4, or 1 with track)"
    ),
    argument("--seed", type=int, metavar="N", help="decides all that is random (default 0)"),
    _tol("the error to aim for in time (default 1e-5)"),
    _workers,
]
_RANKING = Outputs(
    "ranking", [Output("ranking.json", export.write_ranking), Output("ranking.png", write_print_figure)]
)
_BACKTEST = outputs(
    "backtest",
    Output("backtest.csv", lambda result, path: _write_quantiles(result.forecasts.values(), path)),
    figure=write_print_figure,
)

COMMANDS = [
    Command(
        "run",
        "the main job: R0, the equilibrium, the simulation, figures and a report",
        arguments=[_CUMULATIVE],
        outputs=export.RUN,
        execute=run.execute,
    ),
    Command(
        "r0",
        "R0, its bounds and the growth rate",
        lazily("epifield.r0"),
        [_tol("refine the grid until R0's estimated error is below T")],
        export.R0,
    ),
    Command(
        "equilibrium",
        "the steady state that the initial state leads to, and its stability",
        lazily("epifield.equilibrium"),
        [_tol("refine the grid until the relative error of totals and measures is below T")],
        export.EQUILIBRIUM,
    ),
    Command(
        "simulate",
        "the course in time",
        _simulate,
        [
            _tol("the relative error to aim for in time (default 1e-5)"),
            _CUMULATIVE,
            argument(
                "--arrival",
                type=float,
                metavar="LEVEL",
                help="map when the infected first reach this density",
            ),
        ],
        export.SIMULATION,
    ),
    Command(
        "threshold",
        "the values of a parameter at which R0 = 1",
        lazily("epifield.threshold"),
        _RANGE,
        outputs("threshold"),
    ),
    Command(
        "branch",
        "the steady states over a range of a parameter, and where they change",
        lazily("epifield.branch"),
        _RANGE,
        outputs("branch", Output("branch.csv", export.write_branches)),
    ),
    Command(
        "cycle",
        "the periodic solution that the start leads to, its period and stability",
        lazily("epifield.cycle"),
        outputs=export.CYCLE,
    ),
    Command(
        "speed",
        "the speed of a front into the disease-free state",
        lazily("epifield.speed"),
        [
            argument(
                "--direction",
                nargs="+",
                metavar="D",
                action=_Joined,
                help="an axis, or a vector such as -1 or 1,1",
            ),
            argument(
                "--no-measure", dest="measure", action="store_false", help="do not simulate a front beside it"
            ),
        ],
        outputs("speed"),
    ),
    Command(
        "sensitivity",
        "how R0 and the equilibrium respond to each parameter",
        lazily("epifield.sensitivity"),
        [argument("--vary", metavar="P,Q", help="only these parameters")],
        outputs("sensitivity"),
    ),
    Command(
        "sweep",
        "results over a grid of settings",
        arguments=[
            argument(
                "--vary",
                action="append",
                required=True,
                metavar="NAME=VALUES",
                help="a list (beta=0.1,0.5,2), a range (beta=0:2:21) or a logarithmic range "
                "(d_I=0.01:100:9:log); d_S,d_I=... and movement.*.law=... set several entries together "
                "(repeatable)",
            ),
            argument(
                "--no-equilibrium",
                dest="equilibrium",
                action="store_false",
                help="give only R0 and the growth rate",
            ),
            _workers,
        ],
        outputs=export.SWEEP,
        execute=_sweep,
    ),
    Command(
        "fit",
        "estimate parameters from case counts, and rank scenarios",
        lazily("epifield.fit"),
        [
            argument(
                "--holdout",
                type=int,
                metavar="N",
                help="forecast the last N periods and score that (default: none, or a quarter in a ranking)",
            ),
            *_FITTING,
        ],
        outputs(
            "fit",
            Output("fit.toml", lazily("epifield.jobs.fit_files.write_scenario")),
            Output("fit.csv", lazily("epifield.jobs.fit_files.write_counts")),
            Output("fit-forecast.csv", _write_held_out_quantiles, _had_holdout),
            Output("fit-forecast.png", _write_held_out_figure, _had_holdout),
            figure=write_print_figure,
        ),
        execute=_fit_or_rank,
        takes_several_scenarios=True,
    ),
    Command(
        "forecast",
        "quantiles of the next counts by region, or their scores from earlier origins",
        lazily("epifield.forecast"),
        [
            argument("--periods", type=int, required=True, metavar="N", help="how far ahead"),
            argument(
                "--origins",
                type=int,
                nargs="+",
                metavar="K",
                help="score forecasts from fits to the first K periods, for each K",
            ),
            *_FITTING,
        ],
        outputs(
            "forecast",
            Output("forecast.csv", lambda result, path: _write_quantiles([result], path)),
            figure=write_print_figure,
        ),
        execute=_forecast_or_backtest,
    ),
    Command("examples", "list the bundled examples", execute=examples.list_all),
    Command(
        "new",
        "make a commented copy of an example to edit",
        arguments=[
            argument("name", help="the example to copy"),
            argument("file", nargs="?", type=Path, help="the copy's name (default: NAME.toml)"),
            argument("--out", type=Path, default=Path(), metavar="FOLDER", help="where to put it"),
        ],
        execute=examples.copy_one,
    ),
]
