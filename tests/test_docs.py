"""Every snippet in the manual and every docstring example runs, and prints what it shows."""

import doctest
import importlib
import pkgutil
import re
import shlex
import subprocess
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import npri_jax

ROOT = Path(__file__).parents[1]
every_page = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)


def assert_passes(test):
    report = []
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        doctest.DocTestRunner().run(test, out=report.append)
    plt.close("all")
    assert not report, "".join(report)


def test_docstring_examples():
    names = [
        found.name for found in pkgutil.walk_packages(npri_jax.__path__, "npri_jax.") if "__main__" not in found.name
    ]
    given = {"npri": npri_jax, "npri_jax": npri_jax, "np": np, "jnp": jnp}
    modules = list(map(importlib.import_module, names))
    tests = [test for module in modules for test in doctest.DocTestFinder().find(module, globs=given) if test.examples]
    assert len(tests) > 30
    for test in tests:
        assert_passes(test)


@every_page
def test_snippets(page, command, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    assert_passes(doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0))
    monkeypatch.chdir(ROOT)
    for language, body in re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        assert language in ("pycon", "console", "sh")
        if language == "console":
            line, _, shown = body.partition("\n")
            assert command(*shlex.split(line.removeprefix("$ npri")))[:2] == (0, shown)
        if language == "sh":  # these install, or need a cluster
            subprocess.run(["bash", "-n"], input=body, text=True, check=True)


@every_page
def test_links(page):
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", page.read_text(encoding="utf-8"))
    ):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in linked.read_text(encoding="utf-8").lower()


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in npri_jax.__all__ + importlib.import_module("npri_jax.plot").__all__:
        assert re.search(rf"`{name}[`(]", reference), name
