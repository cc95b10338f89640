"""How well tracked fits forecast two real outbreaks, against "the same as last week".

    EPIFIELD_DATA=folder python studies/forecasts.py [ebola] [italy] [--untracked] [--workers N]

Each origin has a fit of its own, which sees no later count. docs/forecasts.md records the outcome.
"""

import argparse
import os
import time
import tomllib
import warnings
from pathlib import Path

import epifield as ef

EXAMPLES = Path(__file__).parent.parent / "examples"
#: The scenario, the weeks ahead, and the origins.
DESIGNS = {
    "ebola": ("ebola-track.toml", 4, range(15, 48, 4)),
    "italy": ("italy-track.toml", 2, range(4, 15, 2)),
}


def scenario(file: str, data: Path) -> ef.Scenario:
    text = (EXAMPLES / file).read_text(encoding="utf-8")
    return ef.Scenario(**tomllib.loads(text.replace('"data/', f'"{data.resolve().as_posix()}/')))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("outbreaks", nargs="*", help=f"{' or '.join(DESIGNS)} (default: both)")
    parser.add_argument("--untracked", action="store_true", help="one smooth course, for comparison")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--out", type=Path, help="a folder for the figures")
    args = parser.parse_args()
    data = Path(os.environ.get("EPIFIELD_DATA", EXAMPLES / "data"))
    warnings.simplefilter("ignore", ef.EpifieldWarning)
    for name in args.outbreaks or DESIGNS:
        file, weeks, origins = DESIGNS[name]
        chosen = scenario(file, data).set({"observed.track": None} if args.untracked else {})
        began = time.process_time()
        result = ef.backtest(chosen, weeks, origins, starts=1, workers=args.workers)
        print(result, f"  {time.process_time() - began:.0f} s of this process's CPU", sep="\n", flush=True)
        if args.out:
            result.plot(args.out / f"{name}-origins.png")


if __name__ == "__main__":
    main()
