"""The results' classes, under the module name that released pickles have for them."""

from npri_jax._inference.results import (
    Comparison,
    ConfidenceInterval,
    Decomposition,
    FitTest,
    GoodnessOfFit,
    Part,
)

__all__ = [
    "Comparison",
    "ConfidenceInterval",
    "Decomposition",
    "FitTest",
    "GoodnessOfFit",
    "Part",
]
