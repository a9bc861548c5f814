"""A domain: the part of a survey that a statistic is of. The rest still counts in the
design."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, cast

import jax
import numpy as np

from npri_jax._errors import InputError
from npri_jax._indices import arrays_of
from npri_jax._input.checks import refuse_values
from npri_jax._input.convert import real_array
from npri_jax._numerics.backend import (
    Array,
    F,
    is_traced,
    namespace,
    numpy_rules,
    on_host,
    stack_trees,
)
from npri_jax._numerics.foreign import foreign_namespace, plain_array
from npri_jax._samples.sample import Sample


@dataclasses.dataclass(frozen=True)
class Members:
    """A domain by its positions, in any order. In that of the values, it spares each
    index its sort."""

    positions: np.ndarray
    length: int

    def mask(self) -> np.ndarray:
        return np.bincount(self.positions, minlength=self.length) > 0


def read_domain(domain: Any) -> Array:
    if (
        isinstance(domain, np.ndarray)
        and domain.dtype == bool
        and not isinstance(domain, np.ma.MaskedArray)
    ):
        return domain
    values = real_array("domain", domain)
    if not is_traced(values):
        values = np.asarray(values)
        advice = (
            "A domain is a mask: true for each row that belongs to it, and false for "
            "the others."
        )
        refuse_values(
            "domain",
            (values != 0) & (values != 1),
            -1,
            "missing or not boolean",
            advice,
        )
    if values.ndim == 0:
        raise InputError(
            "domain must be a mask, with one truth value for each observation."
        )
    return values.astype(bool)


def masked(raw: Sample, domain: Array) -> Sample:
    """Whatever lies outside becomes padding."""
    with numpy_rules():
        xp = namespace(raw.x, raw.counts, domain)
        counts = xp.where(domain, 1.0 if raw.counts is None else raw.counts, 0.0)
        return dataclasses.replace(
            raw, x=xp.where(domain, raw.x, np.nan), counts=counts
        )


def narrowed(raw: Sample, positions: Array) -> Sample:
    return jax.tree.map(lambda a: a[..., positions], raw)


def _can_be_read_again(value: Any) -> bool:
    """Whether each of several calls can read this argument, and then gives NumPy
    results, which can be stacked."""
    return not isinstance(value, Iterator) and foreign_namespace(value) is None


def _is_one_host_sample(index: Any, x: Any, options: dict[str, Any]) -> bool:
    arrays = [x, options.get("counts"), options.get("weights")]
    if (
        not all(map(_can_be_read_again, [x, *options.values()]))
        or options.get("axis", -1) != -1
    ):
        return False
    if not on_host(arrays_of(index), arrays, options.get("design")) or is_traced(
        options
    ):
        return False
    try:
        return all(a is None or plain_array(a).ndim == 1 for a in arrays)
    except ValueError:  # it is ragged, which the verb explains
        return False


def each_domain(verb: F) -> F:
    """A stack of masks over one host sample takes a call for each, which costs that
    domain's rows alone."""

    @functools.wraps(verb)
    def call(index: Any, x: Any, **options: Any) -> Any:
        masks = options.get("domain")
        is_stack = isinstance(masks, np.ndarray) and masks.ndim == 2 and len(masks)
        if not (is_stack and _is_one_host_sample(index, x, options)):
            return verb(index, x, **options)
        return stack_trees(
            verb(index, x, **options | {"domain": mask})
            for mask in cast(np.ndarray, masks)
        )

    return cast(F, call)
