"""What an analysis was asked to do, checked before the file is read."""

import dataclasses
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, Literal, TypeAlias, get_args

from npri_jax import Index
from npri_jax._app.internals import (
    RANK,
    Alternative,
    Form,
    Kind,
    Lonely,
    functional_of,
    parse_index,
    require_index,
    tail_probability,
)
from npri_jax._base import limits as _limits
from npri_jax._base.arrays.parameters import one_of, whole_number
from npri_jax._base.errors import InputError
from npri_jax._base.options import (
    COUNTS,
    DECOMPOSITION,
    ESTIMATORS,
    GAMMA_FIT,
    IMPUTATIONS,
    METHODS,
    NEGATIVE,
    RANKS,
    REPLICATES,
    SUMMARY,
    UNITS,
    WEIGHTS,
    Estimator,
    IntervalMethod,
    estimator_option,
    method_option,
    require_compatible,
)
from npri_jax._stored import stored

Negative: TypeAlias = Literal["omit", "zero", "keep"]
TotalRule: TypeAlias = Literal["omit", "keep"]
DEFAULT_INDICES = ("gini", "scv", "shannon")
STANDARD_INDICES = ("gini", "theil", "mld", "atkinson:0.5", "palma", "share:0.9,1")


_OPTION_OF_ROLE = {
    "weights": WEIGHTS,
    "persons": WEIGHTS,
    "counts": COUNTS,
    "clusters": UNITS,
    "strata": UNITS,
    "fpc": UNITS,
    "imputations": IMPUTATIONS,
}


def several(value: object) -> list[Any]:
    """An argument that may be None, one thing or several, as a list."""
    if value is None:
        return []
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return [value]


def read_indices(given: Iterable[Index | str]) -> list[Index]:
    """Indices from their text forms, with "standard" spelled out."""
    indices: list[Index] = []
    for item in given:
        if str(item).lower() == "standard":
            indices += map(parse_index, STANDARD_INDICES)
        elif isinstance(item, str):
            indices.append(parse_index(item))
        else:
            indices.append(require_index(item))
    return indices


def needs_ranks(index: Index) -> bool:
    return RANK in functional_of(index).needs.covariates


def _row_span(text: str) -> tuple[float, float] | None:
    """The first and last row of 5, 5:56, 5: or :56. A hyphen may stand for the
    colon."""
    match = re.fullmatch(r"([0-9]*)(?:[:-]([0-9]*))?", text)
    if not text or match is None:
        return None
    first_text, last_text = match.groups()
    first = float(first_text or 1)
    last = first if last_text is None else float(last_text or math.inf)
    return (first, last) if 1 <= first <= last else None


def row_spans(rows: str | None) -> list[tuple[float, float]]:
    """The spans that `--rows` lists."""
    if not rows:
        return []
    spans = []
    for text in rows.replace(" ", "").split(","):
        span = _row_span(text)
        if span is None:
            raise InputError(
                "--rows takes FIRST:LAST, such as 5:56, 5: or 2:9,12:20, counted from "
                f"1; got {rows!r}."
            )
        spans.append(span)
    return spans


def read_rscales(given: object) -> list[float] | None:
    """Numbers, or text that lists them with commas."""
    texts = [text for item in several(given) for text in str(item).split(",")]
    try:
        return list(map(float, texts)) or None
    except ValueError:
        raise InputError(
            f"--replicate-rscales takes numbers, such as 0.5,0.5,0.75; got {given!r}."
        ) from None


@stored
@dataclasses.dataclass(frozen=True)
class Replication:
    """But for `columns`, these are the arguments of `ReplicateDesign`."""

    columns: Sequence[str] = ()
    """Names or patterns."""
    kind: Kind | None = None
    rho: float | None = None
    scale: float | None = None
    mse: bool = True
    rscales: list[float] | None = None
    form: Form | None = None

    def __post_init__(self) -> None:
        one_of("--replicate-kind", self.kind or "sdr", get_args(Kind))
        one_of("--replicate-form", self.form or "weights", get_args(Form))
        has_scale = any(
            given is not None for given in (self.kind, self.scale, self.rscales)
        )
        if bool(self.columns) != has_scale:
            raise InputError(
                "--replicate-weights goes with --replicate-kind "
                f"({', '.join(get_args(Kind))}) or --replicate-scale. The survey's "
                "manual says which."
            )
        if self.form is not None and not self.columns:
            raise InputError(
                "--replicate-form says what the --replicate-weights are, so it needs "
                "them."
            )


