"""Which options go together. The verbs, `simulate` and `analyze` all ask this table.

`python -m npri_jax._base.options` prints it as the manual shows it.
"""

from typing import Literal, NamedTuple, TypeAlias, get_args

from npri_jax._base.errors import InputError

Estimator: TypeAlias = Literal[
    "u-statistic", "plug-in", "jackknife", "gamma-mle", "gamma-umvue"
]
ESTIMATORS: tuple[Estimator, ...] = get_args(Estimator)
GAMMA_ESTIMATORS = ("gamma-mle", "gamma-umvue")
IntervalMethod: TypeAlias = Literal[
    "adaptive",
    "studentized",
    "percentile",
    "basic",
    "bca",
    "delta",
    "jackknife",
    "parametric",
    "gamma-exact",
    "pareto-tail",
]
METHODS: tuple[IntervalMethod, ...] = get_args(IntervalMethod)
BOOTSTRAP_METHODS = ("studentized", "percentile", "basic", "bca")
GAMMA_METHODS = ("parametric", "gamma-exact")
CompareMethod: TypeAlias = Literal["adaptive", "jackknife", "delta", "studentized"]
TESTS: tuple[CompareMethod, ...] = get_args(CompareMethod)

# An option is known by the words that the manual's table has for it.
WEIGHTS = "weights"
UNITS = "clusters, strata or fpc"
REPLICATES = "replicate weights"
JACKKNIFE_REPLICATES = "replicate weights of a jackknife"
COUNTS = "counts"
NEGATIVE = "negative values"
IMPUTATIONS = "imputations"
UNBIASED_FALSE = "`unbiased=False`"
OWN_ESTIMATOR = "a function as the estimator"
TUPLE_SUM = "a sum by `combinations` or `incomplete`"
DECOMPOSITION = "a decomposition"
GAMMA_FIT = "the gamma fit of `analyze`"
BOOTSTRAP_TEST = "the `studentized` comparison"
ONE_SURVEY = "pairs, or parts of one survey"
QUANTILE = "a `CustomFunctional` that reads a quantile"
WOODRUFF = "a `QuantileRatio`"
RANKS = "`rank_by`"
SUMMARY = "a summary, or `--stream`"


def estimator_option(name: str) -> str:
    return f"the `{name}` estimator"


def method_option(name: str) -> str:
    return f"the `{name}` method"


def quantile_words(index: object) -> str:
    return f"{index}, which reads a quantile or a threshold,"


def _estimators(*names: str) -> tuple[str, ...]:
    return tuple(map(estimator_option, names))


def _methods(*names: str) -> tuple[str, ...]:
    return tuple(map(method_option, names))


class Conflict(NamedTuple):
    """None of the `subjects` goes with any of the `others`."""

    subjects: tuple[str, ...]
    reason: str
    """It completes a sentence about one subject."""
    others: tuple[str, ...]
    advice: str = ""


_NOT_BY_TUPLES = _estimators("jackknife", *GAMMA_ESTIMATORS)
_GENERAL_METHODS = 'Use "adaptive", which is the default.'

