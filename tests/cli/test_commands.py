import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import epifield as ef
from epifield.files.scenario_file import EXAMPLES

SIS = (EXAMPLES / "jump-sis.toml").read_text(encoding="utf-8")


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.mark.parametrize(
    ("old", "new", "entry", "cause", "remedy"),
    [
        ("gamma*I", "gama*I", "[model] flows", "unknown name 'gama'", "Did you mean 'gamma'?"),
        ("I -> S", "I -> Z", "[model] flows", "unknown compartment 'Z'", "Choose from: S, I"),
        ("I -> S:", "I -> S", "[model] flows", "no colon", "S -> I: beta"),
        ("cells =", "cels =", "[domain]", "unknown key 'cels'", "Did you mean 'cells'?"),
        ("[movement]", "[movment]", "model.toml", "unknown key 'movment'", "Did you mean 'movement'?"),
        ('law = "jump"', 'law = "jumps"', "[movement] S", "unknown law", "Did you mean 'jump'?"),
        ('law = "jump"', 'law = "levy"', "[movement] S", "'power' is missing", "Add power"),
        ('kernel = "J"', 'kernel = "K"', "[movement] S", "unknown kernel 'K'", "Choose from: J"),
        ('"gaussian"', '"power"', "[kernels] J", "'tail' is missing", "Add tail"),
        ('shape = "gaussian"', 'profile = "1/(1 + r)"', "[kernels] J", "infinite mass", "fall faster"),
        ('shape = "gaussian"', 'profile = "1 - r"', "[kernels] J", "the profile is -", "where(r < 1"),
        (
            "gamma = 1.2",
            'gamma = "a"\na = "2*gamma"',
            "[parameters]",
            "circular",
            "Give one of them a number",
        ),
        ("reach = 0.3", 'reach = "mean(J(1))"', "[kernels] J", "circular", "without J"),
        ("reach = 0.3", "reach = -1", "[kernels] J.scale", "out of range", "at least 0"),
        ("d_I = 0.5", "d_I = -0.5", "[movement] I.rate", "negative (-0.5)", "0 or more"),
        ("d_I = 0.5", 'd_I = "I"', "[movement] I.rate", "cannot depend on a compartment", "Use parameters"),
        ("\nS = 1\n", '\nS = "x"\n', "[initial] S", "negative (-0.9975) at x = -0.9975", "0 or more"),
        ("gamma = 1.2", 'gamma = "sqrt(x)"', "[parameters] gamma", "NaN (not a number) at x =", "guard it"),
        ("gamma = 1.2", 'gamma = "where(log(x) > 0, 1, 2)"', "[parameters] gamma", "NaN", "guard it"),
        ("gamma = 1.2", "gamma = nan", "[parameters] gamma", "not a finite number", "Give a finite"),
        ("gamma = 1.2", "gamma = -1.2", "[model] flows", "negative", "Check the signs"),
        ("gamma*I", "I*log(x)", "[model] flows", "NaN", "guard it"),
        ("gamma*I", "I/(S - 1)", "[model] flows", "infinite", "division by 0"),
        (
            "gamma = 1.2",
            "gamma = \"open('f').read()\"",
            "[parameters] gamma",
            "unexpected",
            "not Python code",
        ),
        ("gamma = 1.2", "gamma = 1 + x", "model.toml", "not valid TOML", "in quotes"),
        ("gamma = 1.2", "γ = 1.2", "model.toml", "not valid TOML", "Greek letters in quotes"),
        ("gamma = 1.2", "gamma = 1.2\nS = 3", "[parameters] S", "defined twice", "[initial]"),
        ("gamma = 1.2", "gamma = 1.2\nt = 3", "[parameters] t", "already has a meaning", "Rename"),
        ("x = [-1, 1]", "x = [1, -1]", "[domain] x", "out of range", "above 1"),
        ("cells = 400", "cells = 2.5", "[domain] cells", "not a whole number", "whole number"),
        ("cells = 400", "cells = 1e12", "[domain] cells", "the limit is 50,000,000", "would fit"),
        ("cells = 400", 'cells = 4\ninside = "x > 5"', "[domain] inside", "keeps no cell", "Loosen"),
        ("save = [0, 5, 20]", "save = [5, 1]", "[time] save", "do not rise", "in order"),
        ("save = [0, 5, 20]", "end = 1\nevery = 1e-12", "[time] every", "the limit is", "would fit"),
        ("[time]", '[measures]\nm = "I/S"\n[time]', "[measures] m", "one number", "integral()"),
        ("[time]", '[measures]\nm = "beta"\n[time]', "[measures] m", "one number", "integral()"),
        ("title =", "format = 2\ntitle =", "model.toml", "format 2", "Upgrade"),
    ],
)
def test_bad_input_names_the_file_the_entry_the_cause_and_the_remedy(command, old, new, entry, cause, remedy):
    assert old in SIS
    Path("model.toml").write_text(SIS.replace(old, new), encoding="utf-8")
    status, out, err = command("run", "model.toml", "--json")
    assert (status, out) == (2, "")
    assert all(part in err for part in ("model.toml", entry, cause, remedy)), err
    assert os.listdir() == ["model.toml"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("r0 jump-sys", "Did you mean 'jump-sis'?"),
        ("r00 jump-sis", "Did you mean 'r0'?"),
        ("r0 jump-sis --set betta=2", "Did you mean 'beta'?"),
        ("r0 jump-sis --set cells=20", "domain.cells"),
        ("r0 jump-sis --set beta", "NAME=VALUE"),
        ("r0 jump-sis --set title.x=1", "not a table"),
        ("r0 jump-sis --set movement.I.rte=1", "Did you mean 'rate'?"),
        ("r0 jump-sis --tol 0", "tolerance"),
        ("r0 jump-sis --tolerance 1", "--help"),
        ("simulate jump-sis --resume", "nothing to resume"),
        ("threshold jump-sis --vary d_I --between 1 1", "two different numbers"),
        ("threshold jump-sis --vary d_I --between -1e-3 1", "negative"),
        ("sensitivity jump-sis --vary d_J", "Did you mean"),
        ("new mine", "epifield new sir my-model.toml"),
    ],
)
def test_bad_commands(command, words, message):
    status, out, err = command(*words.split())
    assert (status, out) == (2, "")
    assert message in err


