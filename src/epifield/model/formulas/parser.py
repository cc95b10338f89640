"""The grammar of formulas and flows. A user's text never reaches Python's own parser."""

import datetime
import math
import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache
from typing import NoReturn

from ... import limits
from ...errors import InputError
from .expression import Node, number, verbatim

KEYWORDS = ("and", "or", "not")

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∙∗•", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("→⟶", "->")
    | dict.fromkeys("\u200b\ufeff\u2061", "")
    | {"≤": "<=", "≥": ">=", "≠": "!=", "\u2062": "*", "½": "(1/2)", "¼": "(1/4)", "¾": "(3/4)"}
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_NAME = r"[^\W\d]\w*"
# Whatever looks like a date is read as one or refused, so that none is taken for arithmetic.
_YEAR = "(?:1[6-9]|2[01])[0-9]{2}"
_DAY = (
    rf"(?:{_YEAR}-[0-9]{{1,2}}-[0-9]{{1,2}}|[0-9]{{4}}-(?:0[1-9]|1[0-2])-[0-3][0-9]"
    rf"|[0-9]{{1,2}}-[0-9]{{1,2}}-{_YEAR})"
)
_DATE = rf"{_DAY}(?:[T ][0-9]{{2}}:[0-9]{{2}}(?::[0-9]{{2}}(?:\.[0-9]+)?)?Z?)?(?![\w.])"
_TOKEN = re.compile(
    rf"(?P<date>{_DATE}|'{_DATE}'|\"{_DATE}\")"
    rf"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>{_NAME})"
    r"|(?P<sign>\*\*|<=|>=|==|!=|[-+*/^(),<>])|(?P<other>\S)"
)
_NOT_CODE = "A formula is mathematics, not Python code: numbers, names, + - * / ^ and the listed functions."
_HINTS = (
    dict.fromkeys("[]{}", "Group with round brackets, and write subscripts as in beta_1.")
    | dict.fromkeys(".'\":;@#", _NOT_CODE)
    | {
        "=": "Compare with ==. A formula is only the right-hand side of its definition.",
        "|": "Write abs(...) for an absolute value, and 'or' between conditions.",
        "&": "Write 'and' between conditions.",
        "%": "Write a percentage as a fraction: 0.05 for 5%. A remainder is mod(a, b).",
        "√": "Write sqrt(...).",
        "∫": "Write integral(...), or K(...) with a kernel from [kernels].",
        "\\": "Write plain text, not LaTeX: beta*S*I/N.",
        "∞": "Use a large finite number.",
        "if": "Write where(condition, a, b) for a choice.",
        "for": _NOT_CODE,
        ",": "Write decimals with a point: 0.5.",
        ")": "This bracket was never opened.",
    }
)


def normalise(text: str) -> str:
    """Turn typeset mathematics (−, ×, ², β₁) into the plain spelling."""
    text = _SUPERSCRIPT.sub(lambda match: f"^({match[0]})", text.translate(_TYPOGRAPHY))
    return unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)


def is_name(text: str) -> bool:
    return re.fullmatch(_NAME, text) is not None and text not in KEYWORDS


@lru_cache(maxsize=4096)
def parse(text: str) -> Node:
    """A formula as written: its names and calls are not resolved yet."""
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(
            f"the formula has {len(text):,} characters, and the limit is {limits.FORMULA_LENGTH:,}",
            "Name its parts under [parameters], or read its values from a table.",
        )
    return _Parser(normalise(text)).formula()


def parse_route(text: str) -> tuple[str | None, str | None]:
    """The two ends of 'S -> I'. None stands for the outside: a birth or a death."""
    ends = [end.strip() for end in normalise(text).split("->")]
    if len(ends) != 2 or not any(ends) or not all(is_name(end) for end in ends if end):
        raise InputError(
            f"'{text.strip()[:80]}' does not name the two ends of a flow",
            "Write 'S -> I' for a transfer, '-> S' for a birth or 'S ->' for a death.",
        )
    return ends[0] or None, ends[1] or None


def parse_flow(text: str) -> tuple[str | None, str | None, Node]:
    route, colon, rate = text.partition(":")
    if not colon:
        raise InputError("the flow has no colon before its rate", "Write it as 'S -> I: beta*S*I'.")
    return (*parse_route(route), parse(rate.strip()))


