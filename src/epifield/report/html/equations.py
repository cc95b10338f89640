"""A scenario's equations and definitions, typeset from the formulas as they were written.

A line is a run of short <math> elements, since a browser breaks lines between them but never inside one.
"""

from collections.abc import Mapping
from typing import Any

from markupsafe import Markup, escape

from ...model.formulas.expression import ONE, Node
from ...model.formulas.names import own_name
from ...model.formulas.parser import parse, parse_flow
from ...model.keys import is_array, is_date, is_list
from ...model.model import Model
from ...model.movement import ABSORBING
from ...model.scenario import Scenario
from ...notation import HERE, PRODUCT, Math, divergence, fenced, gradient, product, row, sign
from ...space.laws import LAWS, migration
from ...space.laws.law import Written
from .mathml import TooLong, numeral, symbol, typeset

#: The left-hand side and the right-hand side.
Line = tuple[Markup, Markup]
#: A sign, and what follows it. Text stands as it was written.
Term = tuple[str, Math | str]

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
        lines.append((_math(left), _joined(terms)))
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
        distance = Math(f"<mfrac>{fenced(HERE, '|', '|')}{_part(table['scale'], model).markup}</mfrac>")
        right = Markup("{}, with {}{}").format(
            _value(profile, model, "∝"), _math("<mi>r</mi>"), _joined([("+", distance)])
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
    if table.get("normalise"):
        right += ", with each row scaled to a sum of 1"
    return right


def _named(tables: Mapping[str, Any], table: str) -> dict[str, Any]:
    return {own_name(key): value for key, value in tables.get(table, {}).items()}


def _math(markup: str) -> Markup:
    """`markup` is ours: the names in it were escaped when they were typeset."""
    return Markup(f'<math displaystyle="true">{markup}</math>')


def _joined(terms: list[Term], relation: str = "=") -> Markup:
    """A sum after its relation sign. With no terms it is 0."""
    parts = []
    for number, (way, term) in enumerate(terms or [("+", numeral(0))]):
        lead = f'<mo form="infix">{way if number else relation}</mo>'
        if number == 0 and way == "−":
            lead += '<mo form="prefix">−</mo>'
        if isinstance(term, Math):
            parts.append(_math(lead + term.markup))
        else:
            parts.append(_math(lead) + Markup("<code>({})</code>").format(term.strip()))
    return Markup("<wbr>").join(parts)


def _terms(formula: Node, text: str, model: Model, way: str = "+") -> list[Term]:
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
    if not isinstance(value, str):
        return numeral(float(value))
    try:
        return typeset(parse(value.strip()), model.kernels)
    except TooLong:
        return Math("<mtext>(see the scenario)</mtext>", is_wordy=True)


def _derivative(u: Math, order: Any, model: Model, dimension: int) -> str:
    if model.time_order is not ONE:
        caputo = f"<mi>D</mi><mi>t</mi>{_part(order, model).markup}<mprescripts/><mrow/><mtext>C</mtext>"
        return product(Math(f"<mmultiscripts>{caputo}</mmultiscripts>"), u).markup
    d = f'<mi mathvariant="normal">{"∂" if dimension else "d"}</mi>'
    return f"<mfrac>{row(d, u.markup)}{row(d, '<mi>t</mi>')}</mfrac>"


def _movement(name: str, table: Mapping[str, Any], model: Model) -> list[Term]:
    u = symbol(name)
    terms = [_law(name, table, model)] if "law" in table else []
    if "drift" in table:
        parts = [_part(v, model) for v in (table["drift"] if is_list(table["drift"]) else [table["drift"]])]
        vector = Math(fenced(sign(",").join(part.markup for part in parts)))
        velocity = parts[0] if len(parts) == 1 else vector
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
        sides = {"all": table} if isinstance(table, str) else table
        for side, given in sides.items():
            left, right = _condition(name, given, tables, model)
            if side == "all":
                where = "on the rest of the edge" if len(sides) > 1 else "on the edge"
            else:
                where = f"where {side[0]} is {'least' if side.endswith('low') else 'greatest'}"
            lines.append((_math(left), right + escape(f"\u2003{where}")))
    return lines


def _condition(name: str, given: Any, tables: Mapping[str, Any], model: Model) -> tuple[str, Markup]:
    """The two sides of what holds for a compartment at an edge."""
    u = symbol(name)
    if isinstance(given, str):
        given = {"absorbing": {"value": 0}, "reflecting": {}}.get(given)
    if given is None:
        level = _diffusing(name, _named(tables, "movement")[name], model)
        return f"<mfrac>{row(_PARTIAL, level.markup)}{row(_PARTIAL, '<mi>n</mi>')}</mfrac>", _value(0, model)
    if "value" in given:
        return u.markup, _value(given["value"], model)
    terms: list[Term] = []
    if "loss" in given:
        terms.append(("+", product(_part(given["loss"], model), u)))
    if "inflow" in given:
        terms.append(("−", _part(given["inflow"], model).within(PRODUCT)))
    return f"<msub><mi>Φ</mi>{u.markup}</msub>", _joined(terms)


def _diffusing(name: str, table: Mapping[str, Any], model: Model) -> Math:
    """What has no slope at a free edge."""
    if "law" in table and LAWS[table["law"]].diffusion == "inside":
        return Math(fenced(product(_part(table["rate"], model), symbol(name)).markup))
    return symbol(name)


def _law(name: str, table: Mapping[str, Any], model: Model) -> Term:
    law = LAWS[table["law"]]
    settings = {key: _part(table[key], model) for key in law.numbers}
    settings |= {key: symbol(own_name(table[key])) for key in law.kernels}
    number = table["rate"] if isinstance(table["rate"], int | float) else None
    move = model.movement[name]
    is_absorbing = move.edge("x_low") == ABSORBING
    written = Written(symbol(name), _part(table["rate"], model), number, settings, is_absorbing)
    return migration.term(written) if model.domain.patches else law.typeset(written)
