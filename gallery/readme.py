"""The picture of the README, drawn by the code that stands under it."""

import contextlib
import re

from PIL import Image

from .common import DOCS

PICTURE = "risk.png"


def main() -> None:
    text = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    (code,) = (block for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL) if PICTURE in block)
    with contextlib.chdir(DOCS / "pictures"):
        exec(code, {})
        # A page needs a third of the resolution for print.
        Image.open(PICTURE).convert("RGB").reduce(3).save(PICTURE, optimize=True)
