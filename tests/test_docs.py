"""The examples of the manual run, its links hold, and its reference is complete."""

import inspect
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import dorkdask as dk
from dorkdask.analysis.accessor import DorkAccessor
from dorkdask.analysis.plots import Plots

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


REFERENCE = (ROOT / "docs" / "reference.md").read_text()


def assert_listed(name, function, text=REFERENCE):
    """With its arguments in order, and their defaults."""
    (given,) = re.findall(rf"`(?:\w+\.)?{name}\((.*?)\)`", text)
    listed = inspect.signature(eval(f"lambda {given}: None")).parameters.values()
    real = inspect.signature(function).parameters.values()
    public = [one for one in real if one.name[0] != "_" and one.name != "self"]
    assert [(one.name, one.kind, one.default) for one in listed] == [
        (one.name, one.kind, one.default) for one in public
    ], name


def test_the_reference_has_every_public_name_and_argument():
    rows = "\n".join(re.findall(r"^\| `.*?` \|", REFERENCE, re.MULTILINE))
    for module in (dk, dk.problems, dk.measures):
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value) and not _is_only_received(value):
                assert_listed(name, value, rows)
            else:
                assert f"`{name}" in REFERENCE
    for name in ("from_member", "from_step", "restart"):
        assert_listed(name, getattr(dk.Ensemble, name), rows)


def test_the_reference_has_every_method_of_the_accessor():
    statistics, plots = REFERENCE.split("\n## Analysis")[1].split("`ds.dork.plot` has")
    for kind, text in ((DorkAccessor, statistics), (Plots, plots.split("\n## ")[0])):
        for name, method in vars(kind).items():
            if inspect.isfunction(method) and name[0] != "_":
                assert_listed(name, method, text)


def _is_only_received(kind):
    """Errors and results, which users do not construct."""
    return inspect.isclass(kind) and issubclass(kind, Exception | dk.Surrogate | dk.Calibration)
