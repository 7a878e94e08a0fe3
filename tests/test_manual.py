"""The manual's code runs, its links lead somewhere, and it covers every public name."""

import re

import pytest
from problems import ROOT

import sspfire

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL))


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(tmp_path)
    exec(compile(code_of(page), page.name, "exec"), names := {})
    report = names["stepper"].report()
    assert names["stepper"].step > 0
    assert report.violations == 0


def test_links_lead_to_files():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))]
    assert [link for page, link in links if not (page.parent / link).exists()] == []
    assert {(page.parent / link).resolve() for page, link in links} >= {page.resolve() for page in PAGES[1:]}


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    owners = [getattr(sspfire, name) for name in sspfire.__all__]
    members = {
        name for owner in owners if isinstance(owner, type) and owner is not sspfire.BoundsError for name in dir(owner)
    }
    names = {*sspfire.__all__, *(name for name in members if not name.startswith("_"))}
    assert [name for name in sorted(names) if not re.search(rf"[`.]{name}\b", reference)] == []
