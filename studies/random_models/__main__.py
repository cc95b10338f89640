"""Hold epifield's answers for random models against a reference, rewritings and each other."""

import argparse
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial

from threadpoolctl import threadpool_limits

import epifield as ef

from .commands import COMMANDS
from .trial import CPU_LIMIT, CRASHED, DOUBTED, TOO_SLOW, WRONG, Trial, trial


def show(seed, is_rewritten):
    case = Trial(seed)
    spelling = case.other if is_rewritten else case.plain
    print(f"# Features: {', '.join(sorted(case.model.features))}")
    print(f"# Rewritings: {', '.join(spelling.rewritings) or 'none'}")
    print(f"# Checks: {', '.join(case.commands)}")
    print(ef.Scenario(**spelling.tables).to_toml())


def _one_thread():
    os.environ["EPIFIELD_THREADS"] = "1"
    threadpool_limits(1)


def verdicts(judge, seeds, workers):
    _one_thread()
    if workers == 1:
        yield from map(judge, seeds)
        return
    with ProcessPoolExecutor(workers, initializer=_one_thread) as pool:
        for future in as_completed([pool.submit(judge, seed) for seed in seeds]):
            yield future.result()


def study(judge, seeds, workers):
    """Print the findings as they come, and then the tally. Give whether the study passed."""
    tally, seconds, failed = Counter(), Counter(), {kind: [] for kind in (WRONG, DOUBTED, CRASHED, TOO_SLOW)}
    for verdict in verdicts(judge, seeds, workers):
        tally += verdict.tally
        seconds += verdict.seconds
        for kind, text in verdict.findings:
            print(f"seed {verdict.seed}, {kind}: {text}", flush=True)
        for kind in {kind for kind, _ in verdict.findings}:
            failed[kind].append(verdict.seed)
    for heading in sorted({heading for heading, _ in tally}):
        print(f"\n{heading}")
        for entry in sorted(entry for under, entry in tally if under == heading):
            print(f"{tally[heading, entry]:8}  {entry}")
    print("\nCPU seconds: " + ", ".join(f"{name} {spent:.0f}" for name, spent in seconds.most_common()))
    print(f"\n{len(seeds)} models, at {seconds.total() / len(seeds):.2f} CPU seconds each")
    for kind, found in failed.items():
        print(f"{len(found):8} {len(found) / len(seeds):6.1%}  {kind}", *sorted(found))
    return not (failed[WRONG] or failed[CRASHED] or failed[TOO_SLOW]) and len(failed[DOUBTED]) < 0.02 * len(
        seeds
    )


def main():
    parser = argparse.ArgumentParser("python -m studies.random_models", description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=2000)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds, in place of a range")
    parser.add_argument("--checks", nargs="+", choices=COMMANDS, help="these, in place of those a seed draws")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument(
        "--limit", type=float, default=CPU_LIMIT, help="the CPU seconds that a model may take"
    )
    parser.add_argument("--show", type=int, metavar="SEED", help="print this seed's scenario as TOML")
    parser.add_argument("--rewritten", action="store_true", help="with --show: in its other spelling")
    options = parser.parse_args()
    if options.show is not None:
        show(options.show, options.rewritten)
        return 0
    seeds = options.seeds or range(options.first, options.first + options.count)
    judge = partial(trial, commands=options.checks, cpu_limit=options.limit)
    return 0 if study(judge, seeds, options.workers) else 1


if __name__ == "__main__":
    sys.exit(main())
