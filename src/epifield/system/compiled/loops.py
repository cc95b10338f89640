"""Loops that fuse reactions, movement and a stepper's sums. They know no model, so each compiles once.

A field is a stack of slabs: the rows of a 2-D box, or the planes of a 3-D one. Work on a slab is finished
while it is in cache. Arrays are passed as addresses, which keeps reference counting out of the loops, and
a `plan` is the address of a table of integers that describes the system (see `plan.py`).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from .cache import cached

# The plan's header. Its inputs and laws follow.
REACT, COUNT, INPUTS, SLABS, WIDTH, SIZE, WRAPS, MASK, HEADER = range(9)
# One law: addresses, of which 0 means none, and then its links. The first link is across slabs.
WEIGHT, LEAK, INFLOW, LINKS, FIRST_LINK = range(5)
# One link, from each cell to that at an offset: its strength and that of the link back, the bytes from one
# slab of those to the next, and the loop of a flux. If it goes round a periodic axis, the far cell is behind.
OFFSET, STRENGTH, RETURN, PITCH, FLUX, IS_ROUND, LINK = range(7)
MOST_LINKS = 5
LAW = FIRST_LINK + LINK * MOST_LINKS

# Smaller values become 0, since arithmetic near underflow is a hundred times slower.
TINY = 1e-150
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def _loop(function: Any) -> Any:
    return cached(njit(**_OPTIONS)(function), function)


# Numba supplies the first argument of an intrinsic itself, which a type checker cannot know.
_intrinsic: Any = intrinsic
# An intrinsic gives its signature, and the function that writes its code from the arguments.
Intrinsic = tuple[Any, Callable[..., ir.Value]]
Args = tuple[ir.Value, ...]


def _pointer_to(kind: types.Type) -> Any:
    @_intrinsic
    def cast(context: object, address: types.Type) -> Intrinsic:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Args) -> ir.Value:
            return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

        return types.CPointer(kind)(types.int64), generate

    return cast


floats, integers = _pointer_to(types.float64), _pointer_to(types.int64)


@_intrinsic
def _call(context: object, function: types.Type, cells: types.Type, rows: types.Type) -> Intrinsic:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Args) -> ir.Value:
        kind = ir.FunctionType(ir.VoidType(), [args[1].type, ir.IntType(8).as_pointer()])
        builder.call(
            builder.inttoptr(args[0], kind.as_pointer()), [args[1], builder.inttoptr(args[2], kind.args[1])]
        )
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), generate


@_intrinsic
def _count_up(context: object, counter: types.Type) -> Intrinsic:
    """Add 1 to the integer at an address, atomically, and give what it was."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Args) -> ir.Value:
        pointer = builder.inttoptr(args[0], args[0].type.as_pointer())
        return builder.atomic_rmw("add", pointer, args[0].type(1), "seq_cst")

    return types.int64(types.int64), generate


@_intrinsic
def _count(context: object, counter: types.Type) -> Intrinsic:
    """Read such an integer, and see all that was written before it was raised."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Args) -> ir.Value:
        return builder.load_atomic(builder.inttoptr(args[0], args[0].type.as_pointer()), "acquire", 8)

    return types.int64(types.int64), generate


@_intrinsic
def _widest_vectors(context: object) -> Intrinsic:
    """Let the calling function use 512-bit vectors where the processor has them. LLVM's default is 256."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Args) -> ir.Value:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.void(), generate


@_loop
def scratch(count: int, inputs: int, width: int) -> int:
    """The numbers at the head of a thread's spare room. A slab for each stage and compartment follows."""
    return 3 * width + 2 * (count + inputs) + 8


@_loop
def _weighted(source: int, weight: int, target: int, width: int) -> int:
    u, w, v = floats(source), floats(weight), floats(target)
    for i in range(width):
        v[i] = u[i] * w[i]
    return target


@_loop
def _add(target: int, factor: float, source: int, width: int) -> None:
    _widest_vectors()
    u, v = floats(source), floats(target)
    for i in range(width):
        v[i] += factor * u[i]


