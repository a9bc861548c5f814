"""A checked sample, and what every summation method returns for it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from npri_jax._numerics.arrays import dot, summed, total
from npri_jax._numerics.backend import Array, like, namespace, on_host, rowwise


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sample:
    """Observations along the last axis, scaled so that sums and squares stay in range.

    Position i stands for `counts[i]` distinct observations, each of weight `weights[i]`; None means
    all ones. An absent position (omitted, of zero weight, or padding) has count 0, weight 1 and the
    row's largest value. Counts and weights may have more leading axes than `x`: resamples do.
    """

    x: Array
    counts: Array | None = None
    weights: Array | None = None
    unbiased: bool = dataclasses.field(default=True, metadata={"static": True})
    repeats: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether a count can pass 1."""
    ordered: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether `x` ascends."""
    is_tally: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether `counts` tally at most n draws with equal chances, and so are small integers."""

    @property
    def n(self) -> int:
        return self.x.shape[-1]

    @functools.cached_property
    def copies(self) -> Array | None:
        """`counts` as floats."""
        return None if self.counts is None else like(self.counts, self.x)

    @functools.cached_property
    def size(self) -> Array:
        """The number of observations, with a trailing axis."""
        return like([self.n], self.x) if self.copies is None else total(self.copies)[..., None]

    @functools.cached_property
    def masses(self) -> Array | None:
        """Count times weight."""
        if self.weights is None:
            return self.copies
        return self.weights if self.copies is None else self.copies * self.weights

    @functools.cached_property
    def mass(self) -> Array:
        """The total of `masses`, with a trailing axis."""
        return self.size if self.weights is None else total(self.masses)[..., None]

    @functools.cached_property
    def mean(self) -> Array:
        return weighted_sum(self.x, self.masses) / self.mass[..., 0]

    @property
    def is_constant(self) -> Array:
        if self.counts is None:
            ends = (self.x[..., 0], self.x[..., -1]) if self.ordered else (self.x.min(-1), self.x.max(-1))
            return ends[0] == ends[1]
        xp, present = namespace(self.x, self.counts), self.counts > 0
        return xp.where(present, self.x, np.inf).min(-1) == xp.where(present, self.x, 0).max(-1)


def weighted_sum(values: Array, masses: Array | None) -> Array:
    if masses is None:
        return total(values)
    return summed(lambda span: dot(values[..., span], masses[..., span]), values)


def each_row(function: Callable[[Array, Array | None], Array], sample: Sample) -> Array:
    """Apply `function(x, masses)` to one vector `x` at a time. In NumPy, resamples of it stay together."""
    x, masses = sample.x, sample.masses
    if not on_host(x):
        return rowwise(function, x, masses)
    if x.ndim == 1:
        return function(x, masses)
    return np.stack([function(row, None if masses is None else masses[i]) for i, row in enumerate(x)])


class Parts(NamedTuple):
    """The kernel's average, split by observation.

    Of the tuples' total weight, the fraction `inclusion[i]` lies on tuples that hold one given
    observation at position i, and those tuples contribute `part[i]` to `average`.
    """

    average: Array
    part: Array
    inclusion: Array


class Sums(Protocol):
    """A way to sum one kernel."""

    def average(self, sample: Sample) -> Array:
        """The weighted average of the kernel over the sample's tuples."""

    def parts(self, sample: Sample, deleting: bool) -> Parts:
        """The split. A plug-in tuple can hold an observation twice: it counts once if `deleting`, as it
        does when the observation is removed, and otherwise twice, as in the derivative by its weight."""
