"""Regenerate the pictures and tables of the papers' pages."""

import argparse
import importlib
import time
import warnings

PAPERS = ("levy", "cognitive", "memory", "budget", "jump", "critical")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m gallery", description=__doc__)
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"of {', '.join(PAPERS)} (default: all)")
    chosen = parser.parse_args().papers or PAPERS
    if unknown := set(chosen) - set(PAPERS):
        parser.error(f"there is no paper '{unknown.pop()}'")
    # The limits of no movement are meant to collapse the mode.
    warnings.filterwarnings("ignore", ".*The principal mode has collapsed")
    warnings.filterwarnings("error", ".* points failed")
    for name in chosen:
        began = time.monotonic()
        importlib.import_module(f".{name}", __package__).main()
        print(f"{name}: {time.monotonic() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
