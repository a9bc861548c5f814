"""Holds the shapes in the package's types to the arrays that the tests really pass.

mypy reads `Float[Array, "*batch length"]` as plain `Array`, so a wrong shape would
mislead readers for ever. Under `pytest --check-shapes`, each function of the package is
compiled with a check of its arguments and its result, made as it returns. A call that
raises is not checked, since the tests pass bad shapes on purpose.

jaxtyping's own import hook wraps each function in another. That would move the line
that a warning points to, which the tests look at. So the check is written into the
function's body.
"""

from __future__ import annotations

import ast
import collections
import functools
import importlib.machinery
import itertools
import sys
from typing import Any

import jax
import jaxtyping
import numpy as np

MISMATCHES = set()
"""A line for each call whose arrays did not fit. `conftest.py` fails the test by it."""

CALLS = collections.Counter()
"""By function, in this test. `conftest.py` starts the count again for each."""
_MOST_CALLS = 20
"""Later calls in one test seldom bring a new shape, and would add a tenth to its
time."""


_FUNCTIONS = []
"""Each checked function's name, and the `_finder` of each argument and of its
result."""
_ARRAYS = np.ndarray, np.generic, jax.core.Tracer, jax.Array


def _is_shaped(annotation):
    """Whether this is an annotation such as `Float[Array, "rows columns"]`."""
    match annotation:
        case ast.Subscript(ast.Name(kind), ast.Tuple([_, ast.Constant(str())])):
            return kind in vars(jaxtyping)
    return False


@functools.cache
def _fit(arrays):
    """Whether all fit their claims, with one length for each name of an axis."""
    with jaxtyping.jaxtyped("context"):
        return all(
            isinstance(
                jax.ShapeDtypeStruct(shape, dtype), getattr(jaxtyping, kind)[Any, axes]
            )
            for kind, axes, shape, dtype in arrays
        )


def _has_shapes(annotation):
    return annotation is not None and any(map(_is_shaped, ast.walk(annotation)))


def _finder(annotation):
    """A function that lists the arrays in a value, each with what is claimed of it.

    The annotation is read once, since the tests make millions of calls.
    """
    if not _has_shapes(annotation):
        return lambda value: ()

    if _is_shaped(annotation):
        claim = annotation.value.id, annotation.slice.elts[1].value

        def of_array(value):
            # A plain number may stand for an array, and is not checked.
            if isinstance(value, _ARRAYS):
                return ((*claim, value.shape, value.dtype),)
            return ()

        return of_array

    match annotation:
        case ast.BinOp(left, ast.BitOr(), right):
            of_left = _finder(left)
            of_right = _finder(right)
            return lambda value: of_left(value) + of_right(value)
        case ast.Subscript(ast.Name("list" | "Sequence"), item) | ast.Subscript(
            ast.Name("tuple"), ast.Tuple([item, ast.Constant()])
        ):
            return functools.partial(_in_items, itertools.repeat(_finder(item)))
        case ast.Subscript(ast.Name("tuple"), ast.Tuple(items)):
            return functools.partial(_in_items, list(map(_finder, items)))
    return lambda value: ()


def _in_items(finders, items):
    """The arrays in a list or a tuple, with a finder for each item."""
    found = ()
    if isinstance(items, list | tuple):
        for find, item in zip(finders, items, strict=False):
            found += find(item)
    return found


def _check(number, arguments, result):
    CALLS[number] += 1
    if CALLS[number] > _MOST_CALLS:
        return result
    name, finders = _FUNCTIONS[number]
    arrays = _in_items(finders, (*arguments, result))
    if not _fit(arrays):
        found = [
            f'{kind} "{axes}" is {dtype}{list(shape)}'
            for kind, axes, shape, dtype in arrays
        ]
        MISMATCHES.add(f"{name}: {'; '.join(found)}")
    return result


class _AddChecks(ast.NodeTransformer):
    """Keeps a function's arguments as it starts, and passes each result to `_check`."""

    def __init__(self, module):
        self.module = module
        self.number = None  # of the function being visited, if that is checked

    def visit_FunctionDef(self, function):
        signature = function.args
        named = [*signature.posonlyargs, *signature.args, *signature.kwonlyargs]
        named = [argument for argument in named if _has_shapes(argument.annotation)]

        enclosing = self.number
        self.number = None
        if named or _has_shapes(function.returns):
            annotations = [argument.annotation for argument in named]
            finders = list(map(_finder, [*annotations, function.returns]))
            self.number = len(_FUNCTIONS)
            _FUNCTIONS.append((f"{self.module}.{function.name}", finders))
            names = "".join(f"{argument.arg}, " for argument in named)
            keep = ast.parse(f"__arguments__ = ({names})").body[0]
            for part in ast.walk(keep):
                ast.copy_location(part, function)
            first_step = 0 if ast.get_docstring(function) is None else 1
            function.body.insert(first_step, keep)
            function.body.append(ast.Return())  # for a function that ends without one
        self.generic_visit(function)
        self.number = enclosing
        return function

    def visit_Return(self, statement):
        if self.number is not None:
            result = statement.value or ast.Constant(None)
            kept = ast.Name("__arguments__", ast.Load())
            check = ast.Name("__check_shapes__", ast.Load())
            statement.value = ast.Call(
                check, [ast.Constant(self.number), kept, result], []
            )
        return statement


class _Loader(importlib.machinery.SourceFileLoader):
    def exec_module(self, module):
        # Compiled here, so that the checks never reach the cache of bytecode.
        tree = ast.parse(self.get_source(self.name))
        checked = ast.fix_missing_locations(_AddChecks(self.name).visit(tree))
        module.__check_shapes__ = _check
        exec(compile(checked, self.path, "exec", dont_inherit=True), vars(module))


class _Finder(importlib.machinery.PathFinder):
    package = ""

    @classmethod
    def find_spec(cls, name, path=None, target=None):
        if name.partition(".")[0] != cls.package:
            return None
        spec = super().find_spec(name, path, target)
        if spec is not None:
            spec.loader = _Loader(name, spec.origin)
        return spec


def check_on_import(package):
    """Adds the checks to every module of `package`, which must not be imported yet."""
    assert package not in sys.modules, f"{package} was imported too early to be checked"
    sys.meta_path.insert(0, type("Finder", (_Finder,), {"package": package}))
