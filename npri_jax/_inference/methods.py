"""What each method of an interval asks of a sample, and of the runner."""

from __future__ import annotations

from npri_jax._backends.runner.work import Work, with_options
from npri_jax._base.options import GAMMA_METHODS
from npri_jax._inference.adaptive import adaptive_interval
from npri_jax._inference.limits import (
    bootstrap_interval,
    exact_interval,
    parametric_interval,
    t_interval,
    tail_interval,
)
from npri_jax._inference.recipe import Recipe
from npri_jax._input.rules import NO_GAMMA_ZEROS, Rules


def interval_rules(method: str) -> Rules:
    zeros = NO_GAMMA_ZEROS if method in GAMMA_METHODS else ""
    return Rules(1, "an interval for ", zeros=zeros)


def interval_work(recipe: Recipe) -> Work:
    """What the runner is given for this interval."""
    if recipe.method == "adaptive":
        return Work(with_options(adaptive_interval, recipe))
    # Woodruff's error is too rough to studentize by: the t interval covers better.
    gives_way = recipe.method == "studentized" and recipe.way == "woodruff"
    if gives_way or recipe.method in ("delta", "jackknife"):
        return Work(with_options(t_interval, recipe))
    own_cores = {
        "pareto-tail": tail_interval,
        "gamma-exact": exact_interval,
        "parametric": parametric_interval,
    }
    core = with_options(own_cores.get(recipe.method, bootstrap_interval), recipe)
    # The gamma methods draw one number for a resample, and do not reweight the sample.
    reweightings = 0 if recipe.method in GAMMA_METHODS else recipe.resamples
    return Work(core, by_row=True, terms=recipe.resamples, resamples=reweightings)
