"""What each name in a formula stands for."""

import datetime
import graphlib
import math
import unicodedata
from collections.abc import Collection, Mapping
from functools import reduce

from ...errors import InputError, at, suggestion
from .expression import FUNCTIONS, REDUCTIONS, TIME, ZERO, Node, build, leaves, number, rewrite, verbatim
from .parser import KEYWORDS, is_name, normalise
from .quotients import with_limits

CALLS = dict.fromkeys(FUNCTIONS + REDUCTIONS, 1) | {"where": 3, "min": 2, "max": 2, "mod": 2, "delay": 2}
# Users may take these names too, and every new function belongs here. A bare name is then theirs, and so is a
# call with one argument if they have such a kernel.
UNRESERVED = ("floor", "mod", "delay")
RESERVED = ("pi", "x", "y", "z", "t", *KEYWORDS, *(name for name in CALLS if name not in UNRESERVED))

_CALL_HINTS = {
    "ln": "Write log(...) for the natural logarithm.",
    "log10": "Write log(...)/log(10).",
    "pow": "Write a^b.",
    "if": "Write where(condition, a, b).",
    "sum": "Write integral(...) for a total over the domain.",
}


def own_name(text: object) -> str:
    """A name that the user defines, in the spelling that formulas will see."""
    name = normalise(text).strip() if isinstance(text, str) else ""
    if not is_name(name):
        raise InputError(f"{text!r} is not a name", "Use letters, digits and _, and begin with a letter.")
    if name in RESERVED:
        raise InputError(f"'{name}' already has a meaning in formulas", f"Rename it, say to '{name}_1'.")
    return name


def stand_ins(name: str) -> tuple[str, str]:
    """For a parameter that changes, the constants that say whether an event has set it, and to what."""
    return f"{name} is set", f"{name} as set"


def calls_kernel(call: Node, kernels: Collection[str]) -> bool:
    return call.op == "call" and call.label in kernels and len(call.args) == 1


def spelled_out(name: str) -> str:
    """β1 and beta_1 both give 'beta1', so that a pasted formula finds its parameters."""
    letters = []
    for letter in name.replace("_", ""):
        *kind, word = unicodedata.name(letter, "?").replace("LAMDA", "LAMBDA").split()
        if kind[:1] == ["GREEK"]:
            letter = word.title() if "CAPITAL" in kind else word.lower()
        letters.append(letter)
    return "".join(letters)


