"""Traced programs of users' functions, and how to tell whether two are the same."""

from __future__ import annotations

import hashlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import PyTree

from npri_jax._base.arrays.scopes import own_function_rules


def constants_digest(program: ClosedJaxpr) -> bytes:
    """Of the arrays that a program closes over."""
    digest = hashlib.sha256()
    with jax.core.eval_context():
        for constant in program.consts:
            is_key = jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
            numbers = jax.random.key_data(constant) if is_key else constant
            digest.update(np.asarray(numbers).tobytes())
    return digest.digest()


def program_digest(program: ClosedJaxpr) -> bytes:
    """Equal for two programs only if they compute the same."""
    # The context steps out of any trace that the caller is in.
    with jax.core.eval_context(), jax.enable_x64(True):
        shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in program.in_avals]
        traced = jax.jit(jaxpr_as_fun(program)).trace(*shapes)
        text = traced.lower(lowering_platforms=("cpu",)).as_text()
    return hashlib.sha256(text.encode() + constants_digest(program)).digest()


def _with_own_constants(program: ClosedJaxpr) -> ClosedJaxpr:
    """For a program that is kept. It lets go of any array that `with_own_arrays` could
    not reach."""
    constants = [
        value.copy() if isinstance(value, np.ndarray) else value
        for value in program.consts
    ]
    return program.replace(consts=constants)


def trace_own(
    function: Callable[..., PyTree], *shapes: PyTree, x64: bool
) -> tuple[ClosedJaxpr, PyTree]:
    """The program of a user's function as it is now, and the shapes of its result."""
    # A new function each time, or JAX would give the trace that it remembers.
    trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
    with jax.enable_x64(x64), own_function_rules():
        program, result = trace(*shapes)
    return _with_own_constants(program), result
