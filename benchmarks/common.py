"""What the benchmarks share."""

import json
import os
import platform
import re
import statistics
import subprocess
import sys
import time
import warnings
from importlib import metadata
from pathlib import Path

import epifield as ef

ROOT = Path(__file__).parent.parent

warnings.simplefilter("ignore", ef.EpifieldWarning)


def workload(name):
    return ef.load(ROOT / "benchmarks" / "workloads" / f"{name}.toml")


def timed(work):
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def median_time(work, repeats):
    """After one run that is not counted, so that compiling and imports are left out."""
    work()
    return statistics.median(timed(work)[0] for _ in range(repeats))


def peak_megabytes():
    """Of this process alone: getrusage would count the parent's memory at the fork."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def in_fresh_process(module, function, *args):
    """Call a function in a process of its own, so that the peak memory is its own."""
    code = f"import json; from benchmarks.{module} import {function} as f; print(json.dumps(f(*{args!r})))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout)


def machine(*packages):
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba", *packages)
    )
    processor = model[1] if model else platform.processor()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |",
        flush=True,
    )


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))
