"""A domain: the part of a survey that a statistic is of.

The rest still counts in the design.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Integer

from npri_jax._base.arrays.library import Array, is_traced, namespace
from npri_jax._base.arrays.parameters import Data
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.errors import InputError
from npri_jax._core.samples.sample import Sample
from npri_jax._input import checks
from npri_jax._input.checks import refuse_values
from npri_jax._input.convert import real_array
from npri_jax._input.rules import Rules
from npri_jax._input.shapes import repeated


@dataclasses.dataclass(frozen=True)
class Members:
    """A domain by its positions, in any order.

    If they come in the order of the values, no index need sort them.
    """

    positions: Integer[np.ndarray, " members"]
    length: int
    title: str = "its domain"
    """What messages call it."""

    def mask(self) -> Bool[np.ndarray, " length"]:
        return np.bincount(self.positions, minlength=self.length) > 0


def read_domain(domain: Data) -> Bool[Array, "..."]:
    """As a boolean array. A plain one passes as it is."""
    if type(domain) is np.ndarray and domain.dtype == bool:
        return domain
    values = real_array("domain", domain)
    if not is_traced(values):
        values = np.asarray(values)
        advice = (
            "A domain is a mask: true for each row that belongs to it, and false for "
            "the others."
        )
        is_neither = (values != 0) & (values != 1)
        refuse_values("domain", is_neither, "missing or not boolean", advice)
    if values.ndim == 0:
        raise InputError(
            "domain must be a mask, with one truth value for each observation."
        )
    return values.astype(bool)


def masked_to(raw: Sample, domain: Bool[Array, "... length"]) -> Sample:
    """Whatever lies outside becomes padding, and cannot make the sample invalid."""
    with numpy_rules():
        xp = namespace(raw.x, raw.counts, domain)
        x = xp.where(domain, raw.x, np.nan)
        counts = xp.where(domain, 1.0 if raw.counts is None else raw.counts, 0.0)
        weights = raw.weights
        if weights is not None:
            # Outside, the count is zero, so any valid weight will do.
            # NumPy weights stay so under a traced x, where the checks can see them.
            weights = namespace(weights, domain).where(domain, weights, 1.0)
    return dataclasses.replace(raw, x=x, counts=counts, weights=weights)


def narrowed(raw: Sample, positions: Integer[Array, "..."]) -> Sample:
    return jax.tree.map(lambda a: a[..., positions], raw)


class DomainRows(NamedTuple):
    """All the rows of a survey, and which of them the statistic is of."""

    whole: Sample
    mask: Bool[Array, "... length"] | None = None
    """The domain, if the rows outside it stay as padding."""
    kept: Integer[Array, " members"] | None = None
    """The domain's positions, if the rows outside it are taken out."""

    @classmethod
    def of(
        cls, whole: Sample, domain: Bool[Array, "... length"] | None, narrows: bool
    ) -> "DomainRows":
        """If it `narrows`, the rows outside one known mask are taken out."""
        if domain is None:
            return cls(whole)
        if narrows and domain.ndim == 1 and not is_traced(domain):
            return cls(whole, kept=np.flatnonzero(domain))
        return cls(whole, mask=domain)

    @property
    def has_domain(self) -> bool:
        return self.mask is not None or self.kept is not None

    def within_domain(self) -> Sample:
        if self.kept is not None:
            return narrowed(self.whole, self.kept)
        return self.whole if self.mask is None else masked_to(self.whole, self.mask)

    def repeated(
        self, limit: int, need: str | None, narrows: bool
    ) -> tuple[DomainRows, Integer[Array, " n"]] | None:
        """With each row repeated by its count, and where each came from.

        None if that would pass the limit, or an error if there is a `need` for it.
        """
        whole = self.whole
        if self.has_domain and not is_traced(whole.counts):
            # The counts outside the domain have not been needed until now. They give
            # the survey's size, so a bad one is refused even under lenient rules.
            takes_missing = Rules(0, "", nan_policy="omit")
            checks.check_values("counts", np.asarray(whole.counts), takes_missing)
        found = repeated(whole, limit, need)
        if found is None:
            return None
        each, origins = found
        mask = self.mask
        if self.kept is not None:
            mask = Members(np.asarray(self.kept), whole.length).mask()
        mask = None if mask is None else mask[..., origins]
        return DomainRows.of(each, mask, narrows), origins
