"""`sample_size`."""

from __future__ import annotations

import contextlib
import math
from typing import Any

from npri_jax._api.exact_variance import exact_size
from npri_jax._base.arrays.library import is_traced
from npri_jax._base.arrays.parameters import Key, checked_above
from npri_jax._base.errors import InputError, warn
from npri_jax._base.options import CompareMethod, Estimator, IntervalMethod
from npri_jax._indices.base import Index, arrays_of
from npri_jax._populations import Gamma
from npri_jax._study.plan.arguments import read_index, read_population
from npri_jax._study.plan.clusters import ClusterSampling
from npri_jax._study.plan.plan import Plan
from npri_jax._study.plan.truth import true_values
from npri_jax._study.planning.goals import Detection, Goal, Precision
from npri_jax._study.planning.search import searched
from npri_jax._study.planning.trials import Trials
from npri_jax._study.simulate import AnyPopulation

_GREATEST = 2**53 - 1
_EQUAL = 1e-9
"""Two true values that differ by less than this part of their size count as equal."""


def _one_goal(**given: float | None) -> tuple[str, float]:
    """The name and the value of the one argument that was given."""
    goals = {name: value for name, value in given.items() if value is not None}
    if len(goals) != 1:
        raise InputError(
            "sample_size takes exactly one of standard_error, width and power; got "
            f"{' and '.join(goals) or 'none'}."
        )
    ((name, value),) = goals.items()
    return name, float(checked_above(name, value))


def _methods(goal: str, method: str | None, versus: object) -> dict[str, Any]:
    """The arguments of `simulate` that measure this goal."""
    if (goal == "power") != (versus is not None):
        raise InputError(
            "power and versus go together: versus is the population of the second "
            "sample, whose index a test is to tell from the first's."
        )
    if not isinstance(method, str | None):
        raise TypeError(f"method must be the name of a built-in one, not {method!r}.")
    if goal == "power":
        return {"versus": read_population(versus), "tests": method or "adaptive"}
    if goal == "width":
        return {"intervals": method or "adaptive"}
    if method is not None:
        raise InputError(
            "method goes with width or power, and not with standard_error."
        )
    return {}


def _true_difference(plan: Plan) -> float:
    """One that is not known to differ from zero is refused."""
    (index,) = plan.indices
    ((first, error),), ((second, other_error),) = (
        true_values(plan, population) for population in plan.all_populations
    )
    names = " and ".join(map(plan.label_of, plan.all_populations))
    if math.isnan(error + other_error):
        raise InputError(
            f"The difference in {index} between {names} is not known. Give a "
            "population of your own a method icdf, ppf or population_value."
        )
    doubt = max(_EQUAL * abs(first), 4 * math.hypot(error, other_error))
    if abs(first - second) <= doubt:
        raise InputError(
            f"No sample size gives that power: {index} is {first:.4g} under both "
            f"{names}, so a test rejects only as often as its level allows."
        )
    return first - second


def _goal(name: str, value: float, plan: Plan) -> Goal:
    level = plan.confidence_level
    if name == "standard_error":
        return Precision("empirical_se", value, errors=1)
    if name == "width":
        return Precision.of_width(str(plan.intervals[0]), value, level)
    if not plan.test_level < value < 1:
        raise InputError(
            f"power must lie between the test's level, {plan.test_level:g}, and 1; got "
            f"{value:g}."
        )
    return Detection(f"rejection_{plan.tests[0]}", value, _true_difference(plan), level)


def _exactly(plan: Plan, standard_error: float) -> int | None:
    """None unless the estimate's variance is known at every n."""
    (population,) = plan.populations
    is_u_statistic = plan.estimators[0] in (None, "u-statistic")
    if isinstance(population, Gamma) and is_u_statistic and plan.sampling is None:
        with contextlib.suppress(InputError):  # it has no kernel, or too long a one
            return exact_size(plan.indices[0], population, standard_error)
    return None


def _whole(size: float) -> int:
    """Rounded up. An infinite one only becomes too large."""
    return math.ceil(min(size, _GREATEST + 1))


