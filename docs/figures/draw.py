"""Draw the pictures of some pages again, by running each page's own Python blocks.

Run `python docs/figures/draw.py [PAGE …]`. By default it draws those of the README, the
tutorial and the gallery. Other files that a page writes are discarded.
"""

import contextlib
import re
import runpy
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

FIGURES = Path(__file__).resolve().parent


def draw(page):
    """Run `page` in an empty folder, and keep the pictures that it saves."""
    text = page.read_text(encoding="utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    with TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("example.py").write_text("\n".join(blocks), encoding="utf-8")
        runpy.run_path("example.py", run_name="__main__")
        for picture in Path().glob("*.png"):
            shutil.copy(picture, FIGURES)


if __name__ == "__main__":
    pages = [FIGURES.parent / name for name in ("../README.md", "tutorial.md", "gallery.md")]
    for page in map(Path, sys.argv[1:] or pages):
        draw(page)
