"""The diagrams of docs/critical.md."""

import epifield as ef

from .common import PAGES, save


def main() -> None:
    for name, vary, between in (("backward", "beta", (0.3, 2)), ("turing", "d_S", (2, 6))):
        save(ef.branch(ef.load(name), vary, between).plot(), name, PAGES.parent)
