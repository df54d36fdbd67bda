"""The examples of the manual run, its links hold, and its reference is complete."""

import inspect
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import dorkdask as dk

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
PYTHON = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """A small stand-in for the store of `make demo`."""
    path = tmp_path_factory.mktemp("docs") / "demo.zarr"
    kpp = dk.problems.fisher_kpp(points=100, members=200)
    dk.solve(kpp, dk.CrankNicolsonLeapfrog(), dt=0.05, rank=15, save_every=0.5, store=path)
    return path


@pytest.mark.parametrize(
    "page", [page for page in PAGES if PYTHON.search(page.read_text())], ids=lambda page: page.name
)
def test_the_examples_run(page, demo, forked, tmp_path, monkeypatch):
    matplotlib.use("agg")
    plt.close("all")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo.zarr").symlink_to(demo)
    names = {"__name__": "__main__"}
    for block in PYTHON.findall(page.read_text()):
        small = re.sub(r"size=(100|1_000)_000\b", "size=1000", block)
        exec(compile(small, page.name, "exec"), names)
    plt.close("all")
    assert len(names) > 2


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [*PAGES, *ROOT.glob("deploy/**/*.md"), *ROOT.glob("examples/**/*.md")], ids=str
)
def test_the_links_hold(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_reference_has_every_public_name_and_argument():
    text = (ROOT / "docs" / "reference.md").read_text()
    for module in (dk, dk.problems, dk.measures):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value) or (inspect.isclass(value) and not _is_error(value)):
                (given,) = re.findall(rf"\| `(?:\w+\.)?{name}\((.*?)\)`", text)
                listed = [part.partition("=")[0] for part in given.split(", ") if part != "*"]
                public = [one for one in inspect.signature(value).parameters if one[0] != "_"]
                assert list(filter(None, listed)) == public, name
            else:
                assert f"`{name}" in text


def _is_error(kind):
    return issubclass(kind, Exception)
