"""The HTML report, also in a real browser; the files beside it; and results in words."""

import csv
import html
import json
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from models import scenario, sir, sis

import epifield as ef
from epifield.report.figures import style
from epifield.report.html import equations
from epifield.report.html.page import page
from epifield.report.html.slider import slider

HOSTILE = '</script></title><img src=x onerror="window.hacked=1"> $x$ {{ 7*7 }} <!--'

# Runs in the page, and leaves what it saw in the page's root element.
PROBE = """<script>
const seen = {problems: []};
addEventListener("error", (event) => seen.problems.push(event.message || event.target.outerHTML), true);
addEventListener("securitypolicyviolation", (event) => seen.problems.push(event.blockedURI));
addEventListener("load", async () => {
  const [time, play, clock] = ["time", "play", "clock"].map((id) => document.getElementById(id));
  const wait = (ms) => new Promise((done) => setTimeout(done, ms));
  const state = () => {
    const frame = [...document.querySelectorAll(".frame")].pop();
    const drawn = frame.getAttribute("src") || frame.getAttribute("d");
    return {clock: clock.textContent, button: play.textContent, drawn};
  };
  const drag = (value) => { time.value = value; time.dispatchEvent(new Event("input")); return state(); };
  seen.dragged = [2, 1, 0].map(drag).reverse();
  play.click(); await wait(1000); seen.playing = state();
  play.click(); await wait(3000); seen.paused = state();
  play.click(); await wait(3000); seen.ended = state();
  seen.titles = [document.title, document.querySelector("h1").textContent];
  seen.hacked = Boolean(window.hacked);
  seen.fetched = performance.getEntriesByType("resource").map((entry) => entry.name);
  seen.pictures = [...document.querySelectorAll("img.figure")].map((image) => image.naturalWidth);
  const fraction = document.querySelector("mfrac");
  seen.fraction = [...fraction.children].map((part) => part.getBoundingClientRect().top);
  seen.overflow = document.documentElement.scrollWidth - innerWidth;
  document.documentElement.dataset.seen = JSON.stringify(seen);
});
</script>"""


