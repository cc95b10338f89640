"""Figures and animations: what they draw, on every kind of domain."""

import subprocess
import sys
import tracemalloc
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import LogNorm
from models import scenario, sir, sis
from PIL import Image, ImageSequence

import epifield as ef
from epifield.report.figures import maps, style
from epifield.report.figures.style import render

pytestmark = pytest.mark.filterwarnings("error:.*layout:UserWarning")

MIXED_RISK = "0.9 + 0.6*cos(pi*x)"


def panels(figure):
    return {ax.get_title(): ax for ax in figure.axes}


def images(figure):
    return [ax.images[0].get_array().filled(np.nan) for ax in figure.axes if ax.images]


def svg_text(figure):
    """Matplotlib writes each text in a comment before its outline."""
    return render(figure, "svg").decode()


def test_the_risk_figure_shows_the_local_number_and_both_kinds_of_site():
    result = ef.r0(sis(beta=MIXED_RISK))
    shown = panels(result.plot())
    local = shown["Local reproduction number"]
    x, y = local.lines[0].get_data()
    assert y == pytest.approx(0.9 + 0.6 * np.cos(np.pi * x))
    assert [text.get_text() for text in local.get_legend().texts] == ["high risk", "low risk", "R0"]
    assert shown["Each cell's share of R0 (%)"].lines[0].get_ydata().sum() == pytest.approx(100)
    assert shown["Principal mode"].lines[0].get_ydata().max() == pytest.approx(1)


def test_a_seasonal_r0_has_only_its_mode():
    seasonal = sis(beta="(1.6 + x)*(1 + 0.5*cos(2*pi*t))", cells=6, settings={"model.period": 1})
    assert list(panels(ef.r0(seasonal).plot())) == ["Principal mode"]


def test_an_image_has_x_across_and_is_blank_outside_the_mask():
    shaped = sis(beta="1 + x + 10*y", cells=[8, 5], settings={"domain.inside": "x + y < 1.5"})
    figure = ef.plot(ef.r0(shaped).fields)
    x, y = np.meshgrid((np.arange(8) + 0.5) / 8, (np.arange(5) + 0.5) / 5)
    np.testing.assert_allclose(images(figure)[0], np.where(x + y < 1.5, 1 + x + 10 * y, np.nan))
    assert figure.axes[0].images[0].origin == "lower"
    assert figure.axes[0].images[0].get_extent() == pytest.approx([0, 1, 0, 1])


def test_the_slice_of_a_cube_goes_through_the_seed():
    cube = sis(cells=[4, 4, 5], settings={"initial.I": "where(z < 0.2, 0.1*x, 0)"})
    simulation = ef.simulate(cube)
    figure = ef.plot(simulation)
    assert "slice at z = 0.1" in figure.get_suptitle()
    np.testing.assert_allclose(images(figure)[-1], simulation["I"].isel(time=-1, z=0).T)


def test_a_map_has_borders_and_a_logarithmic_scale_for_its_towns():
    pytest.importorskip("shapely")
    simulation = ef.simulate(ef.load("invented-island").set({"domain.cell_size": 4, "time.end": 8}))
    ax = next(ax for ax in ef.plot(simulation.isel(time=1)).axes if ax.images)
    assert isinstance(ax.images[0].norm, LogNorm)
    assert np.nanmax(ax.lines[0].get_xdata()) == pytest.approx(
        float(simulation["borders"][:, 0].max()), abs=0.2
    )
    assert (np.isnan(images(ax.figure)[0]) == np.isnan(simulation["S"][1].values)).all()


@pytest.mark.filterwarnings("ignore:The grid does not resolve a narrow")
@pytest.mark.parametrize("cells", [None, 1, 12, [6, 1], [4, 3, 3]])
def test_a_run_is_drawn_on_every_domain(cells):
    run = ef.run(sis(beta=2.0, cells=cells) if cells else sir(beta=0.2))
    figure = run.plot()
    assert panels(figure)["Totals"].lines[1].get_ydata() == pytest.approx(run.simulation["totals"][:, 1])
    assert "R0 = 2" in figure.get_suptitle()
    assert render(figure, "png", dpi=30).startswith(b"\x89PNG")


def test_round_off_does_not_fill_an_axis():
    fields = ef.equilibrium(sis(beta=0.5, settings={"initial.S": 3, "initial.I": 0})).fields
    fields["S"] = fields["S"] + 1e-13 * np.sin(50 * fields["x"])
    shown = panels(ef.plot(fields))
    assert shown["S"].get_ylim()[0] <= 0 and shown["S"].get_ylim()[1] > 4
    assert shown["I"].get_ylim()[0] < 0 < shown["I"].get_ylim()[1]
    flat = ef.equilibrium(sis(beta=0.5, cells=[4, 4], settings={"initial.S": 3, "initial.I": 0})).plot()
    assert [ax.texts[0].get_text() for ax in flat.axes] == ["3 everywhere", "0 everywhere"]


@pytest.mark.parametrize("count", [1, 12, 14])
def test_each_of_up_to_twelve_compartments_has_its_own_colour_and_panel(count):
    names = [f"C{number}" for number in range(count)]
    flows = [f"{name} ->: {name}" for name in names]
    many = scenario(flows, " ".join(names), names[-1], cells=5, initial={"C0": "x"}, time={"save": [0, 1]})
    figure = ef.plot(ef.simulate(many))
    assert len({line.get_color() for line in figure.axes[0].lines}) == min(count, 12)
    assert sum(title.startswith("Density") for title in panels(figure)) == min(count, 12)
    assert f"Density of {names[-1]}" in panels(figure)
    assert ("12 of 14 compartments" in figure.get_suptitle()) == (count == 14)