@stored
@dataclasses.dataclass(frozen=True)
class Choice:
    """Which rows and columns are analysed, and what each column is for."""

    roles: dict[str, list[str]]
    """The columns that serve as weights, counts, persons, clusters, strata, fpc and
    imputations. Only strata may have several."""
    where: Sequence[str] = ()
    by: Sequence[str] = ()
    replication: Replication = Replication()
    lonely: Lonely = "raise"
    missing: Sequence[str] = ()
    negative: Negative | None = None
    totals: TotalRule | None = None
    unit_matters: bool = False
    """Whether a result depends on the unit of the values, as a gamma's rate does."""
    rank_by: str | None = None
    sources: Sequence[str] = ()
    is_streamed: bool = False
    """Whether the rows are summarized as they are read, and are not kept."""
    zero: Sequence[str] = ()
    keep: Sequence[str] = ()

    def __post_init__(self) -> None:
        one_of("--lonely", self.lonely, get_args(Lonely))
        one_of("--negative", self.negative or "omit", get_args(Negative))
        one_of("--totals", self.totals or "keep", get_args(TotalRule))
        replication = self.replication
        roles = set(self.roles)
        if {"weights", "counts"} <= roles:
            raise InputError(
                "Give --weights (sampling weights) or --counts (frequencies), not both."
            )
        if {"persons", "counts"} <= roles:
            raise InputError(
                "--persons multiplies sampling weights, so it does not go with "
                "--counts."
            )
        if replication.columns and (self.has_units or "weights" not in roles):
            raise InputError(
                "--replicate-weights needs --weights, and takes the place of "
                "--clusters, --strata and --fpc."
            )

    def options(self) -> dict[str, str]:
        """The chosen options that `npri_jax._base.options` has rules for, with their
        flags."""
        chosen = {_OPTION_OF_ROLE[role]: f"--{role}" for role in self.roles}
        if self.replication.columns:
            chosen[REPLICATES] = "--replicate-weights"
        if self.negative == "keep":
            chosen[NEGATIVE] = "--negative keep"
        if self.is_streamed:
            chosen[SUMMARY] = "--stream"
        return chosen

    @property
    def has_units(self) -> bool:
        return bool({"clusters", "strata", "fpc"} & set(self.roles))

    @property
    def has_design(self) -> bool:
        """Whether rows that are not analysed still count."""
        return self.has_units or bool(self.replication.columns)

    @property
    def is_independent(self) -> bool:
        return set(self.roles) <= {"counts"}


@stored
@dataclasses.dataclass(frozen=True)
class Settings:
    """The choice of rows and columns, and what is to be computed from them."""

    choice: Choice
    indices: list[Index]
    interval: IntervalMethod | None
    confidence_level: float
    alternative: Alternative
    resamples: int
    seed: int
    estimator: Estimator | None
    fit_gamma: bool
    decompose: bool
    versus: str | None
    deciles: bool = False

    def __post_init__(self) -> None:
        tail_probability(self.confidence_level, self.alternative)
        whole_number("--resamples", self.resamples, 2, _limits.RESAMPLES)
        if self.interval is not None:
            one_of("--interval", self.interval, METHODS)
        if self.estimator is not None:
            one_of("--estimator", self.estimator, ESTIMATORS)
        self._require_compatible()
        self._require_a_use_for_ranks()
        if (self.decompose or self.versus is not None) and not self.choice.by:
            flag = "--decompose" if self.decompose else "--versus"
            raise InputError(f"{flag} needs groups: give --by.")

    def _require_a_use_for_ranks(self) -> None:
        ranked = list(filter(needs_ranks, self.indices))
        if ranked and self.choice.rank_by is None:
            raise InputError(
                f"{ranked[0]} needs --rank-by, the column that ranks the rows, such as "
                "their income."
            )
        if self.choice.rank_by is not None and not (ranked or self.deciles):
            raise InputError(
                "None of these indices has a use for --rank-by. Add --index "
                "concentration or --deciles, or leave it out."
            )

    def _further_columns(self) -> dict[str, str]:
        """The options that read more of a row than its value and its weight."""
        chosen = {}
        if self.choice.rank_by is not None:
            chosen[RANKS] = "--rank-by"
        if self.decompose or self.choice.sources:
            chosen[DECOMPOSITION] = "--decompose" if self.decompose else "--source"
        return chosen

    def _require_compatible(self) -> None:
        chosen = self.choice.options()
        if self.interval is not None:
            chosen[method_option(self.interval)] = f"--interval {self.interval}"
        if self.fit_gamma:
            chosen[GAMMA_FIT] = "--fit-gamma"
        # Any other estimator's conflict with an interval or a design is met row by row,
        # where it leaves a note and whatever can still be computed. The parametric
        # interval would put its own estimate in that estimator's place.
        if self.estimator == "plug-in":
            chosen[estimator_option("plug-in")] = "--plug-in"
        elif self.interval == "parametric" and self.estimator is not None:
            chosen[estimator_option(self.estimator)] = f"--estimator {self.estimator}"
        require_compatible(chosen)
        if self.choice.is_streamed:
            require_compatible({SUMMARY: "--stream"} | self._further_columns())
        flag = self._further_columns().get(DECOMPOSITION)
        if flag is not None and self.estimator is not None:
            option = estimator_option(self.estimator)
            require_compatible(
                {DECOMPOSITION: flag, option: f"--estimator {self.estimator}"}
            )

    @property
    def method(self) -> IntervalMethod:
        """The intervals', with the default settled."""
        is_imputed = "imputations" in self.choice.roles
        return self.interval or ("jackknife" if is_imputed else "adaptive")