class Names:
    """Resolves parsed formulas against compartments, coordinates, kernels and parameters.

    A parameter that depends on neither time nor state stays a named constant, so that its value is no
    part of the model's structure. The others are written out in place.
    """

    def __init__(
        self,
        compartments: Collection[str],
        coordinates: Collection[str],
        kernels: Collection[str],
        start: datetime.datetime | None = None,
    ):
        self.kernels, self.start = kernels, start
        self.meaning = {"pi": number(math.pi), "t": TIME}
        self.meaning |= {name: verbatim("coordinate", label=name) for name in coordinates}
        self.meaning |= {name: verbatim("state", label=name) for name in compartments}
        self.constants: dict[str, Node] = {}
        self.used: set[str] = set()
        #: Each delay's length as it was written, and the entry that was being read.
        self.lags: dict[Node, str] = {}
        self.entry = ""
        #: The parameters that events set.
        self.settable: Collection[str] = ()
        self.delayed_kernels: set[str] = set()
        self._changing: set[str] = set()

    def define(self, parameters: Mapping[str, Node], origin: str) -> None:
        known = {*self.meaning, *parameters}
        needs = {}
        for name, formula in parameters.items():
            meant = (_find(used, known) for used in leaves(formula, "name"))
            needs[name] = [other for other in meant if other and other in parameters]
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            raise InputError(
                f"the definition is circular: {' needs '.join(circle)}",
                "Give one of them a number, or a formula without the others.",
                f"{origin}: [parameters] {circle[0]}",
            ) from None
        # Every name is known from the start, for the sake of "did you mean".
        self.meaning |= {name: verbatim("constant", label=name) for name in parameters}
        for name in order:
            with at(f"{origin}: [parameters] {name}"):
                value = self.resolve(parameters[name], f"[parameters] {name}")
            if value.has_state or value.has_time:
                if name in self.settable:
                    self.constants |= dict.fromkeys(stand_ins(name), ZERO)
                    self._changing.update(stand_ins(name))
                    value = build("where", *(verbatim("constant", label=n) for n in stand_ins(name)), value)
                self.meaning[name] = value
            else:
                self.constants[name] = value
                if name in self.settable or self._changing.intersection(leaves(value, "constant")):
                    self._changing.add(name)

    def resolve(self, formula: Node, entry: str = "", division: str = "ratio") -> Node:
        """Replace names by their meaning. `division` says how a formula with compartments divides."""
        self.entry = entry
        plain = rewrite(formula, self._resolve_node)
        if not plain.has_state:
            return plain
        if division == "ratio":
            return with_limits(plain)

        def divide(node: Node, args: tuple[Node, ...]) -> Node | None:
            if node.op != "div":
                return None
            return build("where", build("eq", args[0], ZERO), ZERO, build("div", *args))

        return rewrite(plain, divide)

    def _resolve_node(self, node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op == "date":
            if self.start is None:
                raise InputError(
                    f"the date {node.label:%Y-%m-%d} needs the date of t = 0",
                    "Add start = 2020-02-24, say, under [time]. To subtract, put spaces around the -.",
                )
            return number((node.label - self.start) / datetime.timedelta(days=1))
        if calls_kernel(node, self.kernels):
            return build("kernel", *args, label=node.label)
        if node.op == "call":
            return self._call(node.label, args)
        if node.op != "name":
            return None
        name = _find(node.label, self.meaning)
        if name is None:
            raise self._unknown(node.label)
        self.used.add(name)
        return self.meaning[name]

    def _as_then(self, node: Node, args: tuple[Node, ...]) -> Node | None:
        """Within a delay, a constant that events change has the value of that time: `then(constant, t)`."""
        if node.op == "then":
            return node
        is_set = node.op == "constant" and node.label in self._changing
        return verbatim("then", node, TIME) if is_set else None

    def _unknown(self, name: str) -> InputError:
        if name in self.kernels or (name in CALLS and name != "delay"):
            return InputError(f"'{name}' is a function", f"Give it an argument, as in {name}(I).")
        if name in ("x", "y", "z"):
            return InputError(f"the domain has no axis {name}", f"Add {name} = [low, high] under [domain].")
        if name in ("lon", "lat"):
            return InputError(f"'{name}' exists only on a map", "Use x and y, or give [domain] a map.")
        if name == "e":
            return InputError("unknown name 'e'", "Write exp(...), or define e under [parameters].")
        if factors := _split(spelled_out(name), {spelled_out(known) for known in self.meaning}):
            return InputError(f"unknown name '{name}'", f"Did you mean '{'*'.join(factors)}'?")
        remedy = f"{suggestion(name, self.meaning)} New names are defined under [parameters]."
        return InputError(f"unknown name '{name}'", remedy)

    def _call(self, name: str, args: tuple[Node, ...]) -> Node:
        if name in ("min", "max") and len(args) >= 2:
            return reduce(lambda a, b: build(name, a, b), args)
        if name not in CALLS and name not in self.kernels:
            if _find(name, self.meaning):
                raise InputError(
                    f"'{name}' is not a function",
                    f"For a product write {name}*(...). A parameter takes no arguments: write just {name}.",
                )
            remedy = _CALL_HINTS.get(name) or suggestion(name, [*self.kernels, *CALLS])
            raise InputError(f"unknown function '{name}'", f"{remedy} Kernels are defined under [kernels].")
        wanted = CALLS.get(name, 1)
        if len(args) != wanted:
            remedy = {
                "where": "Write where(condition, a, b).",
                "mod": "Write mod(a, b) for the remainder of a/b.",
                "delay": "Write delay(f, tau) for the formula f as it was tau earlier.",
                "min": "Write min(a, b); the least value over the domain is inf(...).",
                "max": "Write max(a, b); the greatest value over the domain is sup(...).",
            }.get(name, f"Write {name}(a), and decimals with a point.")
            noun = "argument" if wanted == 1 else "arguments"
            raise InputError(f"{name} takes {wanted} {noun}, not {len(args)}", remedy)
        if name == "delay":
            if args[1].has_state or args[1].has_time:
                raise InputError(
                    f"a delay's length cannot depend on {'a compartment' if args[1].has_state else 'time'}",
                    "Write delay(f, tau) with a constant tau. For a varying wait, add a compartment.",
                )
            self.lags.setdefault(args[1], self.entry)
            self.delayed_kernels.update(leaves(args[0], "kernel"))
            args = (rewrite(args[0], self._as_then), args[1])
        return build(name, *args)


def _find(name: str, known: Collection[str]) -> str | None:
    if name in known:
        return name
    plain = spelled_out(name)
    same = [other for other in known if not (other + name).isascii() and spelled_out(other) == plain]
    return same[0] if len(same) == 1 else None


def _split(word: str, known: set[str]) -> list[str]:
    """Read 'betaSI' as beta, S, I if it can be: a product pasted without its signs."""
    factors: list[str] = []
    while word and len(factors) < 6:
        head = max((name for name in known if name and word.startswith(name)), key=len, default="")
        if not head:
            return []
        factors.append(head)
        word = word[len(head) :]
    return factors if len(factors) > 1 and not word else []
