"""The manual's code runs, page by page and in order, and its links lead somewhere."""

import re
import shlex
import tomllib
import warnings
from pathlib import Path

import pytest

import epifield as ef

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# These need files, servers or minutes that a test does not have.
NOT_RUN = ("examples/", "--scheduler")
# The wrong kernel is ranked on purpose, and the early forecasts come before the closure.
WARNINGS = {
    "fitting.md": "gaussian: The residuals run on",
    "forecasts.md": "Near the estimate the counts do not depend on '(closure|remaining)'",
}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@each_page
def test_the_code_runs(page, command):
    if page.name in WARNINGS:
        warnings.filterwarnings("ignore", WARNINGS[page.name], ef.EpifieldWarning)
    text, space = page.read_text(encoding="utf-8"), {}
    for block in re.finditer(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        language, code = block.groups()
        if language == "python":
            exec(compile(code, str(page), "exec"), space)
        elif language == "toml" and "compartments" in tomllib.loads(code).get("model", {}):
            names = re.findall(r"`([\w-]+\.toml)`", text[: block.start()])
            path = Path(names[-1] if names else "model.toml")
            path.write_text(code, encoding="utf-8")
            assert ef.load(path).to_dict() == tomllib.loads(code)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("epifield ") and not any(part in line for part in NOT_RUN):
                    status, _, errors = command(*shlex.split(line, comments=True)[1:])
                    assert status == 0, f"{line}\n{errors}"


@each_page
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_documented():
    text = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    assert [name for name in ef.__all__ if not re.search(rf"(`|ef\.){name}\b", text)] == []
    assert all(getattr(ef, name) for name in ef.__all__)
