"""One kernel fit to Italy's provinces as a user runs it: the whole command, with its default four starts.

python -m benchmarks.fit [--workers N]

It needs the data files that docs/italy.md describes.
"""

import argparse
import json
import subprocess
import sys

from .common import ROOT, header, machine, row, timed

TARGET_SECONDS = 120


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", help="local processes (default: one per core)")
    workers = parser.parse_args().workers
    command = [sys.executable, "-m", "epifield", "fit", "examples/italy-fit-power.toml", "--json"]
    command += ["--workers", workers] if workers else []
    seconds, done = timed(lambda: subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8"))
    if done.returncode:
        sys.exit(done.stderr)
    result = json.loads(done.stdout)
    reached = ", ".join("failed" if each is None else f"{each:.2f}" for each in result["starts"])
    print(machine())
    header("Fit", "Parameters", "Log-likelihood of each start", "Seconds", "Target")
    row("Italy, `power` kernel, 15 km cells", len(result["estimates"]), reached, seconds, TARGET_SECONDS)


if __name__ == "__main__":
    main()
