"""A JAX function as a step of PyTorch's autograd.

This module imports PyTorch, and is imported only once a tensor has been seen.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import torch
from jaxtyping import Shaped

from npri_jax._base.arrays.exchange import exported, imported, widths_kept
from npri_jax._base.arrays.library import Array

OfArrays = Callable[..., Sequence[Array]]
"""Takes NumPy or JAX arrays, or tracers."""


def _of_some(
    function: OfArrays, arguments: Sequence[Shaped[Array, "..."]], places: list[int]
) -> OfArrays:
    """The function of the arguments at these places, with the others held."""

    def of_moving(*moving: Shaped[Array, "..."]) -> Sequence[Shaped[Array, "..."]]:
        by_place = dict(zip(places, moving, strict=True))
        return function(*(by_place.get(i, a) for i, a in enumerate(arguments)))

    return of_moving


def _pushed_forward(
    function: OfArrays, moving: list[int], *arrays: Shaped[Array, "..."]
) -> Sequence[Shaped[Array, "..."]]:
    """The tangents of a function's results.

    `arrays` are all its arguments, and then the tangents of the `moving` ones.
    """
    arguments = arrays[: -len(moving)]
    primals = [jnp.asarray(arguments[i]) for i in moving]
    tangents = [jnp.asarray(tangent) for tangent in arrays[-len(moving) :]]
    return jax.jvp(_of_some(function, arguments, moving), primals, tangents)[1]


def _pulled_back(
    function: OfArrays,
    wanted: list[int],
    used: list[int],
    *arrays: Shaped[Array, "..."],
) -> Sequence[Shaped[Array, "..."]]:
    """The gradients in the `wanted` arguments of a function.

    `arrays` are all its arguments, and then the gradients in its `used` results.
    """
    arguments = arrays[: -len(used)]
    on_results = arrays[-len(used) :]

    def of_wanted(*moving: Shaped[Array, "..."]) -> list[Shaped[Array, "..."]]:
        results = _of_some(function, arguments, wanted)(*moving)
        return [results[i] for i in used]

    results, pull_back = jax.vjp(
        of_wanted, *(jnp.asarray(arguments[i]) for i in wanted)
    )
    pairs = zip(on_results, results, strict=True)
    return pull_back([jnp.asarray(slope, result.dtype) for slope, result in pairs])


class ThroughJax(torch.autograd.Function):
    """`apply(function, model_of, *tensors)` gives the function's results as tensors.

    `model_of(i)` is the place of the tensor whose type and device result i takes.

    The forward pass of a verb on CPU tensors runs in NumPy, so bad input raises its
    usual error. A backward pass is this same step again, so it has a gradient too.
    """

    @staticmethod
    def forward(
        function: OfArrays, model_of: Callable[[int], int], *tensors: torch.Tensor
    ) -> tuple[torch.Tensor, ...]:
        with widths_kept(tensors):
            results = function(*map(imported, tensors))
            return tuple(
                exported(result, tensors[model_of(i)])
                for i, result in enumerate(results)
            )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: object) -> None:
        ctx.function, ctx.model_of, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        # Results that the loss does not use then get None, and are not differentiated.
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *on_results: torch.Tensor | None) -> tuple[Any, ...]:
        tensors = ctx.saved_tensors
        wanted = [i for i, flag in enumerate(ctx.needs_input_grad[2:]) if flag]
        used = [i for i, slope in enumerate(on_results) if slope is not None]
        by_place = {}
        if used:
            pull_back = functools.partial(_pulled_back, ctx.function, wanted, used)
            slopes = [on_results[i] for i in used]
            found = ThroughJax.apply(pull_back, wanted.__getitem__, *tensors, *slopes)
            by_place = dict(zip(wanted, found, strict=True))
        return None, None, *map(by_place.get, range(len(tensors)))

    @staticmethod
    def jvp(ctx: Any, *on_inputs: torch.Tensor | None) -> tuple[torch.Tensor, ...]:
        tangents = on_inputs[2:]
        moving = [i for i, tangent in enumerate(tangents) if tangent is not None]
        push_forward = functools.partial(_pushed_forward, ctx.function, moving)
        given = [tangents[i] for i in moving]
        return ThroughJax.apply(push_forward, ctx.model_of, *ctx.saved_tensors, *given)
