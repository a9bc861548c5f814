"""The ways to estimate an index. All but its own wrap the index's functional."""

from npri_jax._base.arrays.parameters import one_of
from npri_jax._base.errors import InputError
from npri_jax._base.options import ESTIMATORS, GAMMA_ESTIMATORS, Estimator
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.protocol.optional import gamma_form_of
from npri_jax._indices.estimators.corrected import Corrected
from npri_jax._indices.estimators.gamma import GammaEstimator


def own_estimator(functional: Functional) -> Estimator:
    return "u-statistic" if functional.facts.is_u_statistic else "plug-in"


def estimating(
    functional: Functional, estimator: Estimator | None, label: object
) -> Functional:
    """The plug-in value is the functional's own, on a sample that is not `unbiased`.
    `label` names the index."""
    name = (
        estimator if estimator is None else one_of("estimator", estimator, ESTIMATORS)
    )
    if name == "u-statistic" and own_estimator(functional) != name:
        raise InputError(
            f'{label} has no kernel, and so no U-statistic. Use "plug-in" or '
            '"jackknife".'
        )
    if name == "gamma-umvue" and isinstance(reason := gamma_form_of(functional), str):
        raise InputError(
            f'There is no gamma-umvue of {label}: {reason}. Use "gamma-mle" or '
            '"jackknife".'
        )
    if name in GAMMA_ESTIMATORS:
        return GammaEstimator.of(functional, is_unbiased=name == "gamma-umvue")
    return Corrected.of(functional) if name == "jackknife" else functional
