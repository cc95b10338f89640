"""The pieces of typeset mathematics, in MathML, from which a movement law writes its own term."""

import re
from typing import NamedTuple

# How tightly each kind of expression binds.
OR, AND, COMPARISON, SUM, PRODUCT, FRACTION, POWER, ATOM = range(8)
THIN, OMEGA = '<mspace width="0.15em"></mspace>', '<mi mathvariant="normal">Ω</mi>'


class Math(NamedTuple):
    """One element. `is_wordy` if it has a word or a number where a bare product would misread."""

    markup: str
    level: int = ATOM
    is_wordy: bool = False
    starts_with_digit: bool = False

    def within(self, level: int) -> "Math":
        """Bracketed if it binds less tightly than `level`."""
        return self if self.level >= level else Math(fenced(self.markup))


def row(*parts: str) -> str:
    return f"<mrow>{''.join(parts)}</mrow>"


def sign(text: str) -> str:
    return f"<mo>{text}</mo>"


def fenced(markup: str, opening: str = "(", closing: str = ")") -> str:
    stretch = "" if re.search("<mfrac|<mtable|∫", markup) else ' stretchy="false"'
    fence = f'<mo lspace="0" rspace="0"{stretch}>'
    return row(f"{fence}{opening}</mo>", markup, f"{fence}{closing}</mo>")


def integral(markup: str, variable: str = "<mi>x</mi>") -> Math:
    differential = f'{THIN}<mi mathvariant="normal">d</mi>{variable}'
    return Math(row(f"<msub><mo>∫</mo>{OMEGA}</msub>", markup, differential), FRACTION)


def product(left: Math, right: Math) -> Math:
    left, right = left.within(PRODUCT), right.within(PRODUCT)
    is_wordy = left.is_wordy or right.is_wordy
    # A number before a fraction would read as a mixed number.
    is_unclear = right.starts_with_digit or (left.starts_with_digit and right.level == FRACTION)
    between = sign("⋅") if is_wordy or is_unclear else THIN
    return Math(row(left.markup, between, right.markup), PRODUCT, is_wordy, left.starts_with_digit)


LAPLACIAN = Math('<mi mathvariant="normal">Δ</mi>')
NABLA = Math('<mi mathvariant="normal">∇</mi>')
HERE, THERE = "<mi>x</mi>", "<mi>ξ</mi>"


def gradient(of: Math) -> Math:
    return Math(row(NABLA.markup, of.within(ATOM).markup))


def divergence(flux: Math) -> Math:
    return Math(row(NABLA.markup, sign("⋅"), fenced(flux.markup)))
