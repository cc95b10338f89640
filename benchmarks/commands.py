"""The commands as a user runs them: each a new process, with warm caches. It takes two minutes at most.

python -m benchmarks.commands [--against OTHER/src] [--seconds 120] [NAME]...

Each command is run once from each tree, and then again for as long as the time lasts. The best time counts,
since the first may have to fill caches. Processor time includes that of a second process.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from .common import ROOT, header, machine, row

WORKLOADS = ROOT / "benchmarks" / "workloads"
COMMANDS = {
    "cognitive-seir": ["run", "cognitive-seir"],
    "invented-island": ["run", "invented-island"],
    "levy": ["simulate", WORKLOADS / "levy.toml"],
    "small-r0": ["r0", "jump-sis"],
    "r0": ["r0", WORKLOADS / "r0.toml"],
}
# The same simulation in a process that has done it before. The command's overhead is the difference.
IN_PROCESS = f"""
import time, epifield as ef
ef.simulate(ef.load({str(WORKLOADS / "levy.toml")!r}))
began = time.perf_counter()
ef.simulate(ef.load({str(WORKLOADS / "levy.toml")!r}))
print(time.perf_counter() - began)
"""
ROUNDS = 3


def python(source, words, seconds):
    """Its output, wall time and processor time. Python may keep its bytecode, as after an installation."""
    settings = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryDirectory() as folder:
        began, used = time.perf_counter(), children_seconds()
        done = subprocess.run(
            [sys.executable, *words],
            cwd=folder,
            env=settings | {"PYTHONPATH": str(source)},
            capture_output=True,
            check=True,
            timeout=seconds,
        )
        return done.stdout, time.perf_counter() - began, children_seconds() - used


def children_seconds():
    times = psutil.Process().cpu_times()
    return times.children_user + times.children_system


def measure(names, sources, seconds):
    """The trees take turns, so that a change in the machine's pace falls on both."""
    end, inside = time.monotonic() + seconds, None
    times = {(name, source): [] for name in names for source in sources}
    with suppress(subprocess.TimeoutExpired):
        if "levy" in names:
            inside = float(python(sources[0], ["-c", IN_PROCESS], seconds)[0])
        for (name, source), taken in list(times.items()) * ROUNDS:
            taken.append(python(source, ["-m", "epifield", *COMMANDS[name]], end - time.monotonic())[1:])
    return times, inside


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of: {', '.join(COMMANDS)}")
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="the src folder of another version")
    parser.add_argument("--seconds", type=float, default=115, help="when to stop")
    args = parser.parse_args()
    if unknown := set(args.names) - set(COMMANDS):
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    if args.against and not (args.against / "epifield" / "__init__.py").exists():
        parser.error(f"{args.against} holds no package epifield")
    names, sources = args.names or list(COMMANDS), [ROOT / "src", *filter(None, [args.against])]
    print(machine())
    times, inside = measure(names, sources := [source.resolve() for source in sources], args.seconds)
    other = ["The other's seconds", "Its processor seconds", "Times as fast"] * bool(args.against)
    header("Command", "Runs", "Seconds", "Processor seconds", *other)
    for name in names:
        label = f"`{COMMANDS[name][0]} {Path(COMMANDS[name][1]).name}`"
        if not (runs := min(len(times[name, source]) for source in sources)):
            row(label, "out of time")
            continue
        best = [min(times[name, source][:runs]) for source in sources]
        row(label, runs, *(value for pair in best for value in pair), *(b[0] / best[0][0] for b in best[1:]))
    if inside and (taken := times["levy", sources[0]]):
        overhead = min(taken)[0] - inside
        print(f"\nlevy.toml takes {inside:.2f} s in a process, so the command adds {overhead:.2f} s.")


if __name__ == "__main__":
    main()