@_loop
def _diffuse(
    plan: int, law: int, slab: int, before: int, here: int, after: int, out: int, spare: int
) -> None:
    _widest_vectors()
    head, entry = integers(plan), integers(law)
    width, slabs = head[WIDTH], head[SLABS]
    earlier, later = slab - 1 if slab else slabs - 1, slab + 1 if slab + 1 < slabs else 0
    if entry[WEIGHT]:
        same_before, same_after = before == here, after == here
        here = _weighted(here, entry[WEIGHT] + 8 * width * slab, spare, width)
        before = (
            here
            if same_before
            else _weighted(before, entry[WEIGHT] + 8 * width * earlier, spare + 8 * width, width)
        )
        after = (
            here
            if same_after
            else _weighted(after, entry[WEIGHT] + 8 * width * later, spare + 16 * width, width)
        )
    a, u, b, gain = floats(before), floats(here), floats(after), floats(out)
    across, nearest = integers(law + 8 * FIRST_LINK), integers(law + 8 * (FIRST_LINK + LINK))
    back, ahead = (
        floats(across[RETURN] + across[PITCH] * earlier),
        floats(across[STRENGTH] + across[PITCH] * slab),
    )
    # The link between next neighbours shares one pass with that across slabs.
    w, w_left = (
        floats(nearest[STRENGTH] + nearest[PITCH] * slab),
        floats(nearest[RETURN] + nearest[PITCH] * slab - 8),
    )
    # At each end it reads one value past the slab, with weight 0: see `plan.padded`.
    left, right = floats(here - 8), floats(here + 8)
    for i in range(width):
        gain[i] += (
            back[i] * (a[i] - u[i])
            + ahead[i] * (b[i] - u[i])
            + w_left[i] * (left[i] - u[i])
            + w[i] * (right[i] - u[i])
        )
    for number in range(2, entry[LINKS]):
        link = integers(law + 8 * (FIRST_LINK + LINK * number))
        offset, at = link[OFFSET], link[PITCH] * slab
        w, w_back = floats(link[STRENGTH] + at), floats(link[RETURN] + at)
        far, far_gain = floats(here + 8 * offset), floats(out + 8 * offset)
        for i in range(width - offset):
            gain[i] += w[i] * (far[i] - u[i])
        for i in range(width - offset):
            far_gain[i] -= w_back[i] * (far[i] - u[i])
    if entry[LEAK]:
        w = floats(entry[LEAK] + 8 * width * slab)
        for i in range(width):
            gain[i] -= w[i] * u[i]
    if entry[INFLOW]:
        _add(out, 1.0, entry[INFLOW] + 8 * width * slab, width)


@_loop
def _face_rows(plan: int, rows: int, slab: int, values: int, pitch: int, offset: int) -> None:
    """Point every other one of a flux's rows at the states and inputs on one side of its faces."""
    head, row = integers(plan), integers(rows)
    count = head[COUNT]
    for k in range(count):
        row[2 * k] = values + k * pitch + 8 * offset
    for k in range(head[INPUTS]):
        row[2 * (count + k)] = head[HEADER + 2 * k] + head[HEADER + 2 * k + 1] * slab + 8 * offset


@_loop
def _carry_across(
    plan: int, law: int, slab: int, low: int, high: int, pitch: int, flux: int, table: int
) -> None:
    """A compartment's compiled flux from one slab to the next."""
    head, rows, link = integers(plan), integers(table), integers(law + 8 * FIRST_LINK)
    slabs = head[SLABS]
    if slabs > 1 and (head[WRAPS] or 0 <= slab < slabs - 1):
        rows[0], rows[1] = flux, link[STRENGTH] + link[PITCH] * (slab % slabs)
        _face_rows(plan, table + 16, slab % slabs, low, pitch, 0)
        _face_rows(plan, table + 24, (slab + 1) % slabs, high, pitch, 0)
        _call(link[FLUX], head[WIDTH], table)
    else:
        for i in range(head[WIDTH]):
            floats(flux)[i] = 0.0


