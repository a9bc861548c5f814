"""One call of a verb, which may be made again on each part of its data."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import PyTree, UInt

from npri_jax._base.arrays.library import Array
from npri_jax._core.protocol.functional import Functional
from npri_jax._indices.base import Index, functional_of
from npri_jax._input.arguments import Arrays, Given
from npri_jax._input.convert import Output
from npri_jax._input.estimand import read_index
from npri_jax._input.request import Request, build
from npri_jax._input.rules import Rules, Use


class Verb(NamedTuple):
    """A verb that takes one sample, with its own options already chosen."""

    rules: Rules
    use: Use
    run: Callable[[Request], PyTree]
    """Its result, before that is put in the user's form."""
    key: UInt[Array, "2"] | None = None
    is_plain_estimate: bool = False
    """Whether it gives the estimate alone, by whichever way is quickest."""
    name: str = "x"
    """What messages call the values."""


@dataclasses.dataclass(frozen=True)
class Call:
    verb: Verb
    index: Index
    given: Given
    output: Output

    def request(self, arrays: Arrays) -> Request:
        verb = self.verb
        arguments = verb.rules, self.given, verb.use, self.output, verb.name
        return build(self.index, arrays, *arguments)

    def on(self, arrays: Arrays) -> PyTree:
        return self.verb.run(self.request(arrays))

    def read_index(self) -> tuple[Functional, Rules]:
        """The functional and the complete rules. Refuses options that conflict."""
        verb = self.verb
        arguments = self.index, verb.rules, self.given, verb.use, self.output
        functional, rules = read_index(*arguments)
        assert functional is not None
        return functional, rules

    @property
    def is_lenient(self) -> bool:
        return self.given.on_invalid == "nan"

    @property
    def lenient(self) -> "Call":
        """The same, with NaN for an invalid sample."""
        return dataclasses.replace(self, given=self.given._replace(on_invalid="nan"))

    @property
    def along_last_axis(self) -> "Call":
        return dataclasses.replace(self, given=self.given._replace(axis=-1))

    @property
    def without_design(self) -> "Call":
        """The same, but that a domain is a sample of its own."""
        use = self.verb.use._replace(with_design=False)
        return dataclasses.replace(self, verb=self.verb._replace(use=use))

    def bare_functional(self, arrays: Arrays) -> Functional | None:
        """The functional, if the call is for no more than an estimate from host values.

        Shortcuts take such a call before its values are checked.
        """
        given = self.given
        has_own_estimator = given.estimator in (None, "plug-in") or (
            given.estimator == "u-statistic" and given.unbiased
        )
        is_bare = (
            self.verb.is_plain_estimate
            and self.output.on_host
            and arrays.has_only_values
            and has_own_estimator
        )
        return functional_of(self.index) if is_bare else None
