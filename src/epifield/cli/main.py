"""The command line: parsing, exit status, and what goes to which stream."""

import argparse
import io
import json
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from ..errors import ComputationError, EpifieldWarning, InputError, suggestion
from ..version import __version__
from .command import Command, silence_output
from .commands import COMMANDS


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)
        # Before Python 3.14, argparse takes -1e-3 for an option. Nor is the direction -x one.
        self._negative_number_matcher = re.compile(r"^-(\.?\d|[xyz]$)")

    def error(self, message: str) -> NoReturn:
        raise InputError(message, f"See '{self.prog} --help'.")


def _parse(words: Sequence[str]) -> tuple[Command | None, argparse.Namespace]:
    """With no command, it prints the help."""
    parser = _Parser(prog="epifield", description="Epidemics in space. To begin: epifield run cognitive-seir")
    parser.add_argument("--version", action="version", version=f"epifield {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND")
    commands = {command.name: command for command in COMMANDS}
    if words and not words[0].startswith("-") and words[0] not in commands:
        raise InputError(f"unknown command '{words[0]}'", suggestion(words[0], commands))
    for name, command in commands.items():
        own = subparsers.add_parser(name, help=command.help, description=command.help)
        if words and words[0] == name:
            command.add_arguments(own)
    args = parser.parse_args(words)
    if args.command is None:
        parser.print_help()
    return commands.get(args.command), args


def main(words: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        _show_warnings_plainly()
        try:
            command, args = _parse(sys.argv[1:] if words is None else words)
            if command is None:
                return 0
            args.owns_process = words is None
            answer = command.execute(command, args)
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
