"""The check of the shapes in types finds what it should, and nothing else."""

import sys

import numpy as np
import pytest

from tests.support import shapes

SOURCE = """
from __future__ import annotations

def row_sums(x: Float[Array, "*batch n"], axis: int) -> Float[Array, "*batch"]:
    return x.sum(axis)

def pair(a: Float[Array, " n"], b: list[Integer[Array, " n"]] | None) -> None:
    pass
"""


@pytest.fixture
def checked(tmp_path, monkeypatch):
    (tmp_path / "with_shapes.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    shapes.check_on_import("with_shapes")
    yield __import__("with_shapes")
    del sys.modules["with_shapes"]
    shapes.MISMATCHES.clear()


def test_arrays_that_fit_pass(checked):
    assert checked.row_sums(np.ones((2, 3)), -1).tolist() == [3, 3]
    checked.pair(np.ones(3), [np.arange(3)])
    checked.pair(np.ones(3), None)
    assert not shapes.MISMATCHES


def test_a_result_of_the_wrong_shape_is_found(checked):
    checked.row_sums(np.ones((2, 3)), 0)
    (found,) = shapes.MISMATCHES
    assert found.startswith("with_shapes.row_sums:")
    assert '"*batch" is float64[3]' in found


@pytest.mark.parametrize("second", [np.arange(4), np.ones(3)], ids=["length", "type"])
def test_arguments_that_do_not_fit_are_found(checked, second):
    checked.pair(np.ones(3), [second])
    assert len(shapes.MISMATCHES) == 1