CONFLICTS = (
    Conflict(
        (UNBIASED_FALSE,),
        'means estimator="plug-in"',
        (*_estimators("u-statistic"), *_NOT_BY_TUPLES),
    ),
    Conflict(
        _estimators("jackknife"),
        "deletes independent observations",
        (UNITS, REPLICATES),
        "It takes weights, but no other design.",
    ),
    Conflict(
        _estimators("gamma-umvue"),
        "is for independent draws",
        (WEIGHTS, UNITS, REPLICATES),
        'Use "gamma-mle".',
    ),
    Conflict(
        _estimators(*GAMMA_ESTIMATORS),
        "assumes a gamma population, which has no negative values",
        (NEGATIVE,),
    ),
    Conflict((TUPLE_SUM,), "is a way to sum the U-statistic", _NOT_BY_TUPLES),
    Conflict(
        (DECOMPOSITION,), "splits the U-statistic or the plug-in value", _NOT_BY_TUPLES
    ),
    Conflict(
        _methods(*GAMMA_METHODS),
        "rests on independent gamma draws and the fitted shape",
        (WEIGHTS, UNITS, REPLICATES, NEGATIVE, UNBIASED_FALSE, *_estimators("plug-in")),
        _GENERAL_METHODS,
    ),
    Conflict(
        _methods("parametric"),
        "estimates the index at the fitted gamma shape",
        _estimators("u-statistic", "jackknife", "gamma-umvue"),
        "Leave the estimator out.",
    ),
    Conflict(
        _methods("pareto-tail"),
        "gives a Pareto tail to independent observations that are not negative",
        (UNITS, REPLICATES, NEGATIVE, *_estimators(*GAMMA_ESTIMATORS)),
        _GENERAL_METHODS,
    ),
    Conflict(
        _methods("percentile", "basic", "bca"),
        "draws resamples of its own",
        (REPLICATES,),
        "Leave the method out.",
    ),
    Conflict(
        (BOOTSTRAP_TEST,),
        "resamples independent samples",
        (ONE_SURVEY, REPLICATES),
        _GENERAL_METHODS,
    ),
    Conflict(
        (IMPUTATIONS,),
        "combines standard errors",
        (
            *_methods("adaptive", *BOOTSTRAP_METHODS, *GAMMA_METHODS, "pareto-tail"),
            GAMMA_FIT,
        ),
        "Use --interval jackknife or delta.",
    ),
    Conflict(
        (OWN_ESTIMATOR,),
        "has no standard error",
        _methods(*METHODS),
        "Study it apart.",
    ),
    Conflict(
        (QUANTILE,),
        "jumps as the masses change, which the delta method and the jackknife miss",
        (
            *_methods("adaptive", "delta", "jackknife", "studentized", "bca"),
            *_methods("gamma-exact", "pareto-tail"),
            *_estimators("jackknife"),
            JACKKNIFE_REPLICATES,
        ),
        'Use the percentile bootstrap: confidence_interval(..., method="percentile").',
    ),
    Conflict(
        (WOODRUFF,),
        "jumps from value to value, which neither deletions nor a fitted tail follow",
        (*_methods("pareto-tail"), *_estimators("jackknife")),
        "Leave that option out.",
    ),
    Conflict(
        (RANKS,),
        "is a second variable, which a model of the values leaves out",
        (*_methods(*GAMMA_METHODS, "pareto-tail"), *_estimators(*GAMMA_ESTIMATORS)),
        "Leave that option out.",
    ),
    Conflict(
        (SUMMARY,),
        "keeps no rows to resample",
        _methods(*BOOTSTRAP_METHODS, "pareto-tail"),
        _GENERAL_METHODS,
    ),
    Conflict(
        (SUMMARY,),
        "keeps nothing of a row but its value and its weight",
        (UNITS, REPLICATES, IMPUTATIONS, RANKS, DECOMPOSITION, GAMMA_FIT),
        "That needs the raw data in memory.",
    ),
)
"""Whatever is not listed goes together. Counts go with everything."""


def goes_with(option: str, other: str) -> bool:
    return not any(
        (option in conflict.subjects and other in conflict.others)
        or (other in conflict.subjects and option in conflict.others)
        for conflict in CONFLICTS
    )


def serves_estimator(method: str, estimator: object) -> bool:
    """Whether a method gives intervals for this estimator, or for the default one."""
    return goes_with(method_option(method), estimator_option(str(estimator)))


def require_compatible(chosen: dict[str, str]) -> None:
    """Refuse options that conflict. `chosen` has the user's own words for each."""
    if len(chosen) < 2:
        return
    for subjects, reason, others, advice in CONFLICTS:
        for subject in filter(chosen.__contains__, subjects):
            for other in filter(chosen.__contains__, others):
                raise InputError(
                    f"{chosen[subject]} {reason}, so it does not go with "
                    f"{chosen[other]}. {advice}".rstrip()
                )


def _listed(options: tuple[str, ...]) -> str:
    """Methods and estimators are named together, after the other options."""
    phrases = [option for option in options if not option.startswith("the `")]
    for kind in ("comparison", "method", "estimator"):
        names = [
            option.split()[1]
            for option in options
            if option.startswith("the `") and option.endswith(kind)
        ]
        if names:
            noun = kind if len(names) == 1 else f"{kind}s"
            phrases.append(f"the {noun} {', '.join(names)}")
    return "; ".join(phrases)


def as_markdown() -> str:
    rows = [("option", "does not go with", "because it"), ("---",) * 3]
    rows += [(_listed(c.subjects), _listed(c.others), c.reason) for c in CONFLICTS]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


if __name__ == "__main__":
    print(as_markdown())
