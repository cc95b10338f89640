"""python -m studies.random_models [--delays] [COUNT [FIRST_SEED]]"""

import sys
import time
from collections import Counter

from epifield.analysis.workers import run_tasks

from .delays import delayed_trial
from .trial import trial

#: Warnings that are true of the model itself, and do not doubt the computation.
FINDINGS = (
    "The population dies out",
    "The principal mode has collapsed",
    "has piled up",
    "The grid does not resolve",
)


def main(count=2000, first=0, trial=trial):
    began, tally = time.monotonic(), Counter()
    for index, verdict in run_tasks(trial, range(first, first + count)):
        if isinstance(verdict, Exception):
            print(f"seed {first + index}: {verdict!r}", flush=True)
            tally["crashed"] += 1
            continue
        doubts = [text for text in verdict.said if not any(finding in text for finding in FINDINGS)]
        tally["wrong without a warning"] += bool(verdict.wrong and not doubts)
        tally["ended in a warning of doubt, or an error"] += bool(doubts)
        tally.update(f"warned that: {f}" for f in FINDINGS if any(f in text for text in verdict.said))
        tally.update(f"no reference for {what}" for what in verdict.unchecked)
        for text in verdict.wrong + doubts:
            print(f"seed {first + index}: {text}", flush=True)
    print(f"{count} models in {time.monotonic() - began:.0f} s")
    for outcome, number in sorted(tally.items()):
        print(f"{number:6} {number / count:6.1%}  {outcome}")
    return tally["wrong without a warning"] + tally["crashed"] > 0


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if word != "--delays"]
    sys.exit(main(*numbers, trial=delayed_trial if "--delays" in sys.argv else trial))