class _Parser:
    """Recursive descent, one method for each level of precedence."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [(match.lastgroup, match[0], match.start()) for match in _TOKEN.finditer(text)]
        self.tokens.append(("end", "", len(text)))
        self.position = self.depth = 0

    def formula(self) -> Node:
        result = self.disjunction()
        if self.tokens[self.position][0] != "end":
            self.unexpected()
        return result

    def take(self, *words: str) -> str | None:
        word = self.tokens[self.position][1]
        if word not in words:
            return None
        self.position += 1
        return word

    def fail(self, cause: str, remedy: str) -> NoReturn:
        column = self.tokens[self.position][2]
        excerpt = self.text[max(0, column - 40) : column + 40]
        raise InputError(f"{cause} at character {column + 1} of {excerpt!r}", remedy)

    def unexpected(self) -> NoReturn:
        kind, word, _ = self.tokens[self.position]
        if kind == "end":
            self.fail("the formula ends too soon", "Complete it, and close every bracket.")
        if "__" in self.text or self.text.startswith(("import ", "lambda:")) or word.startswith("."):
            remedy = _NOT_CODE
        elif word in _HINTS:
            remedy = _HINTS[word]
        elif kind in ("name", "number", "date") or word == "(":
            remedy = "Write * between factors, as in 2*beta*S."
        else:
            remedy = "A number, a name or a bracket must stand here." if kind == "sign" else _NOT_CODE
        self.fail(f"unexpected {word!r}", remedy)

    def nested(self, level: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > limits.FORMULA_NESTING:
            self.fail(
                f"the formula is nested more than {limits.FORMULA_NESTING} deep",
                "Name its inner parts under [parameters].",
            )
        result = level()
        self.depth -= 1
        return result

    def disjunction(self) -> Node:
        result = self.conjunction()
        while self.take("or"):
            result = verbatim("or", result, self.conjunction())
        return result

    def conjunction(self) -> Node:
        result = self.comparison()
        while self.take("and"):
            result = verbatim("and", result, self.comparison())
        return result

    def comparison(self) -> Node:
        if self.take("not"):
            return verbatim("not", self.nested(self.comparison))
        left, chain = self.sum(), None
        while sign := self.take("<", "<=", ">", ">=", "==", "!="):
            right = self.sum()
            op = {"<": "lt", ">": "lt", "<=": "le", ">=": "le", "==": "eq", "!=": "ne"}[sign]
            link = verbatim(op, right, left) if ">" in sign else verbatim(op, left, right)
            left, chain = right, verbatim("and", chain, link) if chain else link
        return chain or left

    def sum(self) -> Node:
        result = self.product()
        while sign := self.take("+", "-"):
            result = verbatim("add" if sign == "+" else "sub", result, self.product())
        return result

    def product(self) -> Node:
        result = self.factor()
        while sign := self.take("*", "/"):
            result = verbatim("mul" if sign == "*" else "div", result, self.factor())
        return result

    def factor(self) -> Node:
        if sign := self.take("+", "-"):
            inner = self.nested(self.factor)
            return inner if sign == "+" else verbatim("neg", inner)
        base = self.atom()
        return verbatim("pow", base, self.nested(self.factor)) if self.take("^", "**") else base

    def date(self, word: str) -> Node:
        padded = re.sub(r"-([0-9])(?![0-9])", r"-0\1", word.strip("'\"Z"))
        try:
            moment = datetime.datetime.fromisoformat(padded)
        except ValueError:
            self.fail(
                f"{word} is not a date",
                "Write year, month and day: 2020-02-24. For a subtraction, put spaces around the -.",
            )
        self.position += 1
        return verbatim("date", label=moment)

    def atom(self) -> Node:
        kind, word, _ = self.tokens[self.position]
        if kind == "date":
            return self.date(word)
        if kind == "number":
            if math.isinf(float(word)):
                self.fail("the number is too large", "Numbers must be below 1e308.")
            self.position += 1
            return number(float(word))
        if kind == "name" and word not in KEYWORDS:
            self.position += 1
            if not self.take("("):
                return verbatim("name", label=word)
            args = [self.nested(self.disjunction)]
            while self.take(","):
                args.append(self.nested(self.disjunction))
            result = verbatim("call", *args, label=word)
        elif self.take("("):
            result = self.nested(self.disjunction)
        else:
            self.unexpected()
        if not self.take(")"):
            self.unexpected()
        return result
