"""Every picture in the docs can be redrawn."""

import ast
import re
from pathlib import Path

import pytest

from gallery import __main__ as gallery
from gallery import readme

ROOT = Path(__file__).parent.parent


def saved_names(script):
    """A pattern for the name in each call of `save`. A field of an f-string stands for one word."""
    tree = ast.parse((ROOT / "gallery" / f"{script}.py").read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "save":
            parts = getattr(node.args[1], "values", [node.args[1]])
            yield "".join(re.escape(p.value) if isinstance(p, ast.Constant) else r"\w+" for p in parts)


def test_every_picture_is_named_by_a_script():
    names = [rf"{name}\.png" for script in gallery.SCRIPTS for name in saved_names(script)]
    named = re.compile("|".join([*names, re.escape(readme.PICTURE)]))
    pictures = [path.name for path in (ROOT / "docs").glob("**/pictures/*")]
    assert len(pictures) > 30
    assert [name for name in pictures if not named.fullmatch(name)] == []


@pytest.mark.parametrize(
    ("script", "folder"), [("italy", "italy_covid_2020"), ("ebola", "ebola_west_africa")]
)
def test_a_script_says_which_public_data_it_lacks(script, folder, monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("EPIFIELD_DATA", str(tmp_path))
    monkeypatch.setattr("sys.argv", ["gallery", script])
    gallery.main()
    assert re.search(f"{script}: not redrawn.*EPIFIELD_DATA.*{folder}", capsys.readouterr().out)
