"""Rules on the source that the import contracts cannot state."""

import re

import pytest

from tests.support.paths import ROOT

PACKAGE = ROOT / "npri_jax"


def lines_with(pattern, folder):
    paths = sorted((PACKAGE / folder).rglob("*.py"))
    assert paths
    return [
        f"{path.name}: {line.strip()}"
        for path in paths
        for line in path.read_text(encoding="utf-8").splitlines()
        if re.search(pattern, line)
    ]


@pytest.mark.parametrize("folder", ["_indices", "_core/protocol"])
def test_the_mathematics_leaves_the_choice_of_library_to_the_helpers(folder):
    fork = r"\bis (not )?j?np\b"
    assert lines_with(fork, "_base/arrays")
    assert not lines_with(fork, folder)


def test_no_private_or_outgoing_interface_of_jax_is_used():
    """The `jaxpr` of what `trace` gives stays. That of a program is on its way out."""
    assert not lines_with(r"jax\._src|(?<!\))\.jaxpr\b|ClosedJaxpr\(", "")


def test_the_paths_that_the_contributors_pages_name_exist():
    pages = [ROOT / "CONTRIBUTING.md", *(ROOT / "docs").glob("*.md")]
    text = " ".join(page.read_text(encoding="utf-8") for page in pages)
    paths = set(re.findall(r"`((?:_\w+|tests|benchmarks)/[\w/.]+)`", text))
    assert len(paths) > 40
    assert not [p for p in paths if not ((PACKAGE / p).exists() or (ROOT / p).exists())]
