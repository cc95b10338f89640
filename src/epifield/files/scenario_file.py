"""Reading scenario files, and finding the bundled examples."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, at, suggestion
from ..model.scenario import Scenario
from .tabular.spelling import marked_encoding

EXAMPLES = Path(__file__).parent.parent / "examples"


def examples() -> dict[str, str]:
    """The names of the bundled examples, each with its title: `examples()["jump-sis"]`."""
    return {path.stem: _read_toml(path)["title"] for path in sorted(EXAMPLES.glob("*.toml"))}


def load(source: str | os.PathLike[str]) -> Scenario:
    """Read the scenario file at `source`, or the bundled example of that name: `load("jump-sis")`."""
    return load_with(source, {})


def load_with(source: str | os.PathLike[str], settings: Mapping[str, Any]) -> Scenario:
    """The file is checked only once it has its settings, which may supply what it leaves out."""
    path = locate(source)
    with at(str(source)):
        return Scenario._with_settings(_read_toml(path), settings, str(source), path.resolve().parent)


def locate(source: str | os.PathLike[str]) -> Path:
    for path in (Path(source), EXAMPLES / f"{source}.toml", Path(f"{source}.toml")):
        if os.path.isfile(path):
            return path
    nearby = [str(path) for path in Path(source).parent.glob("*.toml")]
    raise InputError(
        "there is no such scenario file or bundled example",
        f"{suggestion(str(source), [*nearby, *examples()])} 'epifield examples' lists the bundled ones.",
        str(source),
    )


def read_setting(text: str) -> tuple[str, Any]:
    """NAME=VALUE from the command line. VALUE is TOML if it can be, and else text."""
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise InputError(f"'{text}' is not a setting", "Write NAME=VALUE, as in beta=0.4.")
    return name.strip(), read_value(value)


def read_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip()


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        text = _decode(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n")
    except OSError as error:
        raise InputError(f"the file cannot be read: {error.strerror}", "Check its permissions.") from None
    try:
        # Text copied from a web page or a PDF is often indented with no-break spaces.
        return tomllib.loads(text.replace("\u00a0", " "))
    except (ValueError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        raise InputError(
            f"this is not valid TOML: {error}\n    {line[:200]}".rstrip(), _hint(line, str(error))
        ) from None


def _decode(content: bytes) -> str:
    if marked := marked_encoding(content):
        encoding = marked
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} is not in the encoding UTF-8 or UTF-16", "Save the file as UTF-8."
        ) from None


def _hint(line: str, message: str) -> str:
    if re.search("[“”„‘’]", line):
        return 'Replace the curly quotes by straight ones: ".'
    if line.startswith("```"):
        return "Remove the lines of backticks around the scenario."
    if "overwrite" in message or "twice" in message:
        return "Each key and each [table] may stand only once."
    if "\\" in line:
        return "Write paths with /, and formulas without LaTeX."
    if not line.partition("=")[0].isascii():
        return 'Put a name with Greek letters in quotes: "β" = 0.3.'
    if re.search(r"=\s*-?\d+,\d+\s*$", line):
        return "Write decimals with a point: 0.5."
    return 'Put formulas and words in quotes, as in beta = "1 + x", and commas between the items of a list.'
