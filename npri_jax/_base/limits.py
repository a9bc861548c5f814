"""The largest sizes that a call may ask for.

Each is well above what a real job needs. Past it, a mistyped number would fill the
memory or run for ever.
"""

GROUPS = 10**7
"""`n_groups`, unless there are more rows than this."""
RESAMPLES = 10**7
ORDER = 10**5
"""m, the number of arguments of a built-in kernel."""
CUSTOM_ORDER = 100
STUDY_SIZE = 10**7
"""The observations in one sample of a study."""
REPLICATES = 10**13
"""Of a study, which keeps only their sums."""
KEPT_REPLICATES = 10**9
"""Of `sampling_distribution`, which gives them all."""
FUNCTION_MATRIX = 4096
"""Up to this n, the resamples of a user's pair kernel are not held to the limit on
work, as they can be products with its matrix."""
