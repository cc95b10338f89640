"""The fit of docs/fitting.md."""

import epifield as ef

from .common import DOCS, save


def main() -> None:
    save(ef.fit(ef.load("invented-outbreak")).plot(), "fit", DOCS)
