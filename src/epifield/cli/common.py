"""What the commands share."""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import at
from ..files.scenario_file import load_with, read_setting
from ..model.scenario import Scenario


class Answer(NamedTuple):
    """What a command has to say, as JSON data or as text. Only the one asked for is worked out."""

    data: Callable[[], Any]
    text: Callable[[], str]
    status: int = 0


def silence_output() -> None:
    """Once its reader has gone."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def add_scenario_arguments(
    parser: argparse.ArgumentParser, several: bool = False, resumable: bool = False
) -> None:
    parser.add_argument(
        "scenario", nargs="+" if several else None, help="a scenario file, or a bundled example's name"
    )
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
    if resumable:
        earlier.add_argument("--resume", action="store_true", help="go on with a run that was cut short")


def add_worker_arguments(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="local processes (default: one per core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use the Dask cluster at this address")


def scenario_from(source: str, settings: list[str]) -> Scenario:
    changes: dict[str, Any] = {}
    with at("--set"):
        for name, value in map(read_setting, settings):
            # A name that comes again moves to the end, since a wildcard in between may cover it.
            changes.pop(name, None)
            changes[name] = value
    return load_with(source, changes)