def in_browser(text, folder):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("Chromium is not on PATH")
    path = folder / "probed.html"
    path.write_text(text.replace("<title>", PROBE + "<title>", 1), encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update virtual-time-budget=20000 dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    words = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={folder / 'profile'}"]
    dom = subprocess.run(
        [*words, path.as_uri()], capture_output=True, encoding="utf-8", timeout=120, check=True
    )
    return json.loads(html.unescape(re.search('data-seen="([^"]*)"', dom.stdout)[1]))


def reading(line):
    """MathML as one line of text, with fractions and scripts spelled out."""

    def read(element):
        parts = [read(child) + (child.tail or "") for child in element]
        joints = {"mfrac": "[{}]/[{}]", "msup": "{}^[{}]", "msub": "{}_{}"}
        if element.tag in joints:
            return joints[element.tag].format(*parts)
        return (element.text or "") + "".join(parts)

    markup = "".join(line).replace("<wbr>", "").replace("&nbsp;", " ")
    return read(ElementTree.fromstring(f"<line>{markup}</line>"))


def typeset(formula):
    model = scenario(["I ->: I"], cells=4, parameters={"a": 1, "b": 2, "c": 3, "beta1": 4, "long_name": 5})
    return reading(equations.definitions(model.set({"parameters.q": formula}), "parameters")[-1])[2:]


@pytest.mark.parametrize("cells", [None, 12, [6, 5]])
def test_the_page_works_in_a_browser_and_keeps_text_as_text(tmp_path, cells):
    model = sis(beta=3.0, cells=cells) if cells else sir()
    run = ef.run(model.set({"title": HOSTILE, "time.save": [0, 1, 5]}))
    run.notes.append(HOSTILE)
    text = page(run)
    seen = in_browser(text, tmp_path)
    assert [state["clock"] for state in seen["dragged"]] == ["t = 0", "t = 1", "t = 5"]
    assert len({state["drawn"] for state in seen["dragged"]}) == 3
    assert seen["playing"] == seen["dragged"][1] | {"button": "Pause"}
    assert (seen["paused"], seen["ended"]) == (seen["dragged"][1], seen["dragged"][2])
    assert seen["titles"] == [HOSTILE, HOSTILE] and not seen["hacked"]
    assert seen["fetched"] == seen["problems"] == []
    assert not re.search(r"https?:|url\(|@import", text)
    assert len(seen["pictures"]) == 3 and min(seen["pictures"]) > 500
    assert seen["fraction"][0] < seen["fraction"][1] and seen["overflow"] <= 0


def test_run_writes_its_files_draws_each_figure_once_and_can_be_reproduced(command, tmp_path, monkeypatch):
    drawn, png = [], style.png
    monkeypatch.setattr(style, "png", lambda figure: drawn.append(figure) or png(figure))
    status, out, _ = command(
        "run", "jump-sis", "--set", "domain.cells=30", "--cumulative", "S -> I", "--json"
    )
    folder, answer = tmp_path / "jump-sis-results", json.loads(out)
    stems = ("r0", "equilibrium", "simulation")
    names = {stem + ending for stem in stems for ending in (".json", ".nc", ".png")}
    assert status == 0 and len(drawn) == 3
    assert {path.name for path in folder.iterdir()} == names | {"run.json", "report.html", "simulation.csv"}
    for stem in stems:
        with xr.open_dataset(folder / f"{stem}.nc") as stored:
            assert (stored.attrs["epifield_result"], stored.attrs["epifield_format"]) == (stem, 1)
    with open(folder / "simulation.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["I"]) for row in rows] == answer["simulation"]["totals"]["I"]
    assert float(rows[-1]["cumulative S -> I"]) > 0

    text = (folder / "report.html").read_text(encoding="utf-8")
    shown = float(re.search(r"R<sub>0</sub> = ([\d.]+)", text)[1])
    assert shown == pytest.approx(answer["r0"]["r0"], abs=answer["r0"]["error"] + 1e-7)
    assert f"epifield {ef.__version__}" in text
    source = html.unescape(re.search('<pre id="scenario">(.*?)</pre>', text, re.DOTALL)[1])
    (folder / "scenario.toml").write_text(source, encoding="utf-8")
    assert ef.r0(ef.load(folder / "scenario.toml")).value == pytest.approx(answer["r0"]["r0"])


@pytest.mark.filterwarnings("ignore:It <never> settles")
def test_a_run_without_an_equilibrium_says_so_and_leaves_no_older_one(tmp_path, monkeypatch):
    def fail(scenario):
        raise ef.ComputationError("It <never> settles.")

    (tmp_path / "equilibrium.json").write_text("{}")
    monkeypatch.setattr("epifield.jobs.main_job.equilibrium", fail)
    ef.run(sir(), out=tmp_path, overwrite=True)
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "No equilibrium was found." in text and "It &lt;never&gt; settles." in text
    assert not list(tmp_path.glob("equilibrium*"))


def test_a_map_is_written_by_region_and_as_geotiff(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    from epifield.jobs.export import SIMULATION, DatasetResult

    island = ef.load("invented-island").set({"domain.cell_size": 8, "time.end": 8})
    simulation = ef.simulate(island)
    SIMULATION.write(DatasetResult(island, simulation), tmp_path)
    with rasterio.open(tmp_path / "simulation.tif") as file:
        np.testing.assert_array_equal(file.read(3)[::-1], simulation["I"][-1])
    with open(tmp_path / "simulation-regions.csv", encoding="utf-8-sig") as file:
        last = [float(row["I"]) for row in csv.DictReader(file) if float(row["time"]) == 8]
    assert sum(last) == pytest.approx(float(simulation["totals"].sel(compartment="I")[-1]))
    assert slider(simulation).borders.count("M") > 1


def test_the_slider_stays_small_however_large_the_simulation():
    small = ef.simulate(sis(cells=[4, 4]))
    axis, times = np.linspace(0, 1, 300), np.arange(1000.0)
    waves = np.broadcast_to(2 + np.sin(9 * axis)[:, None] * axis, (1000, 300, 300))
    fields = dict.fromkeys("SI", (("time", "x", "y"), waves))
    coordinates = {"time": times, "x": axis, "y": axis, "compartment": ["S", "I"]}
    shown = slider(xr.Dataset(fields, coordinates, small.attrs))
    assert (shown.labels[0], shown.labels[-1], len(shown.labels)) == ("t = 0", "t = 999", 121)
    assert sum(len(frame) for view in shown.views for frame in view.frames) < 4e6


@pytest.mark.parametrize(
    ("law", "edge", "term"),
    [
        ("fick", "reflecting", "∇⋅(d_I∇I)"),
        ("fokker-planck", "reflecting", "Δ(d_II)"),
        ("levy", "reflecting", "−(−d_IΔ)^[0.6]I"),
        ("jump", "reflecting", "d_I∫_ΩJ(x−ξ)(I(ξ)−I(x))dξ"),
        ("jump", "absorbing", "d_I(J∗I−I)"),
    ],
)
def test_an_equation_has_its_movement_and_its_flows(law, edge, term):
    line = equations.equations(sis(law, edge=edge), 1)[1]
    assert reading(line) == f"[∂I]/[∂t]={term}+[βSI]/[S+I]−γI"


def test_outflows_change_every_sign_and_memory_is_caputo():
    model = scenario(["S -> I: -S + 2*I - (S - I)"], parameters={"alpha": 0.5})
    assert reading(equations.equations(model, 0)[0]) == "[dS]/[dt]=S−2I+(S−I)"
    assert reading(equations.equations(model.set({"model.time_order": "alpha"}), 0)[1]).startswith("DtαCI=−S")


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("a - (b - c)", "a−(b−c)"),
        ("(a + b)*c*2", "(a+b)c⋅2"),
        ("a*-b", "a(−b)"),
        ("(-a)^2 - a^b^c", "(−a)^[2]−a^[b^[c]]"),
        ("(a^b)^c", "(a^[b])^[c]"),
        ("(a/b)^2", "([a]/[b])^[2]"),
        ("2*(1/3)", "2⋅[1]/[3]"),
        ("beta1*long_name", "β_1⋅long_name"),
        ("2.5e-7^a", "(2.5×10^[−7])^[a]"),
        ("where(x > 1 or not a <= b, 1, 0)", "{1if x>1∨¬(a≤b)0otherwise}"),
        ("integral(a + x)*abs(b)", "∫_Ω(a+x)dx|b|"),
    ],
)
def test_formulas_keep_their_meaning(formula, expected):
    assert typeset(formula) == expected


@pytest.mark.parametrize(
    "formula",
    ["+".join("a" * 5000), "/".join("a" * 5000), "(a<" * 45 + "b" + "<c)" * 45],
    ids=["sum", "quotient", "comparisons"],
)
def test_a_formula_too_long_to_typeset_stands_as_written(formula):
    assert typeset(formula) == f"({formula})"


def test_definitions_are_not_written_out():
    doubling = {"p0": "I"} | {f"p{n}": f"p{n - 1} + p{n - 1}" for n in range(1, 41)}
    model = scenario(["I -> S: p40"], cells=3, parameters=doubling | {"given": np.ones(3)})
    assert reading(equations.equations(model, 1)[0]) == "[∂S]/[∂t]=p_40"
    lines = [reading(line) for line in equations.definitions(model, "parameters")]
    assert lines[-2:] == ["p_40=p_39+p_39", "given is given as an array"]


def test_a_notebook_shows_the_summary_as_text_and_the_figure():
    shown = ef.run(sir().set(title=HOSTILE))._repr_html_()
    assert html.escape(HOSTILE) in shown and "R0 = 3\n" in shown
    assert re.findall(r"<(\w+)", shown) == ["pre", "img"]


def test_words_leave_out_round_off():
    assert repr(ef.r0(sir(beta=0.0))).startswith("R0 = 0\n")
    assert "bounds agree" in repr(ef.r0(sis(beta=2.0)))
    assert "disease-free state: 0\n" in repr(ef.r0(sis(beta=1.0))) + "\n"
    steady = ef.equilibrium(sir())
    steady.eigenvalues = np.array([-1e-13, 2e-14, -0.25 + 1j, -0.25 - 1j])
    assert "Leading eigenvalues: 0, -0.25 ± 1i." in repr(steady)
