"""Averages of a kernel over the tuples of a sample, and each observation's part in
them.

A U-statistic averages over tuples of distinct observations; the sample is then marked
`unbiased`. A plug-in value averages over tuples that are drawn with replacement. Either
way, a tuple's weight is the product of its members' weights.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

from jaxtyping import Float

from npri_jax._base.arrays.library import Array
from npri_jax._core.samples.sample import Sample


class Parts(NamedTuple):
    """The kernel's average, split by observation.

    Of the tuples' total weight, the fraction `inclusion[i]` lies on tuples that hold
    one given observation at position i, and those tuples contribute `part[i]` to
    `average`.
    """

    average: Float[Array, "*#batch"]
    part: Float[Array, "*#batch #length"]
    inclusion: Float[Array, "*#batch #length"]


class Sums(Protocol):
    """A way to sum one kernel."""

    def average(self, sample: Sample) -> Float[Array, "*batch"]:
        """The weighted average of the kernel over the sample's tuples."""

    def parts(self, sample: Sample, deleting: bool) -> Parts:
        """The same average, split by observation.

        A plug-in tuple can hold an observation twice. If `deleting`, such a tuple
        counts once, as it does when the observation is removed. Otherwise it counts
        twice, as it does in the derivative by the observation's weight.
        """
