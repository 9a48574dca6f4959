import re
import runpy
import shlex
from pathlib import Path

import pytest

from dqme.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = {"gallery.md", "tutorial.md"}
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def check_the_claims_of(readme, program):
    cost = program.resources()
    claim = re.search(r"has (\d+) qubits and (\d+) CX", readme.read_text(encoding="utf-8"))
    assert cost.qubits == int(claim[1])
    # A fitted step depends on round-off, so another processor may need a step more or less.
    assert abs(cost.cx - int(claim[2])) <= cost.cx_per_step
    assert program.error <= 0.01


EXAMPLES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.name in SLOW_PAGES else [])
    for page in PAGES
    if blocks(page, "python")
]


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, tmp_path, monkeypatch):
    """A page's Python blocks make one script, `example.py`, which its `dqme` commands may use."""
    monkeypatch.chdir(tmp_path)
    Path("example.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    names = runpy.run_path("example.py", run_name="__main__")
    assert "dqme" in names
    if page.name == "README.md":
        check_the_claims_of(page, names["program"])
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("dqme "):
            assert main(shlex.split(line, comments=True)[1:]) == 0, line


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_run_without_warnings(path, tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    stored = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in stored)
    strict = "import warnings; warnings.simplefilter('error', UserWarning)"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(strict))
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
