"""MkDocs hooks: pages made from the README, the notebooks and the docstrings, and formulas.

The sources link to each other by their places in the repository, so that they read well there too.
Formulas become MathML, which a browser shows without a script or a network.
"""

import base64
import html
import json
import posixpath
import re
from pathlib import Path

import reference
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"), key=lambda path: int(path.name.split("-")[0]))
OUTSIDE = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
} | {f"notebooks/{path.name}": f"notebooks/{path.stem}.md" for path in NOTEBOOKS}
_LINK = re.compile(r"(```.*?```|`[^`\n]*`)|(?<=\]\()(?!https?:|#)([^)#\s]+)", re.DOTALL)
_BAR = re.compile(r'<mo(?: stretchy="false")?>(&#x0007C;|&#x0002F;)</mo>')  # of a ket, or a slash
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_config(config):
    """Fill in the navigation of the notebooks and of the reference."""
    tabs = {title: entries for tab in config.nav for title, entries in tab.items()}
    tabs["Notebooks"][:] = [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]
    tabs["Reference"][:] = ["reference/index.md"] + [
        {title: [{name: reference.place(name, path)} for name, (_, path) in names.items()]}
        for title, names in reference.sections().items()
    ]


def on_files(files, config):
    """Add the generated pages, and turn links within the repository into links within the site."""

    def add(place, content):
        if place not in files.src_uris:
            files.append(File.generated(config, place, content=content))

    def relinked(text, source, place):
        def link(match):
            if match[1]:
                return match[1]
            target = posixpath.normpath(posixpath.join(posixpath.dirname(source), match[2]))
            if target in OUTSIDE or target.startswith("docs/"):
                found = OUTSIDE.get(target, target.removeprefix("docs/"))
            else:  # a script or the licence, which a browser should show and not download
                text = html.escape((ROOT / target).read_text(encoding="utf-8"))
                add(found := f"source/{target}.html", f'<meta charset="utf-8"><pre>{text}</pre>')
            return posixpath.relpath(found, posixpath.dirname(place) or ".")

        return _LINK.sub(link, text)

    for file in files.documentation_pages():
        file.content_string = relinked(file.content_string, f"docs/{file.src_uri}", file.src_uri)
    for source, place in OUTSIDE.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        if source.endswith(".ipynb"):
            text = "\n\n".join(_notebook_blocks(source, text, add))
        add(place, relinked(text, source, place))
        if source.endswith(".ipynb"):
            add(source, (ROOT / source).read_bytes())
    for place, text in reference.pages():
        add(place, text)


def _notebook_blocks(source, text, add):
    """Yield a notebook's cells and their stored outputs as Markdown."""
    for number, cell in enumerate(json.loads(text)["cells"]):
        content = "".join(cell["source"])
        yield content if cell["cell_type"] == "markdown" else f"```python\n{content}\n```"
        for count, output in enumerate(cell.get("outputs", [])):
            data = output.get("data") or {"text/plain": output.get("text", "")}
            if "image/png" in data:
                picture = f"notebooks/{Path(source).stem}-{number}-{count}.png"
                add(picture, base64.b64decode("".join(data["image/png"])))
                yield f"![The cell's plot](../docs/{picture})"
            elif "text/latex" in data:
                yield f"$$\n{''.join(data['text/latex']).strip('$')}\n$$"
            else:
                yield f"```{{.text .output}}\n{''.join(data['text/plain']).rstrip()}\n```"
    yield f"[Download this notebook](../docs/{source})"


def on_page_content(content, page, **_):
    """Typeset the formulas, and finish the pages of the reference."""
    if page.url.startswith("reference/"):
        content = reference.without_plumbing_fields(page.file.name.removesuffix("-class"), content)
        content = re.sub("</?em>", "*", content)  # in a docstring, a star is a complex conjugate

    def typeset(match):
        display = "block" if match[1] == "div" else "inline"
        latex = html.unescape(match[2]).replace("{aligned}", "{align*}")  # the one that it knows
        formula = convert(latex, display=display)
        formula = _BAR.sub(r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>', formula)
        formula = re.sub(r"<mi>([a-z]{2,})</mi>", r'<mi class="function">\1</mi>', formula)
        return f'<{match[1]} class="formula" data-search-exclude>{formula}</{match[1]}>'

    return _FORMULA.sub(typeset, content).replace(r"\|", "|")  # as it is escaped in tables