def test_many_times_make_a_picture_of_space_and_time_with_dates():
    simulation = ef.simulate(sis(settings={"time.end": 90, "time.every": 3, "time.start": "2021-03-01"}))
    figure = ef.plot(simulation)
    np.testing.assert_allclose(panels(figure)["Density of I"].collections[0].get_array(), simulation["I"])
    assert "Apr" in svg_text(figure)


def test_an_unfinished_run_is_drawn_as_far_as_it_got():
    simulation = ef.simulate(sis())
    figure = ef.plot(simulation.where(simulation["time"] < 3))
    assert list(figure.axes[0].lines[0].get_xdata()) == [0, 1]
    assert "unfinished: 2 of 3" in figure.get_suptitle()
    with pytest.raises(ef.InputError, match="no saved time"):
        ef.plot(simulation.where(simulation["time"] < 0))


def test_a_stored_simulation_is_not_read_whole(tmp_path):
    decay = scenario(["I -> S: I"], cells=[80, 80], initial={"I": "x"}, time={"end": 1, "every": 0.0025})
    ef.simulate(decay, out=tmp_path).close()
    with xr.open_dataset(tmp_path / "simulation.nc") as stored:
        tracemalloc.start()
        figure = ef.plot(stored)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 0.6 * stored["I"].nbytes
        np.testing.assert_allclose(images(figure)[-1], stored["I"][-1].T)


def test_averaging_a_large_field_down_keeps_its_mean_and_its_mask():
    values = np.random.default_rng(1).random((40, 20))
    values[:10] = np.nan
    small = maps.raster(xr.DataArray(values, dims=("x", "y")), 4)
    assert np.isnan(small[:, 0]).all()
    assert small[:, 1:].mean() == pytest.approx(np.nanmean(values))


def test_threshold_and_sensitivity_figures_show_their_numbers():
    crossing = ef.threshold(sir(), "beta", (0.01, 2))
    assert crossing.plot().axes[0].lines[-1].get_xydata() == pytest.approx(np.array([[0.1, 1]]))
    ax = ef.sensitivity(sir()).plot().axes[0]
    bars = {
        name.get_text(): bar.get_width() for name, bar in zip(ax.get_yticklabels(), ax.patches, strict=True)
    }
    assert bars == pytest.approx({"beta": 1, "gamma": -1})


def test_titles_and_names_are_never_mathematics():
    odd = scenario(
        ["_S -> I: 2*_S*I", "I -> _S: I"], "_S I", initial={"_S": 1, "I": 0.1}, time={"save": [0, 1]}
    ).set(title="$x$ costs $\\oops{$ <b>\x07")
    figure = ef.plot(ef.simulate(odd))
    ElementTree.fromstring(svg_text(figure))
    assert "Oblique" not in svg_text(figure)
    assert [text.get_text() for text in figure.axes[0].get_legend().texts] == ["_S", "I"]


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.SVG", b"<?xml"), ("a.pdf", b"%PDF")])
def test_a_figure_is_saved_in_the_format_of_its_name(tmp_path, name, start):
    ef.r0(sir()).plot(tmp_path / name)
    content = (tmp_path / name).read_bytes()
    assert content.startswith(start) and b"/Type3" not in content
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_bad_requests_are_refused(tmp_path):
    result, simulation = ef.r0(sir()), ef.simulate(sir())
    (tmp_path / "folder.png").mkdir()
    for message, request in {
        r"\.png or \.svg": lambda: result.plot(tmp_path / "a.docx"),
        "no folder": lambda: result.plot(tmp_path / "missing" / "a.png"),
        "cannot write": lambda: result.plot(tmp_path / "folder.png"),
        "not a result": lambda: ef.plot(simulation["I"]),
        "later release": lambda: ef.plot(simulation.assign_attrs(epifield_format=99)),
        r"Use \.gif": lambda: ef.animate(simulation, tmp_path / "a.mp4"),
        "only a simulation": lambda: ef.animate(result, tmp_path / "a.gif"),
    }.items():
        with pytest.raises(ef.InputError, match=message):
            request()


def test_plotting_leaves_matplotlib_as_it_was_and_still_shows_in_a_notebook():
    code = (
        "import sys, matplotlib, epifield as ef\n"
        "before = dict(dict.items(matplotlib.rcParams))\n"
        "assert ef.r0(ef.load('memory-si-mixed')).plot()._repr_png_()[1:4] == b'PNG'\n"
        "assert before == dict(dict.items(matplotlib.rcParams)) and 'matplotlib.pyplot' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("cells", [None, 10, [6, 6]])
def test_an_animation_has_a_different_picture_for_each_saved_time(tmp_path, cells):
    simulation = ef.simulate(sis(beta=3.0, cells=cells) if cells else sir())
    with Image.open(ef.animate(simulation, tmp_path / "a.gif")) as gif:
        # Without the title, where the time changes in any case.
        frames = [
            np.asarray(frame.convert("RGB"))[gif.height // 5 :] for frame in ImageSequence.Iterator(gif)
        ]
    assert len({frame.tobytes() for frame in frames}) == 3
    assert frames[0][-1, 0].tolist() == [255, 255, 255]


@pytest.mark.parametrize(("top", "power"), [(5e7, "10^{7}"), (5e-7, "10^{-7}"), (5.0, None)])
def test_an_axis_names_the_power_of_ten_that_its_labels_leave_out(top, power):
    ax = style.styled(style.new_figure(3, 2).add_subplot())
    ax.set_ylim(0, top)
    style.png(ax.figure)
    shown = ax.yaxis.get_offset_text().get_text()
    assert ax.get_yticklabels()[-1].get_text() == "5" and (power in shown if power else not shown)
