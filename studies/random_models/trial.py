"""One model, put to epifield and to the reference."""

import warnings
from typing import NamedTuple

import numpy as np

import epifield as ef

from .generator import random_model
from .reference import Dense, Undecided

# Ten times what the reference itself is good to.
_AGREEMENT = 1e-4


class Verdict(NamedTuple):
    """`wrong` lists the disagreements, `said` the warnings and errors, `unchecked` what has no reference."""

    wrong: list[str]
    said: list[str]
    unchecked: list[str]


def differ(name, found, expected, size=1.0):
    is_off = not np.max(np.abs(found - expected)) <= _AGREEMENT * max(np.max(np.abs(expected)), size)
    return [f"{name} is {np.max(found):.7g}, and the reference has {np.max(expected):.7g}"] * is_off


def compare_r0(scenario, dense, unchecked):
    result = ef.r0(scenario)
    try:
        r0, growth, _ = dense.invasion()
    except Undecided:
        unchecked.append("R0")
        return []
    return differ("R0", result.value, r0) + differ("the growth rate", result.growth_rate, growth)


def _equilibrium(scenario, dense, unchecked):
    result = ef.equilibrium(scenario)
    fields = np.array([result.fields[name].values for name in dense.names])
    state = fields.reshape(len(fields), dense.size, -1)[:, :, 0]
    if np.ptp(fields.reshape(len(fields), dense.size, -1), axis=2).max() > _AGREEMENT * fields.max():
        # Round-off rightly breaks the symmetry if waves along y grow.
        try:
            is_stable = bool(dense.eigenvalues(dense.end(dense.start)).real.max() < 1e-7)
        except Undecided:
            is_stable = False
        unchecked.extend(["a broken symmetry"] * (not is_stable))
        return ["the equilibrium has lost the symmetry of the model"] * is_stable
    wrong = differ("the residual", dense.rates(state), 0.0, 1e-2)
    values = dense.eigenvalues(state)
    # Conserved totals and families of states give zeros, which decide nothing.
    leading = values[np.abs(values) > 1e-7].real.max()
    if result.stable != (leading < 0):
        wrong.append(f"stable is {result.stable}, and the leading eigenvalue {leading:.3g}")
    shown = result.eigenvalues[np.abs(result.eigenvalues) > 1e-7]
    if len(shown):
        wrong += differ("the leading eigenvalue", shown[0].real, leading, 0.01)
        wrong += differ("an eigenvalue's error", np.abs(values - shown[0]).min(), 0.0, 10 * abs(shown[0]))
    try:
        return wrong + differ("the equilibrium", state, dense.end(dense.start), 0.01)
    except Undecided:
        unchecked.append("the equilibrium" if result.stable else "the centre of a cycle")
        return wrong


def trial(seed):
    tables = random_model(seed)
    return judge(ef.Scenario(**tables), Dense(tables), (compare_r0, _equilibrium))


def judge(scenario, dense, questions):
    verdict = Verdict([], [], [])
    for question in questions:
        with warnings.catch_warnings(record=True) as given, np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", ef.EpifieldWarning)
            try:
                verdict.wrong.extend(question(scenario, dense, verdict.unchecked))
            except ef.EpifieldError as error:
                verdict.said.append(f"error: {error}")
        verdict.said.extend(str(item.message) for item in given)
    return verdict
