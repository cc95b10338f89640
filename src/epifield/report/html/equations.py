"""A scenario's equations and definitions, typeset from the formulas as they were written.

A line is a run of short <math> elements, since a browser breaks lines between them but never inside one.
"""

from collections.abc import Mapping
from typing import Any

from markupsafe import Markup, escape

from ...model.formulas.expression import ONE, Node
from ...model.formulas.names import own_name
from ...model.formulas.parser import parse, parse_flow
from ...model.keys import is_list
from ...model.model import Model
from ...model.movement import ABSORBING
from ...model.scenario import Scenario
from ...model.schema import is_array, is_date
from ...notation import HERE, PRODUCT, Math, divergence, fenced, gradient, product, row, sign
from ...space.laws import LAWS, migration
from ...space.laws.law import Written
from .mathml import TooLong, numeral, symbol, typeset

#: The left-hand side and the right-hand side.
Line = tuple[Markup, Markup]

_PARTIAL = '<mi mathvariant="normal">∂</mi>'
_PROFILES = {
    "gaussian": "exp(-r^2/2)",
    "exponential": "exp(-r)",
    "bump": "where(r < 1, exp(1/(r^2 - 1)), 0)",
    "tophat": "where(r < 1, 1, 0)",
    "power": "(1 + r^2)^(-({dimension} + tail)/2)",
}


def equations(scenario: Scenario, dimension: int) -> list[Line]:
    """For each compartment its movement, then what flows in, then what flows out."""
    model, tables = scenario._model, scenario.to_dict()
    movement = _named(tables, "movement") if dimension or model.domain.patches else {}
    lines = []
    for name in model.compartments:
        terms = _movement(name, movement[name], model) if name in movement else []
        for way, flows in (
            ("+", [flow for flow in model.flows if flow.target == name]),
            ("−", [flow for flow in model.flows if flow.source == name]),
        ):
            for flow in flows:
                terms += _terms(parse_flow(flow.text)[2], flow.text.partition(":")[2], model, way)
        left = _derivative(symbol(name), tables["model"].get("time_order", 1), model, dimension)
        lines.append((_math(left), _joined(terms or [("+", numeral(0))])))
    return lines


def definitions(scenario: Scenario, table: str) -> list[Line]:
    """The entries of [parameters], [initial], [history] or [measures]."""
    start = {"initial": fenced("<mn>0</mn>"), "history": fenced("<mi>t</mi>")}.get(table, "")
    entries = _named(scenario.to_dict(), table)
    return [
        (_math(symbol(name).markup + start), _value(value, scenario._model))
        for name, value in entries.items()
    ]


def kernels(scenario: Scenario, dimension: int) -> list[Line]:
    model, lines = scenario._model, []
    for name, table in _named(scenario.to_dict(), "kernels").items():
        if table.get("shape") == "heat":
            right = Markup("\N{NO-BREAK SPACE}is the heat kernel of Ω with its edge, exp(s² Δ/2), with {}{}")
            scale = right.format(_math("<mi>s</mi>"), _value(table["scale"], model))
            lines.append((_math(symbol(name).markup), scale))
            continue
        if model.kernels[name].travel is not None:
            lines.append((_math(f"<msub>{symbol(name).markup}<mi>ij</mi></msub>"), _travel(table, model)))
            continue
        profile = table.get("profile") or _PROFILES[table["shape"]].format(dimension=dimension)
        right = Markup("{}, with {}{}").format(
            _value(profile, model, "∝"),
            _math("<mi>r</mi>"),
            _joined([("+", _scaled_distance(table["scale"], model))]),
        )
        if table.get("shape") == "power":
            right += Markup(" and {}{}").format(_math("<mi>tail</mi>"), _value(table["tail"], model))
        lines.append((_math(symbol(name).markup + fenced(HERE)), right))
    return lines


