"""The figures of R0's maps and of the equilibrium."""

import operator
from functools import partial, reduce
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...space.patches import PATCH
from . import maps
from .frames import infected, shown
from .patch_figures import draw_bars, draw_links
from .patch_maps import has_places, painted
from .style import BLUE, INK, PANEL, RED, Block, Panel, arrange, caption, colours, columns_for, legend, plain

if TYPE_CHECKING:
    import xarray as xr

_LOCAL = "Local reproduction number"
_SHARE = "Each {}'s share of R0 (%)"
# Names take some of a panel's width.
_NAMED_PANEL = (PANEL[0] + 1.2, PANEL[1] + 0.2)
# A site this close to 1 is of neither high nor low risk.
_LEVEL = 1e-9


def heading(dataset: "xr.Dataset", *remarks: str) -> str:
    """The scenario's title, over what the figure shows."""
    line = ", ".join(filter(None, [*remarks, maps.slice_note(dataset)]))
    return f"{dataset.attrs.get('title', '')}\n{line}".strip()


def field_names(dataset: "xr.Dataset") -> list[str]:
    axes = set(maps.space(dataset)) | ({PATCH} & set(dataset.dims))
    return [str(name) for name, field in dataset.data_vars.items() if set(field.dims) == axes]


def draw_risk(fields: "xr.Dataset") -> Figure:
    fields = maps.sliced(fields, fields[field_names(fields)[-1]])
    value = f"R0 = {fields.attrs['r0']:.5g}" if "r0" in fields.attrs else ""
    return arrange(heading(fields, value), *risk_blocks(fields))


def draw_equilibrium(fields: "xr.Dataset", remark: str = "Equilibrium") -> Figure:
    names = field_names(fields)
    sick = [name for name in infected(fields) if name in names]
    fields = maps.sliced(fields, fields[(sick or names)[-1]])
    fields = painted(fields)
    panels = equilibrium_panels(fields)
    some = f"{len(panels)} of {len(names)} compartments" if 1 < len(panels) < len(names) else ""
    return arrange(heading(fields, remark, some), maps.block(panels, fields))


def risk_blocks(fields: "xr.Dataset") -> list[Block]:
    if PATCH not in fields.dims:
        return [maps.block(_risk_panels(fields), fields)]
    bars: list[Panel] = [partial(draw_bars, *_total_mode(fields), RED)]
    named: list[Panel] = []
    if "share" in fields:
        bars.insert(0, partial(draw_bars, fields["local_r0"], _LOCAL, None))
        named.append(partial(draw_bars, 100 * fields["share"], _SHARE.format("patch"), BLUE))
    if "link_elasticity" in fields and fields["link_elasticity"].any():
        named.append(partial(draw_links, fields))
    if not has_places(fields):
        panels = bars + named
        return [(panels, 2 if len(panels) == 4 else columns_for(len(panels)), _NAMED_PANEL)]
    drawn = painted(fields)
    return [maps.block(_risk_panels(drawn), drawn), (named, len(named) or 1, _NAMED_PANEL)]


def _risk_panels(fields: "xr.Dataset") -> list[Panel]:
    dimension, panels = len(maps.space(fields)), list[Panel]()
    if dimension == 0:
        panels.append(partial(_mixed_r0, fields))
        if len(_modes(fields)) > 1:
            panels.append(partial(_mixed_mode, fields))
        return panels
    if "local_r0" in fields:
        panels.append(partial(_risk_line if dimension == 1 else _risk_image, fields))
    if _modes(fields) and dimension == 1:
        panels.append(partial(_mode_lines, fields))
    elif _modes(fields):
        panels.append(partial(_field, fields, *_total_mode(fields), RED))
    if "share" in fields:
        title = _SHARE.format("patch" if "patches" in fields.attrs else "cell")
        panels.append(partial(_field, fields, 100 * fields["share"], title, BLUE))
    return panels


def equilibrium_panels(fields: "xr.Dataset", suffix: str = "") -> list[Panel]:
    names = shown(field_names(fields), fields)
    colour = colours(names, infected(fields))
    if PATCH in fields.dims:
        return [partial(draw_bars, fields[name], name + suffix, colour[name]) for name in names]
    if not maps.space(fields):
        values = {name: float(fields[name]) for name in names}
        return [partial(_bars, values, [colour[name] for name in names], "Compartments" + suffix)]
    return [partial(_field, fields, fields[name], name + suffix, colour[name]) for name in names]


def _field(fields: "xr.Dataset", field: "xr.DataArray", title: str, colour: str, ax: Axes) -> None:
    maps.draw_field(ax, fields, field, colour)
    maps.name_patches(ax, fields)
    caption(ax, title)


def _modes(fields: "xr.Dataset") -> dict[str, "xr.DataArray"]:
    """By compartment."""
    return {
        name.removeprefix("mode_"): fields[name] for name in field_names(fields) if name.startswith("mode_")
    }


