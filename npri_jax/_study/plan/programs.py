"""A user's function as a traced program, which no later change to it can reach."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Float, Shaped

from npri_jax._base.arrays.compiling import from_a_user
from npri_jax._base.arrays.library import Array, is_traced
from npri_jax._base.arrays.programs import constants_digest, program_digest
from npri_jax._base.errors import InputError
from npri_jax._base.target import compiled_target

_ASSUMED_TURNS = 16
"""Of a loop whose length is known only when it runs."""
_MOST_KEPT = 256
_DIGESTS: dict[Hashable, bytes] = {}
"""By the outline of a program."""


class Footprint(NamedTuple):
    """Roughly, what a program takes for one replicate."""

    operations: int
    largest: int
    """The elements in its largest array."""


def footprint(program: ClosedJaxpr | Jaxpr) -> Footprint:
    """Each step counts for the elements that it gives."""
    operations = 1
    largest = 1
    for step in program.eqns:
        shapes = (getattr(result.aval, "shape", ()) for result in step.outvars)
        elements = max(map(math.prod, shapes), default=0)
        inner = [footprint(body) for body in jaxprs_in_params(step.params)]
        is_open_loop = step.primitive is lax.while_p
        turns = _ASSUMED_TURNS if is_open_loop else step.params.get("length", 1)
        costliest_body = max((body.operations for body in inner), default=0)
        operations += elements + turns * costliest_body
        largest = max(largest, elements, *(body.largest for body in inner))
    return Footprint(operations, largest)


def _outline(program: ClosedJaxpr) -> Hashable:
    """Programs with equal outlines are the same, though the same ones may have others.

    An inner program, such as a loop's body, is known here by its identity alone.
    """
    numbers: dict[Any, int] = {}

    def atom(value: Any) -> Hashable:
        if isinstance(value, Literal):
            return value.aval, np.asarray(value.val).tobytes()
        return value.aval, numbers.setdefault(value, len(numbers))

    def atoms(values: Sequence[Any]) -> Hashable:
        return tuple(map(atom, values))

    arguments = atoms([*program.constvars, *program.invars])
    steps = tuple(
        (step.primitive, *step.params.items(), atoms(step.invars), atoms(step.outvars))
        for step in program.eqns
    )
    return arguments, steps, atoms(program.outvars), constants_digest(program)


def _digest(program: ClosedJaxpr) -> bytes:
    """`program_digest`, which is remembered.

    It lowers the program, and that takes a third as long as a warm study of 50,000
    samples does.
    """
    outline = _outline(program)
    digest = _DIGESTS.get(outline)
    if digest is None:
        if len(_DIGESTS) >= _MOST_KEPT:
            _DIGESTS.clear()
        digest = _DIGESTS[outline] = program_digest(program)
    return digest


def require_repeatable(
    title: str, trace: Callable[[], ClosedJaxpr], first: ClosedJaxpr | None = None
) -> None:
    """Refuse a function whose program is another each time that it is traced.

    Random numbers that do not come from JAX are constants of the program, and so would
    be the same in every replicate. `first` is a trace that is already at hand.
    """
    first = trace() if first is None else first
    second = trace()
    if is_traced(first.consts) or _outline(first) == _outline(second):
        return
    if _digest(first) != _digest(second):
        raise InputError(
            f"{title} gives another program each time that it is traced, as it does if "
            "it draws from np.random. One such set of draws would serve every "
            "replicate. Draw with jax.random, from the argument key."
        )


class Program:
    """At one sample size. Compiled code is reused only for the same program.

    The program takes the two words of a key, then each sample, and then each sample's
    clusters if it `takes_clusters`. It gives a vector of results.
    """

    def __init__(self, traced: ClosedJaxpr, takes_clusters: bool) -> None:
        self.traced = traced
        self.takes_clusters = takes_clusters
        self.footprint = footprint(traced)
        self._digest = _digest(traced)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def over_columns(
        self, arguments: Sequence[Shaped[Array, "_ width"]]
    ) -> Float[Array, "results width"]:
        """Each argument, and the result, has a column for each replicate."""
        width = arguments[0].shape[1]
        # A function that resamples holds far more than its sample.
        target = compiled_target()
        together = min(width, target.thresholds.own_replicates(self.footprint.largest))

        def of_one(own: Sequence[Shaped[Array, "..."]]) -> Float[Array, " outcomes"]:
            return from_a_user(jaxpr_as_fun(self.traced)(*own)[0])

        if together == width:
            return jax.vmap(of_one, in_axes=1, out_axes=1)(arguments)
        rows = [argument.T for argument in arguments]
        return lax.map(of_one, rows, batch_size=together).T
