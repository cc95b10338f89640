"""Redraw the pictures of the docs, and rewrite the tables of the papers' pages."""

import argparse
import importlib
import time
import warnings

from .common import MissingDataError

PAPERS = ("levy", "cognitive", "memory", "budget", "jump")
#: The last two fit real outbreaks, so they are slow and need the public data.
SCRIPTS = (*PAPERS, "readme", "critical", "fitting", "ebola", "italy")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m gallery", description=__doc__)
    parser.add_argument(
        "scripts", nargs="*", metavar="SCRIPT", help=f"of {', '.join(SCRIPTS)} (default: all)"
    )
    chosen = parser.parse_args().scripts or SCRIPTS
    if unknown := set(chosen) - set(SCRIPTS):
        parser.error(f"there is no script '{unknown.pop()}'")
    # The limits of no movement are meant to collapse the mode.
    warnings.filterwarnings("ignore", ".*The principal mode has collapsed")
    warnings.filterwarnings("error", ".* points failed")
    for name in chosen:
        began = time.monotonic()
        try:
            importlib.import_module(f".{name}", __package__).main()
        except MissingDataError as error:
            print(f"{name}: not redrawn. {error}", flush=True)
        else:
            print(f"{name}: {time.monotonic() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
