"""Every snippet in the manual and every docstring example runs, and prints what it
shows."""

import doctest
import inspect
import re

import jax
import matplotlib.pyplot as plt
import pytest

import npri_jax as npri
from npri_jax import plot
from tests.support.oracle import slow
from tests.support.paths import ROOT
from tests.support.snippets import failures, run_page

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
PUBLIC = {
    name: getattr(module, name) for module in (npri, plot) for name in module.__all__
}
RESULTS = {
    "Analysis",
    "Comparison",
    "ConfidenceInterval",
    "Decomposition",
    "GoodnessOfFit",
    "Study",
    "Summary",
}
NO_METHOD = RESULTS | {
    "InputError",
    "Population",
    "bias",
    "coverage",
    "index_curve",
    "intervals",
    "power",
    "relative_mse",
    "rmse",
}


@pytest.fixture
def as_users_have_it():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
    plt.close("all")


# The example of `sampling_distribution` takes as long as all the others together.
@pytest.mark.parametrize(
    "name",
    [slow(name) if name == "sampling_distribution" else name for name in PUBLIC],
)
def test_docstring_examples_can_be_pasted(name, as_users_have_it):
    tests = [
        test
        for test in doctest.DocTestFinder().find(
            PUBLIC[name], name, module=False, globs={}
        )
        if test.examples
    ]
    assert tests
    assert not (report := "".join(map(failures, tests))), report


@pytest.mark.parametrize("name", PUBLIC)
def test_docstrings_give_arguments_result_and_source(name):
    item = PUBLIC[name]
    text = inspect.getdoc(PUBLIC[name])
    assert "Examples:" in text
    assert "References:" in text or name in NO_METHOD
    assert "Returns:" in text or inspect.isclass(item)
    if name in RESULTS | {"InputError"}:
        return
    for other in re.findall(r"rguments are as in\s+`(\w+)`", text):
        text += inspect.getdoc(PUBLIC[other]) + inspect.getdoc(npri.estimate)
    arguments = set(
        inspect.signature(item.__init__ if inspect.isclass(item) else item).parameters
    ) - {"self"}
    assert not [
        argument
        for argument in arguments
        if not re.search(rf"    {argument}: |`{argument}`", text)
    ]


# `make test-wheel` runs the tutorials, away from the checkout as their readers are.
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "tutorial" not in p.name], ids=lambda page: page.name
)
def test_snippets(page, command, tmp_path, monkeypatch, as_users_have_it):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    run_page(page, command)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    text = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", text)
    ):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            # An anchor has neither the capitals nor the backticks of its heading.
            plain = linked.read_text(encoding="utf-8").lower().replace("`", "")
            assert f"# {anchor.replace('-', ' ')}\n" in plain, anchor