@_loop
def _carry_within(plan: int, law: int, slab: int, here: int, pitch: int, out: int, spare: int) -> None:
    """Add what a compartment's compiled flux moves within one slab."""
    width = integers(plan)[WIDTH]
    table = spare + 8 * width
    rows = integers(table)
    rows[0] = spare
    for number in range(1, integers(law)[LINKS]):
        link = integers(law + 8 * (FIRST_LINK + LINK * number))
        left, right = (link[OFFSET], 0) if link[IS_ROUND] else (0, link[OFFSET])
        rows[1], faces = link[STRENGTH] + link[PITCH] * slab, width - link[OFFSET]
        _face_rows(plan, table + 16, slab, here, pitch, left)
        _face_rows(plan, table + 24, slab, here, pitch, right)
        _call(link[FLUX], faces, table)
        _add(out + 8 * left, -1.0, spare, faces)
        _add(out + 8 * right, 1.0, spare, faces)


@_loop
def _slope(
    plan: int,
    slab: int,
    slabs: tuple[int, int, int],
    pitch: int,
    out: int,
    out_pitch: int,
    spare: int,
    stage: int,
    is_first: bool,
) -> None:
    """The rates on the middle one of three slabs. A pitch is the bytes from one compartment to the next.

    Unless it `is_first`, the last call for this `stage` left the flux from the slab before.
    """
    before, here, after = slabs
    _widest_vectors()
    head, rows = integers(plan), integers(spare)
    count, inputs, width = head[COUNT], head[INPUTS], head[WIDTH]
    for row in range(count):
        rows[row], rows[count + row] = out + row * out_pitch, here + row * pitch
    for k in range(inputs):
        rows[2 * count + k] = head[HEADER + 2 * k] + head[HEADER + 2 * k + 1] * slab
    _call(head[REACT], min(width, head[SIZE] - slab * width), spare)
    for row in range(count):
        law, at = plan + 8 * (HEADER + 2 * inputs + LAW * row), row * pitch
        if head[MASK]:
            keep, rate = floats(head[MASK] + 8 * width * slab), floats(out + row * out_pitch)
            for i in range(width):
                rate[i] = rate[i] if keep[i] != 0.0 else 0.0
        if integers(law)[FIRST_LINK + FLUX]:
            gain, flux = (
                out + row * out_pitch,
                spare + 8 * (scratch(count, inputs, width) + (stage * count + row) * width),
            )
            if is_first:
                _carry_across(plan, law, slab - 1, before, here, pitch, flux, spare)
            _add(gain, 1.0, flux, width)
            _carry_across(plan, law, slab, here, after, pitch, flux, spare)
            _add(gain, -1.0, flux, width)
            _carry_within(plan, law, slab, here, pitch, gain, spare)
        elif integers(law)[LINKS]:
            _diffuse(plan, law, slab, before + at, here + at, after + at, out + row * out_pitch, spare)


@_loop
def _slope_of_field(
    plan: int, slab: int, state: int, out: int, out_pitch: int, spare: int, is_first: bool
) -> None:
    head = integers(plan)
    slabs, step = head[SLABS], 8 * head[WIDTH]
    earlier = (slab - 1) % slabs if head[WRAPS] else max(slab - 1, 0)
    later = (slab + 1) % slabs if head[WRAPS] else min(slab + 1, slabs - 1)
    three = state + earlier * step, state + slab * step, state + later * step
    _slope(plan, slab, three, 8 * head[SIZE], out, out_pitch, spare, 0, is_first)


@_loop
def slopes(plan: int, state: int, out: int, spare: int, first: int, last: int) -> None:
    """The rates on these slabs."""
    head = integers(plan)
    for slab in range(first, last):
        _slope_of_field(plan, slab, state, out + 8 * head[WIDTH] * slab, 8 * head[SIZE], spare, slab == first)


@_loop
def _sum(out: int, base: int, terms: int, weights: int, count: int, width: int) -> None:
    """out = base + the weighted sum of up to six terms. Terms past `count` repeat one, with weight 0."""
    _widest_vectors()
    y, u, k, w = floats(out), floats(base), integers(terms), floats(weights)
    k0, k1, k2, w0, w1, w2 = floats(k[0]), floats(k[1]), floats(k[2]), w[0], w[1], w[2]
    if count <= 3:
        for i in range(width):
            value = u[i] + (w0 * k0[i] + w1 * k1[i] + w2 * k2[i])
            y[i] = 0.0 if abs(value) < TINY else value
    else:
        k3, k4, k5, w3, w4, w5 = floats(k[3]), floats(k[4]), floats(k[5]), w[3], w[4], w[5]
        for i in range(width):
            value = u[i] + (w0 * k0[i] + w1 * k1[i] + w2 * k2[i] + w3 * k3[i] + w4 * k4[i] + w5 * k5[i])
            y[i] = 0.0 if abs(value) < TINY else value


