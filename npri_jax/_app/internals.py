"""All that the application takes from the library beyond its public names and `_base`.

No other module of the application may import from the library's folders. So a change
there that leaves these names and the public ones alone cannot break the command.
"""

from npri_jax._backends.numpy import thresholds
from npri_jax._backends.numpy.thresholds import resampling_each_of
from npri_jax._core.protocol.functional import with_debts
from npri_jax._core.protocol.optional import Decomposable
from npri_jax._core.samples.bins import Bins
from npri_jax._core.samples.covariates import RANK, is_amount, source_name
from npri_jax._core.samples.designs import Lonely, Replicates, Units
from npri_jax._core.samples.ragged import by_group
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.base import BUILT_IN, functional_of, reading_of, require_index
from npri_jax._indices.concentration.sources import FIGURES
from npri_jax._indices.estimators import own_estimator
from npri_jax._indices.lorenz.points import ShareByRank
from npri_jax._inference.differences import finished, t_test
from npri_jax._inference.heavier_tail import tail_of
from npri_jax._inference.limits import in_range, t_limits
from npri_jax._inference.recipe import Alternative, tail_probability
from npri_jax._inference.results import SourceDecomposition
from npri_jax._inference.spread import Spread
from npri_jax._inference.summaries.accuracy import (
    Accuracy,
    accuracy_of,
    affordable_bins,
    quantiles_read_by,
    widened_limits,
)
from npri_jax._inference.summaries.pieces import Vectors, of_array
from npri_jax._inference.summaries.points import points_of
from npri_jax._inference.summaries.summary import (
    RunningSummary,
    bins_of,
    merged_summaries,
)
from npri_jax._input.design import Labels, implied_weights, read_units
from npri_jax._input.domains import Members
from npri_jax._input.ranks import read_ranks
from npri_jax._input.replicates import Form, Kind, full_replicates
from npri_jax._input.rules import Rules
from npri_jax._input.surveys import parsed_of
from npri_jax._study import reproduce as paper
from npri_jax._study.plan.forms import (
    POPULATIONS,
    parse_index,
    parse_population,
    usages,
)
from npri_jax._study.results.checkpoint import is_checkpoint
from npri_jax._study.results.printing import (
    ResultRow,
    names_of_intervals,
    names_of_tests,
    tables,
)

__all__ = [
    "BUILT_IN",
    "FIGURES",
    "POPULATIONS",
    "RANK",
    "Accuracy",
    "Alternative",
    "Bins",
    "Decomposable",
    "Form",
    "Kind",
    "Labels",
    "Lonely",
    "Members",
    "Replicates",
    "ResultRow",
    "Rules",
    "RunningSummary",
    "Sample",
    "ShareByRank",
    "SourceDecomposition",
    "Spread",
    "Units",
    "Vectors",
    "accuracy_of",
    "affordable_bins",
    "bins_of",
    "by_group",
    "finished",
    "full_replicates",
    "functional_of",
    "implied_weights",
    "in_range",
    "is_amount",
    "is_checkpoint",
    "merged_summaries",
    "names_of_intervals",
    "names_of_tests",
    "of_array",
    "own_estimator",
    "paper",
    "parse_index",
    "parse_population",
    "parsed_of",
    "points_of",
    "quantiles_read_by",
    "read_ranks",
    "read_units",
    "reading_of",
    "require_index",
    "resampling_each_of",
    "source_name",
    "t_limits",
    "t_test",
    "tables",
    "tail_of",
    "tail_probability",
    "thresholds",
    "usages",
    "widened_limits",
    "with_debts",
]