def _travel(table: Mapping[str, Any], model: Model) -> Markup:
    if "reverse" in table:
        right = _math(f"<mo>=</mo><msub>{symbol(own_name(table['reverse'])).markup}<mi>ji</mi></msub>")
    elif "scale" in table:
        profile = table.get("profile") or _PROFILES[table["shape"]].format(dimension=2)
        right = Markup("{}, with {} the distance in km over {}").format(
            _value(profile, model), _math("<mi>r</mi>"), _math(_part(table["scale"], model).markup)
        )
    else:
        source = f"read from {table['table']}" if "table" in table else "given as a matrix"
        right = escape(f"\N{NO-BREAK SPACE}is {source}")
    for key, words in (
        ("tail", ", and tail = {}"),
        ("nearest", ", for the {} nearest patches"),
        ("attraction", ", times {} at the destination"),
    ):
        if key in table:
            right += Markup(words).format(_math(_part(table[key], model).markup))
    return right + ", with each row scaled to a sum of 1" * bool(table.get("normalise"))


def _named(tables: Mapping[str, Any], table: str) -> dict[str, Any]:
    return {own_name(key): value for key, value in tables.get(table, {}).items()}


def _math(markup: str) -> Markup:
    """`markup` is ours: the names in it were escaped when they were typeset."""
    return Markup(f'<math displaystyle="true">{markup}</math>')


def _joined(terms: list[tuple[str, Math | str]], relation: str = "=") -> Markup:
    """A sum after its relation sign. A term that is text stands as it was written."""
    parts = []
    for number, (way, term) in enumerate(terms):
        lead = f'<mo form="infix">{way if number else relation}</mo>'
        lead += '<mo form="prefix">−</mo>' if number == 0 and way == "−" else ""
        if isinstance(term, Math):
            parts.append(_math(lead + term.markup))
        else:
            parts.append(_math(lead) + Markup("<code>({})</code>").format(term.strip()))
    return Markup("<wbr>").join(parts)


def _terms(formula: Node, text: str, model: Model, way: str = "+") -> list[tuple[str, Math | str]]:
    """The terms of a formula's outermost sum, with their signs if the whole has the sign `way`."""
    opposite, found = {"+": "−", "−": "+"}, []
    while formula.op in ("add", "sub"):
        found.append((way if formula.op == "add" else opposite[way], formula.args[1]))
        formula = formula.args[0]
    found.append((opposite[way], formula.args[0]) if formula.op == "neg" else (way, formula))
    try:
        if len(found) > 100:
            raise TooLong
        typeset_terms = [(mark, typeset(term, model.kernels)) for mark, term in reversed(found)]
    except TooLong:
        return [(way, text)]
    return [(mark, term.within(PRODUCT)) for mark, term in typeset_terms]


def _value(value: Any, model: Model, relation: str = "=") -> Markup:
    if is_date(value):
        value = str(value).partition("+")[0]
    if isinstance(value, str):
        return _joined(_terms(parse(value.strip()), value, model), relation)
    if is_array(value) or (isinstance(value, Mapping) and "values" in value):
        return escape(" is given as an array")
    if isinstance(value, Mapping):
        source = next((value[key] for key in ("table", "raster") if key in value), None)
        place = ", ".join(f"{key} = {item}" for key, item in value.items())
        return escape(f" is read from {source}" if isinstance(source, str) else f" is given by {place}")
    return _joined([("+", numeral(float(value)))], relation)


def _part(value: Any, model: Model) -> Math:
    """A number or formula that stands inside a larger expression."""
    if is_array(value) or isinstance(value, Mapping):
        return Math("<mtext>array</mtext>", is_wordy=True)
    try:
        return (
            typeset(parse(value.strip()), model.kernels) if isinstance(value, str) else numeral(float(value))
        )
    except TooLong:
        return Math("<mtext>(see the scenario)</mtext>", is_wordy=True)


def _scaled_distance(scale: Any, model: Model) -> Math:
    return Math(f"<mfrac>{fenced(HERE, '|', '|')}{_part(scale, model).markup}</mfrac>")