@_loop
def _weighted_sum(out: int, terms: np.ndarray, weights: np.ndarray, at: int, width: int) -> None:
    """Of four or eight arrays, each from the byte `at` on."""
    _widest_vectors()
    y, w0, w1, w2, w3 = floats(out), weights[0], weights[1], weights[2], weights[3]
    k0, k1, k2, k3 = (
        floats(terms[0] + at),
        floats(terms[1] + at),
        floats(terms[2] + at),
        floats(terms[3] + at),
    )
    if len(terms) == 4:
        for i in range(width):
            value = w0 * k0[i] + w1 * k1[i] + w2 * k2[i] + w3 * k3[i]
            y[i] = 0.0 if abs(value) < TINY else value
    else:
        k4, k5, k6, k7 = (
            floats(terms[4] + at),
            floats(terms[5] + at),
            floats(terms[6] + at),
            floats(terms[7] + at),
        )
        w4, w5, w6, w7 = weights[4], weights[5], weights[6], weights[7]
        for i in range(width):
            value = w0 * k0[i] + w1 * k1[i] + w2 * k2[i] + w3 * k3[i]
            value += w4 * k4[i] + w5 * k5[i] + w6 * k6[i] + w7 * k7[i]
            y[i] = 0.0 if abs(value) < TINY else value


@_loop
def combine(out: int, terms: np.ndarray, weights: np.ndarray, first: int, last: int) -> None:
    _weighted_sum(out + 8 * first, terms, weights, 8 * first, last - first)


@_loop
def summarise(value: int, terms: np.ndarray, weights: np.ndarray, size: int) -> tuple[float, float, float]:
    """The greatest size of a weighted sum of arrays, and the least and greatest value of another."""
    work = np.zeros((5, 512))
    work[3], work[4] = np.inf, -np.inf
    error = np.int64(work.ctypes.data)
    for first in range(0, size, 512):
        at, width = 8 * first, min(512, size - first)
        _weighted_sum(error, terms, weights, at, width)
        _record(error, value + at, error + 4096, error + 8192, 4096, width)
    return work[2].max(), work[3].min(), work[4].max()


@_loop
def _record(error: int, value: int, out: int, extremes: int, pitch: int, width: int) -> None:
    """Keep the new values, and for each column the worst error and the least and greatest value."""
    _widest_vectors()
    e, y, result = floats(error), floats(value), floats(out)
    worst, low, high = floats(extremes), floats(extremes + pitch), floats(extremes + 2 * pitch)
    for i in range(width):
        size = abs(e[i]) if e[i] == e[i] else np.inf
        worst[i] = size if size > worst[i] else worst[i]
    for i in range(width):
        result[i] = y[i]
        low[i] = y[i] if y[i] < low[i] else low[i]
        high[i] = y[i] if y[i] > high[i] else high[i]


