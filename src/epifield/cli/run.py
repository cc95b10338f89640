"""The command `run`, which prints each answer as it comes and always writes a folder."""

import argparse
import itertools
from contextlib import closing
from pathlib import Path

from ..files.stored.folder import writing
from . import process
from .command import Answer, Command, scenario_of, silence_output


def execute(command: Command, args: argparse.Namespace) -> Answer:
    from ..analysis.workers import Assistant

    with closing(Assistant(process.prepare_assistant if args.owns_process else None)) as assistant:
        scenario = scenario_of(args)
        from ..jobs.main_job import MainJob
        from ..report.words.text import run_ending

        folder = args.out or _default_folder(Path(args.scenario).stem, reuse=args.resume or args.overwrite)
        with writing(folder, "run", args.overwrite, args.resume):
            job = MainJob(folder, assistant, None if args.json else _tell)
            result = job.run(scenario, args.cumulative or ())
    return Answer(result.to_dict, lambda: run_ending(result), int(result.equilibrium is None))


def _tell(answer: str) -> None:
    """The run goes on, and writes its files, even if nobody reads any further."""
    try:
        if answer:
            print(answer, end="\n\n", flush=True)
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