def _derivative(u: Math, order: Any, model: Model, dimension: int) -> str:
    if model.time_order is not ONE:
        caputo = f"<mi>D</mi><mi>t</mi>{_part(order, model).markup}<mprescripts/><mrow/><mtext>C</mtext>"
        return product(Math(f"<mmultiscripts>{caputo}</mmultiscripts>"), u).markup
    d = f'<mi mathvariant="normal">{"∂" if dimension else "d"}</mi>'
    return f"<mfrac>{row(d, u.markup)}{row(d, '<mi>t</mi>')}</mfrac>"


def _movement(name: str, table: Mapping[str, Any], model: Model) -> list[tuple[str, Math | str]]:
    u = symbol(name)
    terms = [_law(name, table, model)] if "law" in table else []
    if "drift" in table:
        parts = [_part(v, model) for v in (table["drift"] if is_list(table["drift"]) else [table["drift"]])]
        velocity = (
            parts[0] if len(parts) == 1 else Math(fenced(sign(",").join(part.markup for part in parts)))
        )
        terms.append(("−", divergence(product(velocity, u))))
    for key, way in (("taxis", "−"), ("cross", "+")):
        for potential, coefficient in table.get(key, {}).items():
            factor = product(_part(coefficient, model), u) if key == "taxis" else _part(coefficient, model)
            terms.append((way, divergence(product(factor, gradient(_part(potential, model))))))
    return terms


def edges(scenario: Scenario) -> list[Line]:
    """The entries of [edges]."""
    model, tables, lines = scenario._model, scenario.to_dict(), []
    for name, table in _named(tables, "edges").items():
        sides, u = {"all": table} if isinstance(table, str) else table, symbol(name)
        flux = Math(f"<msub><mi>Φ</mi>{u.markup}</msub>")
        for side, given in sides.items():
            given = (
                {"absorbing": {"value": 0}, "reflecting": {}}.get(given) if isinstance(given, str) else given
            )
            if given is None:
                level = _diffusing(name, _named(tables, "movement")[name], model)
                left = Math(f"<mfrac>{row(_PARTIAL, level.markup)}{row(_PARTIAL, '<mi>n</mi>')}</mfrac>")
                right = _value(0, model)
            elif "value" in given:
                left, right = u, _value(given["value"], model)
            else:
                terms: list[tuple[str, Math | str]] = [
                    (
                        way,
                        product(_part(given[key], model), u)
                        if key == "loss"
                        else _part(given[key], model).within(PRODUCT),
                    )
                    for key, way in (("loss", "+"), ("inflow", "−"))
                    if key in given
                ]
                left, right = flux, _joined(terms or [("+", numeral(0))])
            rest = "on the rest of the edge" if len(sides) > 1 else "on the edge"
            where = (
                rest
                if side == "all"
                else f"where {side[0]} is {'least' if side.endswith('low') else 'greatest'}"
            )
            lines.append((_math(left.markup), right + escape(f"\u2003{where}")))
    return lines


def _diffusing(name: str, table: Mapping[str, Any], model: Model) -> Math:
    """What has no slope at a free edge."""
    if "law" in table and LAWS[table["law"]].diffusion == "inside":
        return Math(fenced(product(_part(table["rate"], model), symbol(name)).markup))
    return symbol(name)


def _law(name: str, table: Mapping[str, Any], model: Model) -> tuple[str, Math | str]:
    law = LAWS[table["law"]]
    settings = {key: _part(table[key], model) for key in law.numbers}
    settings |= {key: symbol(own_name(table[key])) for key in law.kernels}
    number = table["rate"] if isinstance(table["rate"], int | float) else None
    move = model.movement[name]
    is_absorbing = move.edge("x_low") == ABSORBING
    written = Written(symbol(name), _part(table["rate"], model), number, settings, is_absorbing)
    return migration.term(written) if model.domain.patches else law.typeset(written)
