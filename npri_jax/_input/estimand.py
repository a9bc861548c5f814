"""What a call estimates: its functional, its options, and the rules that follow."""

from npri_jax._base.arrays.library import is_traced
from npri_jax._base.errors import InputError
from npri_jax._base.options import (
    GAMMA_ESTIMATORS,
    JACKKNIFE_REPLICATES,
    QUANTILE,
    REPLICATES,
    WOODRUFF,
    method_option,
    quantile_words,
    require_compatible,
)
from npri_jax._core.protocol.functional import Facts, Functional, with_debts
from npri_jax._core.samples.covariates import RANK
from npri_jax._indices.base import Index, functional_of, functional_to_inspect
from npri_jax._indices.estimators import estimating
from npri_jax._input.arguments import Given
from npri_jax._input.convert import Output
from npri_jax._input.rules import NO_GAMMA_ZEROS, Rules, Use

_REPLACED_METHODS = ("adaptive", "jackknife", "studentized")


def options_of(index: Index, facts: Facts) -> dict[str, str]:
    """What `npri_jax._base.options` has rules for, in the index itself."""
    if facts.effects_mislead:
        return {QUANTILE: quantile_words(index)}
    return {WOODRUFF: str(index)} if facts.has_smoothed_effects else {}


def _require_compatible(given: Given, use: Use, index: Index, facts: Facts) -> None:
    chosen = given.options() | (use.options or {})
    # Replicate weights take the place of the jackknife's deletions, and of the
    # studentized bootstrap.
    has_replicates = use.with_design and REPLICATES in chosen
    is_replaced = has_replicates and use.method in _REPLACED_METHODS
    if use.method is not None and not is_replaced:
        chosen[method_option(use.method)] = f"method={use.method!r}"
    if use.method is None:
        chosen.pop(JACKKNIFE_REPLICATES, None)  # only their weights are used
    require_compatible(chosen | options_of(index, facts))


def require_one_variable(index: Index, purpose: str) -> None:
    """Refuse an index that needs more than the values that a population gives."""
    if covariates := functional_to_inspect(index).needs.covariates:
        raise InputError(
            f"{index} needs {covariates[0]} beside the values. A population gives the "
            f"values alone, so there is no {purpose} for it."
        )


def _require_its_covariates(index: Index, functional: Functional, given: Given) -> None:
    needed = functional.needs.covariates
    if missing := set(needed) - set(given.all_covariates):
        raise InputError(f"{index} needs {min(missing)}, a value for each observation.")
    if given.rank_by is not None and RANK not in needed:
        raise InputError(
            f"{index} has no use for rank_by, as it ranks the values by themselves. "
            "Leave rank_by out, or use Concentration()."
        )


def _functional(index: Index, given: Given, output: Output) -> Functional:
    functional = functional_of(index, None if output.on_host else output.dtype)
    if given.allow_negative:
        signed = with_debts(functional)
        if signed is None:
            raise InputError(
                f"{index} has no meaning for negative values. The Ginis, the shares, "
                "the measures of rank, hoover and cv take allow_negative=True."
            )
        functional = signed
    _require_its_covariates(index, functional, given)
    return estimating(functional, given.estimator, index)


def _with_index(rules: Rules, label: str, facts: Facts, given: Given) -> Rules:
    """The verb's rules, and the index's own."""
    zeros = NO_GAMMA_ZEROS if given.estimator in GAMMA_ESTIMATORS else rules.zeros
    if not zeros and not is_traced(facts.takes_zeros) and not facts.takes_zeros:
        zeros = (
            f"{label} is undefined at zero: leave those out, or use an index that "
            "takes zeros, such as theil or gini."
        )
    minimum = rules.minimum + facts.least_n
    return rules._replace(minimum=minimum, purpose=rules.purpose + label, zeros=zeros)


def read_index(
    index: Index | None, rules: Rules, given: Given, use: Use, output: Output
) -> tuple[Functional | None, Rules]:
    """The functional that the chosen estimator stands for, and the complete rules."""
    rules = rules._replace(
        nan_policy=given.nan_policy,
        signed=bool(given.allow_negative),
        is_lenient=given.on_invalid == "nan",
    )
    if index is None:
        return None, rules
    functional = _functional(index, given, output)
    _require_compatible(given, use, index, functional.facts)
    return functional, _with_index(rules, str(index), functional.facts, given)
