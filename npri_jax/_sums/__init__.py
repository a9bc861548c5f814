"""Averages of a kernel over the tuples of a sample, and each observation's part in
them."""

from typing import NamedTuple, Protocol

from npri_jax._numerics.backend import Array
from npri_jax._samples.sample import Sample


class Parts(NamedTuple):
    """The kernel's average, split by observation.

    Of the tuples' total weight, the fraction `inclusion[i]` lies on tuples that hold
    one given observation at position i, and those tuples contribute `part[i]` to
    `average`.
    """

    average: Array
    part: Array
    inclusion: Array


class Sums(Protocol):
    """A way to sum one kernel."""

    def average(self, sample: Sample) -> Array:
        """The weighted average of the kernel over the sample's tuples."""

    def parts(self, sample: Sample, deleting: bool) -> Parts:
        """The split. A plug-in tuple can hold an observation twice: it counts once if
        `deleting`, as it does when the observation is removed, and otherwise twice, as
        in the derivative by its weight."""
