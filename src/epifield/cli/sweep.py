"""The command that gives results over a grid of settings."""

import argparse

import epifield as ef

from ..errors import InputError
from .common import Answer, add_scenario_arguments, add_worker_arguments, scenario_from


def add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    add_scenario_arguments(parser, resumable=True)
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=VALUES",
        help="a list (beta=0.1,0.5,2), a range (beta=0:2:21) or a logarithmic range (d_I=0.01:100:9:log); "
        "d_S,d_I=... and movement.*.law=... set several entries together (repeatable)",
    )
    parser.add_argument("--no-equilibrium", action="store_true", help="give only R0 and the growth rate")
    add_worker_arguments(parser)


def execute(args: argparse.Namespace) -> Answer:
    vary: dict[str, str] = {}
    for text in args.vary:
        name, equals, values = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise InputError(f"'{text}' gives no values", "Write NAME=VALUES, as in beta=0:2:21.", "--vary")
        if name in vary:
            raise InputError(f"'{name}' is varied twice", "Give each setting once.", "--vary")
        vary[name] = values
    result = ef.sweep(
        scenario_from(args.scenario, args.set),
        vary,
        equilibrium=not args.no_equilibrium,
        workers=args.workers,
        scheduler=args.scheduler,
        out=args.out,
        resume=args.resume,
        overwrite=args.overwrite,
    )
    from ..report.words.sweep_tables import describe_sweep, sweep_dict

    has_answer = result["r0"].notnull().any() or ("stable" in result and result["stable"].notnull().any())
    return Answer(lambda: sweep_dict(result), lambda: describe_sweep(result), 0 if has_answer else 1)
