"""Limits at empty compartments, by arithmetic on truncated power series in their density ε."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

# Enough for the derivative of a quotient in which two orders cancel, as in (1 - cos(I))/I^2.
_TERMS = 4
# The orders that stand for 0 or exp(-1/ε), and for log(ε): beyond and below any power in a model.
_FLAT, _SLOW = 1e6, 2.0**-20
# A sum this much smaller than its terms has cancelled, and two limits this close are one.
_ROUND_OFF = 1e-12


class _Step(Protocol):
    """All that is asked of a node of a formula."""

    @property
    def op(self) -> str: ...

    @property
    def args(self) -> tuple[Self, ...]: ...


Node = TypeVar("Node", bound=_Step)


class Series(NamedTuple):
    """ε^order (terms[0] + terms[1] ε + ...) in each cell. A NaN term is unknown; a NaN order is no number."""

    order: np.ndarray
    terms: np.ndarray

    @property
    def value(self) -> np.ndarray:
        lead = self.terms[0]
        finite = np.where(self.order == 0, lead, np.where(self.order > 0, 0.0, np.nan))
        return np.where(self.order < 0, lead * np.inf, finite)


def limit(
    steps: Sequence[Node], values: Mapping[Node, np.ndarray], empty: Mapping[Node, np.ndarray]
) -> np.ndarray:
    """The limit of the last step as the leaves that are `empty` fall to 0. `values` has all the leaves.

    Where that depends on their proportions, as for I/N, there is no limit, and a quotient by 0 counts as 0.
    """

    def along(slopes: np.ndarray) -> np.ndarray:
        known = {node: _monomial(value) for node, value in values.items()}
        for (node, cells), slope in zip(empty.items(), slopes, strict=True):
            known[node] = _monomial(np.where(cells, slope, values[node]), cells)
        for node in steps:
            known[node] = RULES[node.op](*(known[arg] for arg in node.args))
        return known[steps[-1]].value

    slopes = np.sqrt(np.arange(len(empty)) + 2.0)
    with np.errstate(all="ignore"):
        found = along(slopes)
        if (np.sum(list(empty.values()), axis=0) < 2).all():
            return found
        agree = np.isclose(found, along(np.exp(-slopes)), rtol=_ROUND_OFF, atol=0, equal_nan=True)
        return found if agree.all() else np.where(agree, found, along(0 * slopes))


def _monomial(value: np.ndarray, order: np.ndarray | float = 0.0) -> Series:
    terms = np.zeros((_TERMS, len(value)))
    terms[0] = value
    return Series(np.where(value == 0, _FLAT, np.where(np.isfinite(value), order, np.nan)), terms)


def _vague(sign: np.ndarray, order: np.ndarray | float) -> Series:
    """What has an order and a sign, but no power series."""
    result = _monomial(sign, order)
    result.terms[1:] = np.nan
    return result


def _number(value: float, like: Series) -> Series:
    return _monomial(np.full(len(like.order), value))


def _choose(first: np.ndarray, a: Series, b: Series) -> Series:
    return Series(np.where(first, a.order, b.order), np.where(first, a.terms, b.terms))


def _lowered(a: Series, order: np.ndarray) -> np.ndarray:
    """The terms when counted from a lower order. A fractional gap leaves them unknown."""
    place = np.arange(_TERMS)[:, None] - np.nan_to_num(a.order - order)
    terms = np.take_along_axis(a.terms, np.maximum(place, 0).astype(int), axis=0)
    return np.where(place < 0, 0.0, np.where(place % 1 == 0, terms, np.nan))


def _add(a: Series, b: Series) -> Series:
    order = np.minimum(a.order, b.order)
    left, right = _lowered(a, order), _lowered(b, order)
    terms = np.where(np.abs(left + right) < _ROUND_OFF * np.abs(left), 0.0, left + right)
    terms = np.concatenate([terms, np.full_like(terms, np.nan)])
    gone = (terms != 0).argmax(axis=0)
    terms = np.take_along_axis(terms, np.arange(_TERMS)[:, None] + gone, axis=0)
    # If every known term cancels, the rest is only known to be smaller than the last of them.
    rise = np.where(np.isnan(terms[0]) & (gone > 0), gone - 1 + _SLOW, gone)
    is_zero = (left[0] == 0) & (right[0] == 0)
    return _choose(is_zero, Series(order, left), Series(order + rise, terms))


def _negative(a: Series) -> Series:
    return Series(a.order, -a.terms)


def _subtract(a: Series, b: Series) -> Series:
    return _add(a, _negative(b))


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.array([(a[: k + 1] * b[k::-1]).sum(axis=0) for k in range(_TERMS)])


def _multiply(a: Series, b: Series) -> Series:
    order = a.order + b.order
    is_zero = ((a.terms[0] == 0) | (b.terms[0] == 0)) & ~np.isnan(order)
    return _choose(is_zero, _number(0, a), Series(order, _product(a.terms, b.terms)))


def _raised(a: Series, power: np.ndarray | float) -> Series:
    """J. C. P. Miller's recurrence."""
    lead = a.terms[0]
    terms = [lead**power]
    for k in range(1, _TERMS):
        terms.append(
            sum((power * j - k + j) * a.terms[j] * terms[k - j] for j in range(1, k + 1)) / (k * lead)
        )
    order = np.where(np.isfinite(terms[0]), a.order * power, np.nan)
    return _choose(lead == 0, _monomial(terms[0]), Series(order, np.array(terms)))