@_loop
def runge_kutta(
    plans: np.ndarray,
    tableau: np.ndarray,
    fields: tuple[int, int, int, int],
    rings: np.ndarray,
    extremes: np.ndarray,
    spare: int,
    first: int,
    last: int,
) -> None:
    """A whole step of a seven-stage pair whose last stage is its result, on slabs `first` to `last`.

    The stages sweep down the box together, each one slab behind the one before, through rings of a few
    slabs. So memory is crossed once a step instead of once a stage. The last row of `tableau` weighs the
    error, relative to the last slope's weight in `tableau[-1, -1]`.
    """
    _widest_vectors()
    state, slope, new_state, new_slope = fields
    head = integers(plans[0])
    count, slabs, width, wraps, field = head[COUNT], head[SLABS], head[WIDTH], head[WRAPS], 8 * head[SIZE]
    ring, pitch = np.int64(rings.ctypes.data), 8 * rings.shape[3]
    terms, block = integers(spare), count * pitch
    weights = np.int64(tableau.ctypes.data)
    for sweep in range(first - 6, last + 7):
        for stage in range(1, 7):
            values, slab, halo = ring + (stage - 1) * 12 * block, sweep - stage + 1, 7 - stage
            if first - halo <= slab < last + halo and (wraps or 0 <= slab < slabs):
                at = 8 * width * (slab % slabs)
                for row in range(count):
                    terms[0] = slope + row * field + at
                    for j in range(1, 6):
                        terms[j] = (
                            ring + ((j - 1) * 12 + 4 + (slab & 7)) * block + row * pitch
                            if j < stage
                            else terms[0]
                        )
                    _sum(
                        values + (slab & 3) * block + row * pitch,
                        state + row * field + at,
                        spare,
                        weights + 56 * stage,
                        stage,
                        width,
                    )
            slab -= 1
            if not (first - halo < slab < last + halo - 1 and (wraps or 0 <= slab < slabs)):
                continue
            here, at = values + (slab & 3) * block, 8 * width * (slab % slabs)
            before = values + ((slab - 1) & 3) * block if wraps or slab > 0 else here
            after = values + ((slab + 1) & 3) * block if wraps or slab < slabs - 1 else here
            out, out_pitch = (
                (values + (4 + (slab & 7)) * block, pitch) if stage < 6 else (new_slope + at, field)
            )
            is_first = slab == first - halo + 1 or slab == 0
            _slope(
                plans[stage],
                slab % slabs,
                (before, here, after),
                pitch,
                out,
                out_pitch,
                spare,
                stage,
                is_first,
            )
            if stage < 6:
                continue
            for row in range(count):
                terms[0] = slope + row * field + at
                for j in range(1, 6):
                    terms[j] = ring + ((j - 1) * 12 + 4 + (slab & 7)) * block + row * pitch
                error = values + 4 * block
                _sum(error, new_slope + row * field + at, spare, weights + 56 * 7, 6, width)
                record = np.int64(extremes.ctypes.data) + 3 * row * pitch
                _record(error, here + row * pitch, new_state + row * field + at, record, pitch, width)


@_loop
def _chebyshev_stage(
    plan: int, weights: int, fields: tuple[int, int, int, int], spare: int, rates: int, first: int, last: int
) -> None:
    _widest_vectors()
    latest, earlier, state, slope = fields
    head, w = integers(plan), floats(weights)
    width, w0, w1, w2, w3, w4 = head[WIDTH], w[0], w[1], w[2], w[3], w[4]
    for slab in range(first, last):
        _slope_of_field(plan, slab, latest, rates, 8 * width, spare, slab == first)
        for row in range(head[COUNT]):
            at = 8 * (row * head[SIZE] + slab * width)
            y1, y2, y0, f0 = floats(latest + at), floats(earlier + at), floats(state + at), floats(slope + at)
            f = floats(rates + 8 * row * width)
            for i in range(width):
                value = w0 * y1[i] + w1 * y2[i] + w2 * y0[i] + w3 * f0[i] + w4 * f[i]
                y2[i] = 0.0 if abs(value) < TINY else value


@_loop
def chebyshev(
    plan: int,
    weights: np.ndarray,
    fields: tuple[int, int, int, int],
    cuts: np.ndarray,
    counters: np.ndarray,
    give_way: int,
    spare: int,
    rates: int,
) -> None:
    """Stages of a three-term recurrence. Each overwrites the stage before last.

    A stage is too short to hand to Python's threads, and Numba's own are not safe beside the user's threads
    and forks. So any number of threads call this at once. Each takes the next part of a stage, and waits
    until the stage before is whole. `counters` begin at 0, and count the parts taken and the parts done.
    """
    taken, parts = np.int64(counters.ctypes.data), len(cuts) - 1
    done = taken + 8
    even, odd, state, slope = fields
    while True:
        stage, part = divmod(_count_up(taken), parts)
        if stage >= len(weights):
            return
        while _count(done) < stage * parts:
            _call(give_way, 0, 0)
        ordered = (odd, even, state, slope) if stage % 2 else fields
        row = np.int64(weights.ctypes.data) + 40 * stage
        _chebyshev_stage(plan, row, ordered, spare, rates, cuts[part], cuts[part + 1])
        _count_up(done)
