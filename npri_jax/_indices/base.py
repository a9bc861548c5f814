"""What a verb may ask of an index."""

import abc
import functools
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from npri_jax._numerics.backend import Array, host_scope, like, numpy_rules
from npri_jax._numerics.parameters import Parametrized, as_floats, cast, float_type, is_above, working_type
from npri_jax._populations import Population
from npri_jax._sums.limits import check_work
from npri_jax._sums.sample import Sample, Sums


class Job(NamedTuple):
    """The size of a request, for choosing how to run it."""

    rows: int
    n: int
    repeated: bool = False
    """Whether a position can occur twice in a tuple."""
    resamples: int = 0
    weighted: bool = False
    dtype: Any = np.float64


class Affine(NamedTuple):
    """An index whose estimate is `offset` + `scale` × that of `base`."""

    base: "Index"
    scale: float = 1.0
    offset: float = 0.0


class Index(Parametrized):
    """A normalized scale-invariant index, I = E g(X₁, .., X_m) / (m C μ).

    `order` is m and `bound` is C. Use `Custom` for a kernel of your own; the private methods here may
    change. They expect parameters of the data's type and library.
    """

    if TYPE_CHECKING:  # a constant, a field or a property may supply these

        @property
        def order(self) -> int: ...
        @property
        def bound(self) -> Array: ...

    else:
        order: eqx.AbstractVar[int]
        bound: eqx.AbstractVar[Array]

    _has_kinks: ClassVar[bool] = True
    """Whether the kernel may lack a derivative at ties."""
    _is_monotone: ClassVar[bool] = True
    """Whether the index is known to be monotone in the gamma shape."""

    _compiles_resamples: ClassVar[bool] = False
    """Whether a large bootstrap of host input is quicker through XLA."""

    def kernel(self, *x: ArrayLike) -> Array:
        """g, averaged over the orders of its m arguments, elementwise.

        >>> float(npri.Gini().kernel(1, 4))
        3.0
        """
        if len(x) != self.order:
            raise TypeError(f"The kernel of {self} takes {self.order} arguments; got {len(x)}.")
        arrays = [as_floats("A kernel's argument", value) for value in x]
        dtype = float_type(arrays, self, self._closure)
        if dtype is None:
            with host_scope():
                return (self._unit(*np.broadcast_arrays(*arrays)) * self.bound)[()]
        index, arrays = cast((self, arrays), working_type(dtype))
        with numpy_rules():
            return (index._unit(*jax.numpy.broadcast_arrays(*arrays)) * index.bound).astype(dtype)

    @abc.abstractmethod
    def _unit(self, *x: Array) -> Array:
        """The symmetric kernel over C, extended to zeros by continuity."""

    @abc.abstractmethod
    def _sums(self, sample: Sample, resampling: bool = False) -> Sums:
        """The best way to sum over `sample` or, if `resampling`, over many reweightings of its one row."""

    @abc.abstractmethod
    def _gamma_value(self, shape: Array) -> Array:
        """The index under gamma populations, elementwise in `shape`."""

    @abc.abstractmethod
    def _integral(self, population: Population) -> Array:
        """The index under any one population."""

    @abc.abstractmethod
    def _first_component(self, population: Population) -> Array:
        """δ_1; see `npri_jax._integrals`."""

    @abc.abstractmethod
    def _gamma_components(self, population: Population) -> Array:
        """δ_1 .. δ_m under a gamma population."""

    def _value(self, population: Population) -> Array:
        shape = population._gamma_shape()
        return self._integral(population) if shape is None else self._gamma_value(shape)

    def _range(self) -> tuple[Array, Array]:
        """Bounds on the index and on its estimates."""
        return 0.0, 1.0

    def _at_equality(self, reference: Array) -> Array:
        """The index of a constant sample."""
        return self._unit(*[like(1.0, reference)] * self.order) / self.order

    def _is_valid(self) -> Array:
        """Whether the parameters are admissible. Constructors cannot check traced ones."""
        return functools.reduce(lambda a, b: a & b, map(is_above, jax.tree.leaves(self)), True)

    @property
    def _closure(self) -> tuple[Array, ...]:
        """Tracers that the kernel uses but that are not leaves."""
        return ()

    @property
    def _argument_orders(self) -> int:
        """How many evaluations one tuple costs."""
        return 1

    def _needs_order(self, sample: Sample) -> bool:
        """Whether `_sums` needs this sample sorted."""
        return True

    def _prefers_compiled(self, job: Job) -> bool:
        """Whether host input should go through XLA rather than NumPy."""
        return False

    def _cost(self, n: int) -> int:
        """Roughly, the kernel evaluations that one sample takes."""
        return n

    def _check(self, job: Job) -> None:
        """Refuse a job that the tuned path cannot do."""

    def _check_direct(self, job: Job) -> None:
        check_work(job.n, self.order, job.repeated, self._argument_orders * max(job.resamples, 1))

    def _sorted_averages(self, columns: Array) -> Array:
        """The kernel's average over each sorted column of a JAX array, to absolute accuracy."""
        sample = Sample(columns.T, ordered=True)
        return self._sums(sample).average(sample)

    def _for_study(self) -> Affine:
        """A cheaper or shared form, for concrete parameters, where only absolute accuracy matters."""
        return Affine(self)