def _total_mode(fields: "xr.Dataset") -> tuple["xr.DataArray", str]:
    """With a peak of 1, and its title."""
    modes = _modes(fields)
    total = reduce(operator.add, modes.values())
    return total / (float(total.max()) or 1.0), f"Principal mode, {' + '.join(modes)}"


def _mode_lines(fields: "xr.Dataset", ax: Axes) -> None:
    modes = _modes(fields)
    values, colour = np.array([mode.values for mode in modes.values()]), colours(list(modes), modes)
    values /= maps.span(values)[1] or 1.0
    lines = {n: maps.draw_line(ax, fields, v, color=colour[n]) for n, v in zip(modes, values, strict=True)}
    ax.set_ylim(-0.04, 1.06)
    legend(ax, lines)
    caption(ax, "Principal mode")


def _risk_line(fields: "xr.Dataset", ax: Axes) -> None:
    local, value = fields["local_r0"].values, fields.attrs.get("r0")
    low, high = maps.padded_range(np.append(local, [1.0, 1.0 if value is None else value]))
    local = np.minimum(local, 2 * high)
    x = maps.draw_line(ax, fields, local, color=INK).get_xdata()
    entries: dict[str, object] = {}
    for name, sites, colour in (
        ("high risk", local > 1 + _LEVEL, RED),
        ("low risk", local < 1 - _LEVEL, BLUE),
    ):
        if sites.any():
            entries[name] = ax.fill_between(
                x, 1, local, where=sites, interpolate=True, color=colour, alpha=0.25, linewidth=0
            )
    ax.axhline(1, color=INK, linewidth=0.6)
    if value is not None:
        entries["R0"] = ax.axhline(value, color=INK, linewidth=1, linestyle="--")
    ax.set_ylim(low, high)
    legend(ax, entries)
    caption(ax, _LOCAL)


def _risk_image(fields: "xr.Dataset", ax: Axes) -> None:
    local = maps.raster(fields["local_r0"])
    low, high = maps.span(local)
    reach = max(high - 1, 1 - low, 0.01) * (2 if maps.is_flat(local) else 1)
    norm: Normalize = LogNorm(1 / high, high) if high > 30 else TwoSlopeNorm(1, max(1 - reach, 0), 1 + reach)
    image = maps.draw_image(ax, fields, local, norm, "RdBu_r")
    if maps.is_flat(local):
        maps.say_constant(ax, local)
    else:
        bar = maps.colour_bar(ax, image, "low risk  ·  high risk")
        if isinstance(norm, TwoSlopeNorm):
            # Each side of 1 takes half the bar, however far it reaches.
            bottom, top, locator = max(1 - reach, 0), 1 + reach, MaxNLocator(3, steps=[1, 2, 5, 10])
            below = [tick for tick in locator.tick_values(bottom, 1) if bottom <= tick < 1]
            above = [tick for tick in locator.tick_values(1, top) if 1 <= tick <= top]
            ticks = sorted({1, *(round(tick, 6) for tick in below + above)})
            bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
    # Around scattered villages the line at 1 would black out the map.
    is_speckled = (np.abs(np.diff(np.sign(local - 1))) == 2).sum() > 0.15 * np.isfinite(local).sum() > 150
    if "patches" in fields.attrs:
        maps.name_patches(ax, fields)
    elif low < 1 - _LEVEL and high > 1 + _LEVEL and min(local.shape) > 1 and not is_speckled:
        edges = maps.extent(fields)
        ax.contour(maps.clipped(local, norm), [1], extent=edges, origin="lower", colors=INK, linewidths=0.7)
    caption(ax, _LOCAL)


def _mixed_r0(fields: "xr.Dataset", ax: Axes) -> None:
    value = float(fields.attrs["r0"])
    _bars({"R0": value, "threshold": 1.0}, [RED if value > 1 else BLUE, "lightgrey"], "Well mixed", ax)


def _mixed_mode(fields: "xr.Dataset", ax: Axes) -> None:
    modes = _modes(fields)
    total = sum(map(float, modes.values())) or 1.0
    shares = {name: float(mode) / total for name, mode in modes.items()}
    colour = colours(list(shares), shares)
    _bars(shares, [colour[name] for name in shares], "Principal mode", ax)


def _bars(values: dict[str, float], colour: list[str], title: str, ax: Axes) -> None:
    bars = ax.barh(range(len(values)), list(values.values()), height=0.6, color=colour)
    ax.bar_label(bars, [f"{value:.5g}" for value in values.values()], padding=3, fontsize=8)
    ax.set_yticks(range(len(values)), map(plain, values))
    ax.set(xlim=(0, 1.2 * max(values.values()) or 1.0), ylim=(len(values) - 0.3, -0.7))
    caption(ax, title)
