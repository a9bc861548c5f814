"""A short study's intervals and tests, by the library's own verbs in NumPy.

One that does not resample takes NumPy less time on a few thousand samples than it would
take to compile.
"""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from npri_jax._api.compare import compare
from npri_jax._api.intervals import confidence_interval
from npri_jax._base.arrays.tree import STATIC, Tree
from npri_jax._base.errors import collected_warnings
from npri_jax._base.options import Estimator
from npri_jax._indices.base import Index


class ByVerb(Tree):
    """It takes the place of a built-in procedure, and has its `lengths`."""

    in_unit: ClassVar[bool] = False

    estimand: Index
    method: Any = dataclasses.field(metadata=STATIC)
    estimator: Estimator | None = dataclasses.field(metadata=STATIC)
    confidence_level: float = dataclasses.field(metadata=STATIC)
    lengths: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    def __call__(
        self, *samples: Float[np.ndarray, "replicates _"]
    ) -> Float[np.ndarray, "results replicates"]:
        options: dict[str, Any] = {
            "method": self.method,
            "estimator": self.estimator,
            "confidence_level": self.confidence_level,
            "on_invalid": "nan",
        }
        # A study gives its own warnings, once and not for each round.
        with collected_warnings():
            if len(samples) == 2:
                return np.stack([compare(self.estimand, *samples, **options).pvalue])
            interval = confidence_interval(self.estimand, *samples, **options)
        return np.stack([interval.low, interval.high])
