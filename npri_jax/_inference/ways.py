"""Which way leads to a standard error, under a design and within a bounded time."""

import dataclasses
from collections.abc import Callable
from typing import Literal, TypeAlias, get_args

from npri_jax._backends.catalogue import CLUSTER_DELETIONS, deletes_quickly
from npri_jax._backends.common import thresholds
from npri_jax._backends.runner.host import uses_xla
from npri_jax._backends.runner.work import Core, Work
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.parameters import one_of
from npri_jax._base.arrays.scopes import host_scope
from npri_jax._base.errors import InputError
from npri_jax._base.target import Target
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.designs import EqualClusters, Replicates, Survey, Units
from npri_jax._core.samples.sample import Sample
from npri_jax._input.request import Request

ErrorMethod: TypeAlias = Literal["jackknife", "delta"]

Way: TypeAlias = Literal[
    "jackknife", "delta", "linearized jackknife", "replicate weights", "woodruff"
]
"""What an `ErrorMethod` comes to, for an index and under a design."""


def is_jackknife(method: ErrorMethod) -> bool:
    return one_of("method", method, get_args(ErrorMethod)) == "jackknife"


def reweights(design: Survey | None, way: Way) -> bool:
    """Whether the error comes from estimates under other weights, not from effects."""
    if way == "jackknife" and isinstance(design, Units):
        return not design.deletes_observations
    return way == "replicate weights"


def replicate_count(design: Survey) -> int:
    """The columns of its weights, or the replicates of `Deletions`."""
    if isinstance(design, Replicates):
        return len(design.scales)
    return len(design.strata) + design.stratum_count


def can_delete_each(functional: Functional, length: int, samples: int = 1) -> bool:
    """Whether the jackknife's effects are affordable, in this many samples."""
    if functional.facts.has_closed_effects:
        return True
    return thresholds.deletes_literally(samples * length, length)


def takes_deletions(functional: Functional, way: Way) -> bool:
    """Whether this way rests on the jackknife's effects, and not the delta method's.

    A linearized jackknife totals the observations' deletions if they have a closed
    form. Otherwise they are the very thing that would take too long.
    """
    if way == "linearized jackknife":
        return functional.facts.has_closed_effects
    return way not in ("delta", "woodruff")


def plain_way(functional: Functional, length: int, jackknife: bool) -> Way:
    """For independent observations."""
    if functional.facts.has_smoothed_effects:
        return "woodruff"
    if not jackknife:
        return "delta"
    is_exact = can_delete_each(functional, length)
    return "jackknife" if is_exact else "linearized jackknife"


def with_some_weights(sample: Sample) -> Sample:
    """A sample of the kind that a design's replicates are, to check their limits on."""
    return dataclasses.replace(sample, weights=sample.x)


def _can_delete_each_unit(
    design: Units,
    functional: Functional,
    sample: Sample,
    is_patient: bool,
    is_in_numpy: bool,
) -> bool:
    units = len(design.strata)
    if not functional.facts.has_closed_effects:
        return thresholds.deletes_literally(units, sample.length)
    try:
        functional.require_feasible(with_some_weights(sample), replicate_count(design))
    except InputError:
        return False
    if thresholds.deletes_each_unit(units, sample.length, is_patient):
        return True
    with host_scope():
        return deletes_quickly(functional, sample if is_in_numpy else None)


def way_under(
    design: Survey | None,
    functional: Functional,
    sample: Sample,
    jackknife: bool,
    is_patient: bool = False,
    is_in_numpy: bool = False,
) -> Way:
    """Refuses work that is past a limit. `is_patient` gives a jackknife more time.

    The sample's values are read only if it `is_in_numpy`.
    """
    moves_far = isinstance(design, Replicates) and not design.moves_little
    if functional.facts.has_smoothed_effects and not (jackknife and moves_far):
        return "woodruff"
    if jackknife and isinstance(design, Replicates):
        functional.require_feasible(with_some_weights(sample), replicate_count(design))
        return "replicate weights"
    functional.require_feasible(sample, deleting=jackknife)
    if not jackknife or not isinstance(design, Units) or design.deletes_observations:
        return plain_way(functional, sample.length, jackknife)
    if _can_delete_each_unit(design, functional, sample, is_patient, is_in_numpy):
        return "jackknife"
    return "linearized jackknife"


def choose_way(request: Request, jackknife: bool, is_patient: bool = False) -> Way:
    """`way_under`, for a verb's request."""
    functional = request.functional
    design = request.design
    sample = request.sample
    is_in_numpy = (
        isinstance(design, Units)
        and request.output.on_host
        and not uses_xla(functional, request.valid.size, sample.length, by_row=True)
    )
    return way_under(design, functional, sample, jackknife, is_patient, is_in_numpy)


def batch_deletions(
    functional: Functional, design: Survey | None
) -> Callable[[Sample], tuple[Array, Array]] | None:
    """A shortcut that deletes each unit from all the rows of a batch at once."""
    if not isinstance(design, EqualClusters):
        return None
    # It is asked for before the job has a target, and serves both of XLA's.
    return CLUSTER_DELETIONS.find(Target.CPU, functional, design.length, design.size)


def design_work(
    core: Core, design: Survey | None, functional: Functional, length: int, way: Way
) -> Work:
    """For a core that takes a standard error this way, from samples of this length."""
    if design is None or not (reweights(design, way) or isinstance(design, Replicates)):
        return Work(core)
    resamples = replicate_count(design)
    if batch_deletions(functional, design):
        return Work(core, resamples=resamples)
    if isinstance(design, Units):
        # So many units are deleted by a shortcut, after which few are redone.
        are_many = not thresholds.deletes_each_unit(len(design.strata), length)
        if are_many and functional.facts.has_closed_effects:
            resamples = thresholds.REDONE_REPLICATES
    return Work(core, by_row=True, resamples=resamples)


def error_work(core: Core, request: Request, way: Way) -> Work:
    """`design_work`, for a verb's request."""
    length = request.sample.length
    return design_work(core, request.design, request.functional, length, way)
