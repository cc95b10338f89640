"""The tables [movement] and [edges]."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from ..errors import InputError
from .formulas.expression import ONE, ZERO, Node, build, state, walk
from .formulas.names import own_name
from .keys import check_keys, choice, is_list, require_keys
from .model import Domain
from .movement import ABSORBING, FREE, REFLECTING, Edge, Gradient, Movement, nonzero
from .reader import Reader

_NAMED_EDGES = {"reflecting": REFLECTING, "absorbing": ABSORBING, "free": FREE}
#: What moves a compartment beside its law.
TERMS = ("drift", "taxis", "cross")


def read_movement(reader: Reader, domain: Domain) -> dict[str, Movement]:
    axes = "xyz"[: domain.dimension]
    moves = {}
    for key, table in reader.tables.get("movement", {}).items():
        with reader.entry(f"[movement] {key}"):
            move = _movement(reader, f"[movement] {key}", table, axes)
            if any(node.op == "delay" for node in walk(move.formulas())):
                raise InputError("movement cannot depend on a delay", "Use delay(...) in flows only.")
            default = ABSORBING if domain.edge == "absorbing" else REFLECTING
            name = reader.compartment(key)
            moves[name] = replace(_with_own_diffusion(move, name), edges={"all": default})
    for key, table in reader.tables.get("edges", {}).items():
        with reader.entry(f"[edges] {key}"):
            name = reader.compartment(key)
            if not axes or domain.edge == "periodic":
                raise InputError(
                    "this domain has no edge", "Remove the entry, or use a grid that is not periodic."
                )
            if name not in moves:
                raise InputError(
                    f"{name} does not move, so nothing crosses the edge",
                    f"Give {name} an entry under [movement], or remove this one.",
                )
            edges = {**moves[name].edges, **_edges(reader, f"[edges] {key}", table, axes)}
            moves[name] = replace(moves[name], edges=edges)
            _require_possible(moves[name], _sides(axes), has_outline=bool(domain.inside or domain.map))
    return moves


def _movement(reader: Reader, entry: str, table: Any, axes: str) -> Movement:
    # The laws bring SciPy with them, which a scenario without movement can start without.
    from ..space.laws import LAWS

    # Keys of other laws may stay, so that --set and sweeps can switch the law alone.
    known = dict.fromkeys(key for law in LAWS.values() for key in law.keys)
    check_keys(table, ("law", "rate", *known, *TERMS))
    terms = Movement(
        None,
        ZERO,
        {},
        {},
        drift=_drift(reader, f"{entry}.drift", table["drift"], axes) if "drift" in table else (),
        taxis=_gradients(reader, f"{entry}.taxis", table.get("taxis", {})),
        cross=_gradients(reader, f"{entry}.cross", table.get("cross", {})),
    )
    if table and all(key in TERMS for key in table):
        return terms
    require_keys(table, "law", "rate")
    law = LAWS[choice(table["law"], LAWS, "law")]
    require_keys(table, *law.keys)
    kernels = {key: choice(own_name(table[key]), reader.kernels, "kernel") for key in law.kernels}
    if any(_is_heat(reader.kernels[kernel]) for kernel in kernels.values()):
        raise InputError(
            "jumps need a kernel of the distance alone, and a heat kernel follows the edge",
            'Use shape = "gaussian", which is the same away from the edge.',
        )
    rate, response = _factors(reader.formula(table["rate"], f"{entry}.rate", time=True, state=True))
    if response is not ONE and law.diffusion is None:
        with reader.entry(f"{entry}.rate"):
            raise InputError(
                f"under the law '{table['law']}' this cannot depend on a compartment",
                "Use parameters only, or the law 'fick' or 'fokker-planck'.",
            )
    keys = [key for key in known if key in table and any(key in other.numbers for other in LAWS.values())]
    numbers = {key: reader.formula(table[key], f"{entry}.{key}") for key in keys}
    own = {key: numbers[key] for key in law.numbers}
    return replace(terms, law=table["law"], rate=rate, response=response, numbers=own, kernels=kernels)


def _with_own_diffusion(move: Movement, name: str) -> Movement:
    """A compartment's own entry under `cross` is Fick's law, and only as that does it meet the edge."""
    own = next((gradient for gradient in move.cross if gradient.potential is state(name)), None)
    if move.law or own is None:
        return move
    rate, response = _factors(own.coefficient)
    others = tuple(gradient for gradient in move.cross if gradient is not own)
    return replace(move, law="fick", rate=rate, response=response, cross=others)


def _is_heat(kernel: object) -> bool:
    return isinstance(kernel, Mapping) and kernel.get("shape") == "heat"


def _factors(rate: Node) -> tuple[Node, Node]:
    """The factors that are free of compartments, and the others."""
    if not rate.has_state:
        return rate, ONE
    if rate.op == "mul":
        (a, b), (c, d) = map(_factors, rate.args)
        return build("mul", a, c), build("mul", b, d)
    if rate.op == "ratio":
        (free, rest), divisor = _factors(rate.args[0]), rate.args[1]
        if divisor.has_state:
            return free, build("ratio", rest, divisor)
        return build("ratio", free, divisor), rest
    return ONE, rate


def _drift(reader: Reader, entry: str, value: Any, axes: str) -> tuple[Node, ...]:
    components = list(value) if is_list(value) else [value]
    if axes and len(components) != len(axes):
        with reader.entry(entry):
            wanted = "v" if len(axes) == 1 else f"[{', '.join('v' + axis for axis in axes)}]"
            raise InputError(
                f"the drift has {len(components)} {'component' if len(components) == 1 else 'components'}, "
                f"and the domain has {len(axes)} {'axis' if len(axes) == 1 else 'axes'}",
                f"Write drift = {wanted}. Each may be a formula, or a parameter that holds a field.",
            )
    return tuple(
        reader.formula(part, f"{entry}.{number}" if len(axes) > 1 else entry, time=True, state=True)
        for number, part in enumerate(components)
    )


def _gradients(reader: Reader, entry: str, table: Any) -> tuple[Gradient, ...]:
    if not isinstance(table, Mapping):
        with reader.entry(entry):
            raise InputError(
                f"expected a table, not {table!r:.60}",
                "Give a coefficient for each compartment or parameter whose slope counts: { I = -0.5 }.",
            )
    gradients = []
    for key, value in table.items():
        coefficient = reader.formula(value, f"{entry}.{key}", time=True, state=True)
        potential = reader.formula(key, f"{entry}.{key}", time=True, state=True)
        gradients.append(Gradient(coefficient, potential))
    return nonzero(*gradients)


def _sides(axes: str) -> list[str]:
    return [f"{axis}_{end}" for axis in axes for end in ("low", "high")]


def _edges(reader: Reader, entry: str, table: Any, axes: str) -> dict[str, Edge]:
    if isinstance(table, str):
        table = {"all": table}
    edges = {}
    for side, given in check_keys(table, (*_sides(axes), "all")).items():
        with reader.entry(f"{entry}.{side}"):
            if not isinstance(given, Mapping):
                if not isinstance(given, str):
                    raise InputError(
                        f"{given!r:.60} is no condition", "For a fixed density write { value = 1 }."
                    )
                edges[side] = _NAMED_EDGES[choice(given, _NAMED_EDGES, "condition")]
                continue
            check_keys(given, ("value", "loss", "inflow"))
            if "value" in given and len(given) > 1:
                raise InputError(
                    "both a density and a flux are given", "Keep value, or keep loss and inflow."
                )
            parts = {key: reader.formula(given[key], f"{entry}.{side}.{key}", time=True) for key in given}
            edges[side] = Edge("value" if "value" in given else "flux", **parts)
    return edges


def _require_possible(move: Movement, sides: Collection[str], has_outline: bool) -> None:
    from ..space.laws import LAWS

    if move.law is None or LAWS[move.law].diffusion:
        return
    used = {move.edge(side) for side in sides}
    if has_outline:
        used.add(move.edge("all"))
    if used - {REFLECTING, FREE, ABSORBING}:
        raise InputError(
            f"the law '{move.law}' reaches over the edge, so it can have no density or flux given there",
            "Use reflecting, free or absorbing, or the law 'fick' or 'fokker-planck'.",
        )
    if ABSORBING in used and len(used) > 1:
        raise InputError(
            f"the law '{move.law}' does not tell one side from another, so it cannot absorb at some only",
            "Write all = \"absorbing\", or use the law 'fick' or 'fokker-planck'.",
        )
