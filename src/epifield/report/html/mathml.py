"""A parsed formula as MathML, with the brackets that it needs and no others."""

import re
import unicodedata
from collections.abc import Collection
from html import escape

from ...model.formulas.expression import Node, walk
from ...model.formulas.names import calls_kernel
from ...notation import (
    AND,
    ATOM,
    COMPARISON,
    FRACTION,
    OR,
    POWER,
    PRODUCT,
    SUM,
    Math,
    fenced,
    integral,
    product,
    row,
    sign,
)

_SIGNS = {
    "or": ("∨", OR),
    "and": ("∧", AND),
    "lt": ("&lt;", COMPARISON),
    "le": ("≤", COMPARISON),
    "eq": ("=", COMPARISON),
    "ne": ("≠", COMPARISON),
    "add": ("+", SUM),
    "sub": ("−", SUM),
}
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_GREEK = dict(zip(_GREEK_NAMES.split(), "αβγδεζηθικλμνξοπρστυφχψω", strict=True))
_GREEK |= {name.title(): letter.upper() for name, letter in _GREEK.items()}
# Nobody reads more than this typeset. It also bounds chained comparisons, which repeat their middle.
_LONGEST = 8000


class TooLong(Exception):
    """The formula is better shown as it was written."""


def symbol(name: str) -> Math:
    """beta1 and beta_1 are β with a subscript. A word such as latent_days stays a word."""
    parts = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d+))?", name)
    letter = _GREEK.get(parts[1], parts[1]) if parts else ""
    if not parts or len(letter) != 1:
        return Math(f"<mi>{escape(name)}</mi>", is_wordy=True)
    is_upright = unicodedata.name(letter, "").startswith("GREEK CAPITAL")
    base = f'<mi mathvariant="normal">{letter}</mi>' if is_upright else f"<mi>{letter}</mi>"
    if not (index := parts[2] or parts[3]):
        return Math(base)
    below = f"<mn>{index}</mn>" if index.isdigit() else f"<mi>{escape(_GREEK.get(index, index))}</mi>"
    return Math(f"<msub>{base}{below}</msub>")


def numeral(value: float) -> Math:
    digits, _, exponent = f"{value:.12g}".replace("-", "−").partition("e")
    if not exponent:
        return Math(f"<mn>{digits}</mn>", SUM if value < 0 else ATOM, starts_with_digit=True)
    power = f"<msup><mn>10</mn><mn>{exponent[0].strip('+')}{int(exponent[1:])}</mn></msup>"
    markup = power if digits == "1" else row(f"<mn>{digits}</mn>", sign("×"), power)
    return Math(markup, SUM if value < 0 else PRODUCT, starts_with_digit=True)


def typeset(formula: Node, kernels: Collection[str] = ()) -> Math:
    """A formula straight from the parser, whose names are not resolved."""
    done: dict[Node, Math] = {}
    for node in walk([formula]):
        done[node] = _node(node, done, kernels)
        if len(done[node].markup) > _LONGEST:
            raise TooLong
    return done[formula]


def _node(node: Node, done: dict[Node, Math], kernels: Collection[str]) -> Math:
    args = [done[arg] for arg in node.args]
    match node.op:
        case "number":
            return numeral(node.label)
        case "name":
            return symbol(node.label)
        case "date":
            return Math(f"<mtext>{node.label.isoformat().removesuffix('T00:00:00')}</mtext>", is_wordy=True)
        case "call" if calls_kernel(node, kernels):
            return Math(row(symbol(node.label).markup, sign("∗"), args[0].within(POWER).markup), SUM)
        case "call":
            return _call(node.label, args)
        case "mul":
            return product(*args)
        case "div":
            return Math(f"<mfrac>{args[0].markup}{args[1].markup}</mfrac>", FRACTION)
        case "pow":
            base = args[0].within(ATOM)
            return base._replace(markup=f"<msup>{base.markup}{args[1].markup}</msup>", level=POWER)
        case "neg":
            return Math(row(sign("−"), args[0].within(PRODUCT).markup), SUM)
        case "not":
            return Math(row(sign("¬"), args[0].within(ATOM).markup), COMPARISON)
    text, level = _SIGNS[node.op]
    left, right = args[0].within(level + (level == COMPARISON)), args[1].within(level + 1)
    if text in ("&lt;", "≤") and node.args[0].op == "number":
        # The parser turns t > 5 into 5 < t.
        left, right, text = right, left, "≥" if text == "≤" else "&gt;"
    return Math(row(left.markup, sign(text), right.markup), level)


def _call(name: str, args: list[Math]) -> Math:
    first = args[0]
    match name:
        case "sqrt":
            return Math(f"<msqrt>{first.markup}</msqrt>", POWER)
        case "abs":
            return Math(fenced(first.markup, "|", "|"))
        case "floor":
            return Math(fenced(first.markup, "⌊", "⌋"))
        case "delay" if len(args) == 2:
            moment = fenced(row("<mi>t</mi>", sign("−"), args[1].within(SUM + 1).markup))
            then = first.markup if first.level == ATOM else fenced(first.markup, "[", "]")
            return Math(row(then, moment), POWER)
        case "integral":
            return integral(first.within(PRODUCT).markup)
        case "where":
            cases = (
                (args[1], row("<mtext>if&nbsp;</mtext>", first.markup)),
                (args[2], "<mtext>otherwise</mtext>"),
            )
            rows = "".join(f"<mtr><mtd>{value.markup}</mtd><mtd>{when}</mtd></mtr>" for value, when in cases)
            return Math(fenced(f"<mtable>{rows}</mtable>", "{", "}"))
    return Math(row(f"<mi>{escape(name)}</mi>", fenced(sign(",").join(arg.markup for arg in args))))
