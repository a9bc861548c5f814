"""A user's running sums, when many replicates lie side by side on a CPU.

A function of a sorted sample nearly always takes `jnp.cumsum`. XLA sums a window for
each of its elements, which can cost several times the rest of the function. A loop over
the positions adds one row of replicates at each step.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Shaped

from npri_jax._backends.cpu import thresholds


@jax.jit
def _by_a_loop(values: Shaped[jax.Array, " length"]) -> Shaped[jax.Array, " length"]:
    def add(
        total: Shaped[jax.Array, ""], value: Shaped[jax.Array, ""]
    ) -> tuple[Shaped[jax.Array, ""], Shaped[jax.Array, ""]]:
        return total + value, total + value

    return lax.scan(add, jnp.zeros((), values.dtype), values)[1]


def _rewritten_step(step: JaxprEqn, replicates: int) -> JaxprEqn:
    if step.primitive.name == "jit":  # as `jnp.cumsum` itself is
        inner = running_sums_by_rows(step.params["jaxpr"], replicates)
        if inner is None:
            return step
        return step.replace(params=step.params | {"jaxpr": inner})
    if step.primitive is not lax.cumsum_p or step.params["reverse"]:
        return step
    values = step.invars[0].aval
    shape: tuple[int, ...] = getattr(values, "shape", ())
    if len(shape) != 1 or not thresholds.sums_by_rows(shape[0], replicates):
        return step
    (call,) = jax.make_jaxpr(_by_a_loop)(values).eqns
    return step.replace(primitive=call.primitive, params=call.params)


def running_sums_by_rows(program: ClosedJaxpr, replicates: int) -> ClosedJaxpr | None:
    """The program with loops for its running sums of vectors, if it has any."""
    body = program.jaxpr
    steps = [_rewritten_step(step, replicates) for step in body.eqns]
    if all(new is old for new, old in zip(steps, body.eqns, strict=True)):
        return None
    return ClosedJaxpr(body.replace(eqns=steps), program.consts)