def _by_simulation(trials: Trials, goal: Goal) -> int:
    variance, is_settled = trials.variance()
    # A size falls as the square of the error. That square itself could underflow.
    ratio = math.sqrt(variance) / goal.standard_error
    start = _whole(ratio * ratio)
    sizes = trials.sizes
    largest = sizes[-1]
    if start <= largest:
        size = searched(lambda size: goal.shortfall(trials.row(size)), start, sizes)
    elif trials.plan.intervals and is_settled:
        # A method may stay wider than the normal interval, as `adaptive` does.
        excess = math.exp(goal.shortfall(trials.row(largest)).value)
        size = max(start, _whole(largest * excess * excess))
    else:
        size = start
    if size > largest and not is_settled:
        raise InputError(
            f"That goal needs more than {largest * trials.unit:,} observations, too "
            "many to simulate here. The error falls more slowly than 1 / √n, as it "
            "does under a heavy tail, so no formula gives the size either. Ask for "
            "less precision, or run simulate at some larger sizes."
        )
    return size * trials.unit


def sample_size(
    index: Index | str,
    population: AnyPopulation,
    *,
    standard_error: float | None = None,
    width: float | None = None,
    power: float | None = None,
    versus: AnyPopulation | None = None,
    method: IntervalMethod | CompareMethod | None = None,
    estimator: Estimator | None = None,
    sampling: ClusterSampling | None = None,
    confidence_level: float = 0.95,
    n_resamples: int = 999,
    n_replicates: int | None = None,
    key: Key = 0,
) -> int:
    """The sample size for a standard error, an interval's width or a test's power.

    For the standard error of a U-statistic under a gamma population, it is the least n
    at which `exact_variance` is small enough. Any other starts from the asymptotic
    variance, and is corrected by studies at a few sizes, so it has their Monte Carlo
    error. A size that is too large to simulate rests on the asymptotic variance.

    Args:
        index: An index, or its text form.
        population: One population, as in `simulate`.
        standard_error: The most that the estimates' standard deviation may be.
        width: The most that the interval's mean width may be.
        power: The least rate at which a two-sided test is to reject.
        versus: For `power`, the population of the second sample.
        method: For `width`, a method of `confidence_interval`, and for `power` one of
            `compare`. The default is theirs.
        estimator: As in `estimate`.
        sampling: A `ClusterSampling`. The size is then a multiple of the clusters'.
        confidence_level: The interval's. The test's level is 1 minus this.
        n_resamples: For a method that resamples.
        n_replicates: For each study. By default 20,000, or down to 500 if so many would
            take more than several seconds.
        key: A seed or JAX key.

    Returns:
        The number of observations. For `power`, it is that of each of the two samples.

    Raises:
        InputError: If no size can meet the goal, as when the two populations have the
            same index. Also if the size is too large to simulate, under a tail so heavy
            that no formula holds.

    Examples:
        >>> import npri_jax as npri
        >>> npri.sample_size(npri.Gini(), npri.Gamma(1), standard_error=0.01)
        835
        >>> n = npri.sample_size("gini", "gamma:2", versus="gamma:3", power=0.8)
        >>> round(n, -2)
        200

    References:
        Hoeffding (1948), *Annals of Mathematical Statistics* 19.
    """
    index = read_index(index)
    population = read_population(population)
    if is_traced(arrays_of(index), population, standard_error, width, power):
        raise InputError(
            "sample_size returns one Python integer, so it takes concrete parameters."
        )
    name, value = _one_goal(standard_error=standard_error, width=width, power=power)
    trials = Trials(
        index,
        population,
        n_replicates,
        key=key,
        estimators=[estimator],
        sampling=sampling,
        confidence_level=confidence_level,
        n_resamples=n_resamples,
        **_methods(name, method, versus),
    )
    size = _exactly(trials.plan, value) if name == "standard_error" else None
    if size is None:
        goal = _goal(name, value, trials.plan)
        size = _by_simulation(trials, goal)
        for message in trials.warnings:
            warn(message)
    if size > _GREATEST:
        raise InputError(f"A {name} of {value:g} needs more than 2**53 observations.")
    return size