def _divide(a: Series, b: Series) -> Series:
    return _choose(b.terms[0] == 0, _number(0, a), _multiply(a, _raised(b, -1.0)))


def _taylor(a: Series, derivatives: Sequence[np.ndarray]) -> Series:
    """A function of a finite series, from its derivatives at the limit."""
    rest = _subtract(a, _monomial(a.value))
    result = _number(0, a)
    for k in reversed(range(len(derivatives))):
        result = _add(_multiply(result, rest), _monomial(derivatives[k] / math.factorial(k)))
    return result


def _exp(a: Series) -> Series:
    # The exponential of a logarithm is a power of ε, but which one has been lost.
    is_logarithm = a.order > -_TERMS * _SLOW
    extreme = _vague(np.where(is_logarithm, np.nan, 1.0), -np.sign(a.terms[0]) * _FLAT)
    return _choose(a.order < 0, extreme, _taylor(a, [np.exp(a.value)] * _TERMS))


def _log(a: Series) -> Series:
    x = a.value
    slopes = [math.factorial(k) / x / (-x) ** k for k in range(_TERMS - 1)]
    extreme = _vague(np.where(a.terms[0] > 0, -np.sign(a.order), np.nan), -_SLOW)
    return _choose(a.order == 0, _taylor(a, [np.log(x), *slopes]), extreme)


def _wave(a: Series, quarter: int) -> Series:
    sin, cos = np.sin(a.value), np.cos(a.value)
    cycle = [sin, cos, -sin, -cos]
    bounded = Series(np.zeros(len(a.order)), np.full_like(a.terms, np.nan))
    return _choose(a.order < 0, bounded, _taylor(a, [cycle[(k + quarter) % 4] for k in range(_TERMS + 1)]))


def _tanh(a: Series) -> Series:
    sign, one = _monomial(np.where(a.terms[0] < 0, -1.0, 1.0)), _number(1, a)
    decay = _exp(_multiply(_multiply(sign, a), _number(-2, a)))
    return _multiply(sign, _divide(_subtract(one, decay), _add(one, decay)))


def _power(a: Series, b: Series) -> Series:
    is_plain = (b.terms[1:] == 0).all(axis=0) & ((b.order == 0) | (b.terms[0] == 0))
    plain = _raised(a, b.value)
    return plain if is_plain.all() else _choose(is_plain, plain, _exp(_multiply(b, _log(a))))


def _lesser(a: Series, b: Series) -> Series:
    gap = _subtract(a, b)
    return _choose(np.isnan(gap.order), gap, _choose(gap.terms[0] < 0, a, b))


def _decided(test: Callable[..., np.ndarray]) -> Callable[..., Series]:
    """A condition is decided at the empty state itself, so that a guard such as I > 0 keeps its meaning."""

    def rule(*args: Series) -> Series:
        values = [arg.value for arg in args]
        return _monomial(np.where(np.isnan(values).any(axis=0), np.nan, test(*values)))

    return rule


RULES: dict[str, Callable[..., Series]] = {
    "add": _add,
    "sub": _subtract,
    "neg": _negative,
    **dict.fromkeys(("mul", "times"), _multiply),
    **dict.fromkeys(("div", "ratio", "quotient"), _divide),
    "pow": _power,
    "sqrt": lambda a: _raised(a, 0.5),
    "exp": _exp,
    "log": _log,
    "sin": lambda a: _wave(a, 0),
    "cos": lambda a: _wave(a, 1),
    "tan": lambda a: _divide(_wave(a, 0), _wave(a, 1)),
    "tanh": _tanh,
    "abs": lambda a: _choose(a.terms[0] < 0, _negative(a), a),
    "min": _lesser,
    "max": lambda a, b: _negative(_lesser(_negative(a), _negative(b))),
    "where": lambda test, a, b: _choose(np.isnan(test.value), test, _choose(test.value != 0, a, b)),
    "floor": _decided(np.floor),
    "mod": lambda a, b: _subtract(a, _multiply(b, _monomial(np.floor(a.value / b.value)))),
    "lt": _decided(np.less),
    "le": _decided(np.less_equal),
    "eq": _decided(np.equal),
    "ne": _decided(np.not_equal),
    "not": _decided(np.logical_not),
    "and": _decided(np.logical_and),
    "or": _decided(np.logical_or),
}
