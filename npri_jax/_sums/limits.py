"""How much direct summation one sample may ask for."""

import math
from decimal import Decimal

from npri_jax._errors import InputError

MAX_EVALUATIONS = 2**35
"""About 3.4e10 kernel evaluations: tens of seconds on a CPU."""

_MAX_RANK = 2**31 - 2**12


def tuple_count(n: int, m: int, repeated: bool) -> int:
    """Subsets of m positions out of n, or multisets if positions can repeat."""
    return math.comb(n + m - 1 if repeated else n, m)


def check_work(n: int, m: int, repeated: bool, passes: int = 1) -> None:
    """Refuse a direct sum that visits each tuple `passes` times, if that is too much."""
    tuples = tuple_count(n, m, repeated)
    if tuples * passes <= MAX_EVALUATIONS and tuple_count(n - 1 + repeated, m - 1, repeated) <= _MAX_RANK:
        return
    times = f", each visited {passes:,} times (for resamples and argument orders)" if passes > 1 else ""
    smooth = ", or declare a smooth kernel with Custom(..., smooth=True)" if m == 2 else ""
    raise InputError(
        f"n = {n:,} observations give {Decimal(tuples):.2e} tuples of {m}{times}: past the limit of "
        f"{MAX_EVALUATIONS:.1e} kernel evaluations, and of {_MAX_RANK:.1e} tuples of {m - 1}. Use "
        f'estimate(..., method="incomplete", n_terms=...), an unbiased average over random tuples{smooth}.'
    )
