"""The command line: parsing, exit status, and what goes to which stream."""

import argparse
import importlib
import io
import json
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from ..errors import ComputationError, EpifieldWarning, InputError, suggestion
from ..version import __version__
from .common import silence_output

#: Each command's module, which has `add_arguments` and `execute`, and its line of help.
COMMANDS = {
    "run": ("questions", "the main job: R0, the equilibrium, the simulation, figures and a report"),
    "r0": ("questions", "R0, its bounds and the growth rate"),
    "equilibrium": ("questions", "the steady state that the initial state leads to, and its stability"),
    "simulate": ("questions", "the course in time"),
    "threshold": ("questions", "the values of a parameter at which R0 = 1"),
    "branch": ("questions", "the steady states over a range of a parameter, and where they change"),
    "cycle": ("questions", "the periodic solution that the start leads to, its period and stability"),
    "speed": ("questions", "the speed of a front into the disease-free state"),
    "sensitivity": ("questions", "how R0 and the equilibrium respond to each parameter"),
    "sweep": ("sweep", "results over a grid of settings"),
    "fit": ("fit", "estimate parameters from case counts, and rank scenarios"),
    "forecast": ("fit", "quantiles of the next counts by region, or their scores from earlier origins"),
    "examples": ("examples", "list the bundled examples"),
    "new": ("examples", "make a commented copy of an example to edit"),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)
        # Before Python 3.14, argparse takes -1e-3 for an option. Nor is the direction -x one.
        self._negative_number_matcher = re.compile(r"^-(\.?\d|[xyz]$)")

    def error(self, message: str) -> NoReturn:
        raise InputError(message, f"See '{self.prog} --help'.")


def _parse(words: Sequence[str]) -> argparse.Namespace | None:
    parser = _Parser(prog="epifield", description="Epidemics in space. To begin: epifield run cognitive-seir")
    parser.add_argument("--version", action="version", version=f"epifield {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    if words and not words[0].startswith("-") and words[0] not in COMMANDS:
        raise InputError(f"unknown command '{words[0]}'", suggestion(words[0], COMMANDS))
    for name, (home, summary) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if words and words[0] == name:
            module = importlib.import_module(f".{home}", __package__)
            module.add_arguments(command, name)
            command.add_argument("--json", action="store_true", help="print one JSON object")
            command.set_defaults(execute=module.execute)
    args = parser.parse_args(words)
    if args.command is None:
        parser.print_help()
        return None
    return args


def main(words: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        _show_warnings_plainly()
        try:
            if (args := _parse(sys.argv[1:] if words is None else words)) is None:
                return 0
            args.owns_process = words is None
            answer = args.execute(args)
            print(json.dumps(answer.data(), allow_nan=False) if args.json else answer.text(), flush=True)
            return answer.status
        except InputError as error:
            return _fail(f"error: {error}", 2)
        except ComputationError as error:
            return _fail(f"error: {error}", 1)
        except MemoryError:
            return _fail("error: The memory ran out. Use fewer cells or saved times.", 1)
        except KeyboardInterrupt:
            return _fail(
                "Interrupted. A run, simulation or sweep that was saved with --out goes on with --resume.",
                130,
            )
        except BrokenPipeError:
            silence_output()
            return 1


def _fail(message: str, status: int) -> int:
    print(message, file=sys.stderr)
    return status


def _show_warnings_plainly() -> None:
    """Each of our warnings once, without the file and line that raised it."""
    usual, seen = warnings.showwarning, set()

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, EpifieldWarning):
            usual(message, category, *place, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    warnings.simplefilter("always", EpifieldWarning)
    warnings.showwarning = show
