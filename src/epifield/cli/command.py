"""What a command is, and how the usual kind is carried out."""

import argparse
import os
import pkgutil
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import methodcaller
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import at
from ..files.scenario_file import load_with, read_setting
from ..files.stored.folder import writing
from ..files.stored.ownership import Outputs
from ..model.scenario import Scenario
from . import process

#: Adds one or more arguments to a command's parser.
Argument = Callable[[argparse.ArgumentParser], object]

# What the parser finds for any command. The rest are options of its function.
_COMMON = {"command", "scenario", "set", "out", "overwrite", "resume", "json", "owns_process"}


class Answer(NamedTuple):
    """What a command has to say, as JSON data or as text. Only the one asked for is worked out."""

    data: Callable[[], Any]
    text: Callable[[], str]
    status: int = 0


def ask(command: "Command", args: argparse.Namespace) -> Answer:
    """Call the command's function on the scenario, and write its files if there is a folder for them."""
    assert command.function is not None and command.outputs is not None
    scenario, options = scenario_of(args), options_of(args)
    if command.outputs.resumed_from:
        options |= {"out": args.out, "resume": args.resume}
    with writing(args.out, command.outputs.kind, args.overwrite, options.get("resume", False)):
        result = command.function(scenario, **options)
        if args.out is not None:
            command.outputs.write(result, args.out)
    return Answer(result.to_dict, result.__repr__)


@dataclass(frozen=True)
class Command:
    """`function` takes a scenario, with the `arguments` that were given as keywords, and returns a `Result`.

    A command with `outputs` also gets its scenario, --set, --out and --overwrite, and --resume if they allow
    it. One that does more than to `ask` its function has its own `execute`.
    """

    name: str
    help: str
    function: Callable[..., Any] | None = None
    arguments: Sequence[Argument] = ()
    outputs: Outputs | None = None
    execute: Callable[["Command", argparse.Namespace], Answer] = ask
    takes_several_scenarios: bool = False

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        if self.outputs is not None:
            _add_scenario_arguments(parser, self.takes_several_scenarios, bool(self.outputs.resumed_from))
        for add in self.arguments:
            add(parser)
        parser.add_argument("--json", action="store_true", help="print one JSON object")


def _add_scenario_arguments(parser: argparse.ArgumentParser, several: bool, is_resumable: bool) -> None:
    count = "+" if several else None
    parser.add_argument("scenario", nargs=count, help="a scenario file, or a bundled example's name")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="replace a parameter, or any entry by its dotted name; "
        "d_S,d_I=... and movement.*.law=... set several (repeatable)",
    )
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="write the results and figures there")
    earlier = parser.add_mutually_exclusive_group()
    earlier.add_argument("--overwrite", action="store_true", help="replace earlier results in that folder")
    if is_resumable:
        earlier.add_argument("--resume", action="store_true", help="go on with a run that was cut short")


def argument(flag: str, **options: Any) -> Argument:
    """As argparse's `add_argument` takes it."""
    return methodcaller("add_argument", flag, **options)


def lazily(name: str) -> Callable[..., Any]:
    """The function of this dotted name, imported only when it is called, so that commands start fast."""
    return lambda *args, **options: pkgutil.resolve_name(name)(*args, **options)


def options_of(args: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(args).items() if name not in _COMMON and value is not None}


def scenario_from(source: str, settings: list[str]) -> Scenario:
    changes: dict[str, Any] = {}
    with at("--set"):
        for name, value in map(read_setting, settings):
            # A name that comes again moves to the end, since a wildcard in between may cover it.
            changes.pop(name, None)
            changes[name] = value
    return load_with(source, changes)


def scenario_of(args: argparse.Namespace) -> Scenario:
    """A command that has the process to itself, and no use for a cluster, also loads its modules cheaply."""
    if not args.owns_process or "scheduler" in args:
        return scenario_from(args.scenario, args.set)
    process.trim()
    with process.loading():
        scenario = scenario_from(args.scenario, args.set)
    process.load("..report.words.text")
    if "resume" in args:
        # Whatever can be resumed simulates, and needs it even with no --out.
        process.load("xarray")
    return scenario


def silence_output() -> None:
    """Once its reader has gone."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