def test_a_failed_computation_has_status_1(command):
    status, out, err = command("simulate", "sir", "--set", 'model.flows=["-> I: I^2"]', "--json")
    assert (status, out) == (1, "")
    assert "blows up" in err


def test_settings(command):
    settings = [
        "beta=level*(1 + 0*x)",
        "level=3",
        "movement.I.law=levy",
        "movement.I.power=0.5",
        "domain.cells=30",
    ]
    status, out, _ = command("r0", "jump-sis", "--json", *(word for s in settings for word in ("--set", s)))
    assert (status, strict(out)["r0"], strict(out)["cells"]) == (0, pytest.approx(2.5), 30)
    assert os.listdir() == []


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_scenario_files_as_editors_save_them(tmp_path, encoding, newline):
    text = SIS.replace("SIS with", "SIS à la Lévy with")
    (tmp_path / "model.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    loaded = ef.load(tmp_path / "model.toml")
    assert loaded.to_dict() == ef.load("jump-sis").set(title=loaded.title).to_dict()
    assert "à la Lévy" in loaded.title


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    (tmp_path / "model.toml").write_bytes(SIS.replace("SIS with", "Lévy").encode("cp1252"))
    with pytest.raises(ef.InputError, match=r"line 7 .*\s+Save the file as UTF-8"):
        ef.load(tmp_path / "model.toml")


def test_examples_are_listed_once_each_under_their_topics(command, monkeypatch, tmp_path):
    for name, topic in {"a": "", "b": "Waves", "c": "To start from", "d": "Waves"}.items():
        (tmp_path / f"{name}.toml").write_text(f'title = "{name * 2}"\n' + f"# Topic: {topic}" * bool(topic))
    for module in ("cli.examples", "files.scenario_file"):
        monkeypatch.setattr(f"epifield.{module}.EXAMPLES", tmp_path)
    assert (
        command("examples")[1]
        == "To start from\n  c  cc\n\nWaves\n  b  bb\n  d  dd\n\nOther models\n  a  aa\n"
    )
    assert strict(command("examples", "--json")[1]) == {"examples": {name: name * 2 for name in "abcd"}}


@pytest.mark.parametrize("name", ef.examples())
def test_each_example_can_be_copied_and_gives_an_r0(command, name):
    assert name in command("examples")[1]
    assert command("new", name, "--out", "copy")[0] == 0
    assert Path(f"copy/{name}.toml").read_text(encoding="utf-8").startswith("#")
    status, out, _ = command("r0", f"copy/{name}.toml", "--json")
    low, high = strict(out)["bounds"]
    assert status == 0 and low <= strict(out)["r0"] <= high
    Path(f"copy/{name}.toml").write_text("mine")
    assert command("new", name, "--out", "copy")[0] == 2
    assert Path(f"copy/{name}.toml").read_text() == "mine"


@pytest.mark.filterwarnings("ignore:The measure odd is not a finite number")
def test_run_writes_beside_earlier_results_never_over_them(command):
    words = "run", "jump-sis", "--set", "domain.cells=40", "--set", "measures.odd=1/sup(0*I)", "--json"
    status, out, err = command(*words)
    result = strict(out)
    assert status == 0 and "odd is not a finite number" in err
    assert result["r0"]["error"] > 0 and result["equilibrium"]["measures"] == {"odd": None}
    assert result["simulation"]["times"] == [0, 5, 20]
    assert {"report.html", "simulation.nc", "equilibrium.nc", "r0.png"} <= set(os.listdir("jump-sis-results"))
    before = {path: path.stat().st_mtime_ns for path in Path("jump-sis-results").iterdir()}
    status, _, err = command(*words, "--out", "jump-sis-results")
    assert status == 2 and "--overwrite" in err
    assert strict(command(*words)[1])["folder"] == "jump-sis-results-2"
    assert before == {path: path.stat().st_mtime_ns for path in Path("jump-sis-results").iterdir()}


@pytest.mark.filterwarnings("ignore:No steady state was found")
def test_run_goes_on_where_there_is_no_equilibrium_and_no_times(command):
    Path("model.toml").write_text(
        '[model]\ncompartments = ["S", "I", "D"]\ninfected = ["I"]\n'
        'flows = ["-> S: 1", "S -> I: 3*S*I", "S ->: S", "I -> D: I", "D ->: D/(1 + D)/2"]\n'
        "[initial]\nS = 1\nI = 0.1\n"
    )
    status, out, err = command("run", "model.toml", "--json")
    assert status == 1 and "D keeps changing" in err
    assert strict(out)["equilibrium"] is None and strict(out)["simulation"]["times"][-1] == 5


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)


