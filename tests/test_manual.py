"""The manual's code runs, its links lead somewhere, and it covers every public name."""

import inspect
import re
import runpy

import made_up_bay
import made_up_town
import pytest
from problems import ROOT
from ufl.classes import Variable

import sspfire

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = (ROOT / "docs" / "reference.md").read_text("utf-8")


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL))


UNPROVED = {"architecture.md", "guarantee.md", "methods.md"}  # which end with a WeakForm or an SDE


@pytest.mark.filterwarnings("error::UserWarning", "ignore:Discontinuous Lagrange element requested")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page != PAGES[0]))
        for page in PAGES
        if code_of(page)
    ],
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, capsys):
    for name in ("meshes", "demos"):
        (tmp_path / name).symlink_to(ROOT / name)
    monkeypatch.chdir(tmp_path)
    made_up_bay.write(tmp_path / "results" / "bay.nc")
    made_up_town.write(tmp_path / "results")
    exec(compile(code_of(page), page.name, "exec"), names := {})
    report = names["stepper"].report()
    assert names["stepper"].step > 0
    proved = report.parts[-1] if page.name == "flows.md" else report  # whose vorticity has no bound
    assert proved.guaranteed == (page.name not in UNPROVED), report.text
    printed = capsys.readouterr().out
    for claim in re.findall(r"# \.\.\. (.*)", code_of(page)):
        assert claim in printed


def test_links_lead_to_files():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))]
    assert [link for page, link in links if not (page.parent / link).exists()] == []
    assert {(page.parent / link).resolve() for page, link in links} >= {page.resolve() for page in PAGES[1:]}


def test_every_picture_is_shown_and_can_be_drawn_again():
    drawn = {
        name for names in runpy.run_path(ROOT / "tools" / "draw_pictures.py")["PICTURES"].values() for name in names
    }
    shown = {name for page in PAGES for name in re.findall(r"images/(\w+)\.png", page.read_text("utf-8"))}
    assert drawn == shown == {path.stem for path in (ROOT / "docs" / "images").iterdir()}


def test_every_page_is_in_the_sites_menu():
    listed = re.findall(r'"(\w+\.md)"', (ROOT / "zensical.toml").read_text("utf-8"))
    assert sorted(listed) == sorted(["index.md", *(page.name for page in PAGES[1:])])


def own_names(owner):
    """Without those that a Series has from UFL."""
    return {name for name in dir(owner) if not name.startswith("_")} - set(dir(Variable) * issubclass(owner, Variable))


def public_calls():
    """(label, callable, its docstring) for every public function, class and method."""
    for name in sspfire.__all__:
        owner = getattr(sspfire, name)
        if owner is not sspfire.BoundsError:
            yield name, owner, owner.__doc__
        if inspect.isclass(owner) and owner is not sspfire.BoundsError:
            for member, method in inspect.getmembers(owner, lambda m: inspect.isfunction(m) or inspect.ismethod(m)):
                if member in own_names(owner):
                    yield f".{member}", method, method.__doc__


def parameters(call):
    return [each for name, each in inspect.signature(call).parameters.items() if name != "self"]


def test_the_reference_has_every_public_name_and_is_up_to_date():
    writer = runpy.run_path(ROOT / "tools" / "write_reference.py")
    assert set(" ".join(writer["SECTIONS"].values()).split()) == {*sspfire.__all__, *writer["RESULTS"]}
    assert writer["Reference"]().text() == REFERENCE, "Run ./run tools/write_reference.py"
    assert [label for label, _, _ in public_calls() if not re.search(rf"[`\n]{label}\(", REFERENCE)] == []


def test_the_citation_and_the_package_have_one_version():
    (version,) = re.findall(r"^version = (.*)", (ROOT / "setup.cfg").read_text("utf-8"), re.MULTILINE)
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_every_public_argument_is_described_in_its_docstring():
    for label, call, docstring in public_calls():
        described = re.findall(r"^ {4}(\w+): \S", inspect.cleandoc(docstring), re.MULTILINE)
        assert described == [each.name for each in parameters(call)], label


def test_the_architecture_page_shows_the_system_that_is_tested():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    assert "class" + (ROOT / "tests" / "laws" / "acoustics.py").read_text().partition("\nclass")[2] in page


def test_the_architecture_page_names_files_that_exist():
    names = re.findall(r"`([\w/]+\.(?:py|c|h))`", (ROOT / "docs" / "architecture.md").read_text("utf-8"))
    files = [f"/{path.as_posix()}" for folder in ("sspfire", "tests", "tools") for path in (ROOT / folder).rglob("*")]
    assert len(names) > 20
    assert [name for name in names if not any(file.endswith(f"/{name}") for file in files)] == []
