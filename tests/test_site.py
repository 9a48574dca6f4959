import inspect
import re
import runpy
from pathlib import Path

import pytest

import dqme

REFERENCE = runpy.run_path(Path(__file__).parents[1] / "docs/site/reference.py")
SHOWN = {
    name: thing for names in REFERENCE["sections"]().values() for name, (thing, _) in names.items()
}
PLACES = {
    name: REFERENCE["place"](name, path)
    for names in REFERENCE["sections"]().values()
    for name, (_, path) in names.items()
}
CLASSES = {name: thing for name, thing in SHOWN.items() if inspect.isclass(thing)}
members = REFERENCE["members"]


def test_reference_shows_every_public_function_and_class_and_what_they_return():
    for name in dqme.__all__:
        thing = getattr(dqme, name)
        if inspect.isclass(thing) or inspect.isfunction(thing):
            assert SHOWN[name] is thing
        if inspect.isfunction(thing):
            returned = inspect.signature(thing).return_annotation
            if isinstance(returned, str):
                assert returned == "Any" or returned in CLASSES, name
            elif returned.__module__.startswith("dqme"):
                assert returned in CLASSES.values(), name


def test_pages_differ_where_file_names_ignore_case():
    assert len({place.lower() for place in PLACES.values()}) == len(PLACES)


def test_listed_members_exist_and_are_explained():
    bases = {base.__name__ for cls in CLASSES.values() for base in cls.__mro__}
    assert REFERENCE["MEMBERS"].keys() <= bases
    for name, cls in CLASSES.items():
        for member in members(cls):
            assert inspect.getdoc(getattr(cls, member)), f"{name}.{member}"


@pytest.mark.parametrize(
    ("name", "for_users", "plumbing"),
    [
        ("Equation", {"fitted", "faults", "to_latex"}, {"fitted_for", "outline", "contact"}),
        ("BosonBath", {"from_spectral_density", "field"}, {"white_terms", "with_fit"}),
        ("SuperconductingLead", {"current", "heat_current"}, {"white_terms", "contacts"}),
        ("Program", {"circuit", "to_qasm"}, {"odds", "with_odds"}),
        ("SystemProgram", {"circuit", "qubits"}, {"odds", "schedule"}),
        ("SteadyState", {"state", "apply"}, {"distinct", "arrays"}),
        ("HierarchyState", {"auxiliary"}, {"distinct", "require_whole"}),
    ],
)
def test_plumbing_stays_but_is_not_shown(name, for_users, plumbing):
    cls = CLASSES[name]
    assert for_users <= set(members(cls))
    assert plumbing <= set(dir(cls)) - set(members(cls))


@pytest.mark.slow
def test_built_pages_show_the_listed_members_only(tmp_path):
    from mkdocs.commands.build import build
    from mkdocs.config import load_config

    root = Path(__file__).parents[1]
    build(load_config(str(root / "mkdocs.yml"), site_dir=str(tmp_path), strict=False))
    for name, cls in CLASSES.items():
        page = (tmp_path / PLACES[name]).with_suffix(".html").read_text(encoding="utf-8")
        headings = re.findall(rf'<h2 id="[\w.]+\.{cls.__name__}\.(\w+)"', page)
        assert set(headings) == set(members(cls)), name
        for field in REFERENCE["PLUMBING_FIELDS"].get(name, "").split():
            attributes = "".join(re.findall("Attributes:.*?</ul>", page, re.DOTALL))
            assert not re.search(rf"<b><code>(<[^>]*>)*{field}<", attributes), name