def test_run_prints_each_answer_before_it_seeks_the_next(command, monkeypatch, capsys):
    printed = []

    def stop(*scenario, **options):
        printed.append(capsys.readouterr().out)
        raise KeyboardInterrupt

    for later in ("equilibrium", "simulate"):
        monkeypatch.setattr(f"epifield.jobs.main_job.{later}", stop)
        assert command("run", "jump-sis", "--set", "domain.cells=40")[0] == 130
    assert command("run", "jump-sis", "--json")[0] == 130
    assert "R0 = " in printed[0] and "Totals" in printed[0] and "equilibrium" not in printed[0]
    assert "due to the grid" in printed[1] and "Totals" not in printed[1]
    assert printed[2] == ""


def test_the_command_with_its_second_process_gives_what_the_library_does(tmp_path):
    words = [sys.executable, "-m", "epifield", "run", "jump-sis", "--set", "domain.cells=40"]
    settings = os.environ | {"EPIFIELD_THREADS": "2", "PYTHONIOENCODING": "utf-8"}
    done = subprocess.run([*words, "--out", tmp_path / "a"], capture_output=True, check=True, env=settings)
    run = ef.run(ef.load("jump-sis").set({"domain.cells": 40}), out=tmp_path / "b")
    assert done.stdout.decode().splitlines()[:-1] == str(run).splitlines()[:-1] and not done.stderr
    for name in ("r0.json", "equilibrium.json", "simulation.json", "report.html"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()


def test_the_package_and_its_list_of_commands_load_no_analysis():
    done = python("import sys, epifield.cli.main; print(*sys.modules)")
    loaded = set(done.stdout.split())
    assert "epifield.cli.commands" in loaded
    assert not {"scipy", "epifield.system", "epifield.threads", "zipfile"} & loaded


def test_r0_loads_nothing_slow():
    done = python(
        "import sys; from epifield.cli.main import main; main(['r0', 'jump-sis']); print(*sys.modules)"
    )
    assert "R0 = 1.28411" in done.stdout
    assert not {"numba", "xarray", "pandas", "matplotlib", "pyamg", "scipy.optimize"} & set(
        done.stdout.split()
    )


@pytest.mark.parametrize(
    ("missing", "words", "extra"),
    [
        ("shapely", "r0 invented-island", "maps"),
        ("pyproj", "r0 invented-island", "maps"),
        ("distributed", "sweep jump-sis --vary d_I=1,2 --scheduler tcp://127.0.0.1:1", "cluster"),
    ],
)
def test_a_missing_extra_is_named(missing, words, extra):
    done = python(
        f"import sys; sys.modules['{missing}'] = None; from epifield.cli.main import main; "
        f"sys.exit(main({words.split()}))"
    )
    assert done.returncode == 2 and f'pip install ".[{extra}]"' in done.stderr


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_progress_shows_on_a_terminal_and_not_in_a_pipe():
    code = "import epifield as ef, epifield.progress as p; p._DELAY = 0; ef.simulate(ef.load('jump-sis'))"
    assert python(code).stderr == ""
    ours, theirs = os.openpty()
    with subprocess.Popen(
        [sys.executable, "-c", code], stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as child:
        child.wait()
        assert b"Simulating" in os.read(ours, 10_000)
    os.close(ours)
    os.close(theirs)
