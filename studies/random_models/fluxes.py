"""The reference's fluxes on a line of length 1. All is analytic, so that complex steps give derivatives."""

import numpy as np


def is_flux(entry):
    return bool({"drift", "taxis", "cross"} & entry.keys()) or isinstance(entry["rate"], str)


def _weights(rate, speed, length):
    """Those of the two densities in the flux of the exact steady profile between them."""
    peclet = speed * length / rate
    is_small = np.abs(peclet) < 1e-4
    ahead = np.where(
        is_small, 1 - peclet / 2 + peclet**2 / 12, peclet / np.expm1(np.where(is_small, 1, peclet))
    )
    return rate / length * (ahead + peclet), rate / length * ahead


def _outflow(condition, u, rate, speed, length):
    out, back = _weights(rate, speed, length)
    if condition == "free":
        return speed * u
    given = (
        {"reflecting": {}, "absorbing": {"value": 0}}[condition] if isinstance(condition, str) else condition
    )
    if "value" in given:
        return out * u - back * given["value"]
    loss, inflow = given.get("loss", 0), given.get("inflow", 0)
    return loss * (out * u + inflow) / (back + loss) - inflow


def moved(entry, edges, u, evaluate):
    """The rate of change of u. `evaluate` gives a formula's value in the cells, which are the last axis."""
    width = 1 / u.shape[-1]

    def mean(formula):
        values = evaluate(formula)
        return (values[..., 1:] + values[..., :-1]) / 2

    def gradients(key):
        return sum(mean(c) * np.diff(evaluate(name)) / width for name, c in entry.get(key, {}).items())

    if entry["law"] == "fokker-planck":
        flux = -np.diff(evaluate(entry["rate"]) * u) / width
    else:
        # A rate in x is averaged as a resistance, and one in the densities as it is.
        is_nonuniform = "x" in str(entry["rate"])
        rate = 1 / mean(f"1/({entry['rate']})") if is_nonuniform else mean(entry["rate"])
        out, back = _weights(rate, mean(entry.get("drift", 0)) + gradients("taxis"), width)
        flux = out * u[..., :-1] - back * u[..., 1:] - gradients("cross")
    low = high = 0 * u[..., :1]
    if edges:
        first, last = (eval(entry["drift"], {"x": x}) for x in (0, 1))
        low = -_outflow(edges["x_low"], u[..., :1], entry["rate"], -first, width / 2)
        high = _outflow(edges["x_high"], u[..., -1:], entry["rate"], last, width / 2)
    return -np.diff(np.concatenate([low, flux, high], axis=-1)) / width
