"""Numbers that surveys write for no answer, such as 999999 and -9."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Integer

from npri_jax._app.files.cells import cell_text
from npri_jax._app.selection.matching import is_among


def _usual_codes() -> Float[np.ndarray, " codes"]:
    """99, 998, 9997, 8888, 999.99 and the like."""
    codes = []
    for width in range(2, 13):
        codes += [float("9" * (width - 1) + last) for last in "9876"]
        codes += [float("8" * width), float("7" * width)]
    codes += [round(10.0**width - 0.01, 2) for width in range(3, 11)]
    return np.unique(codes)


_POSITIVE = _usual_codes()
_OF_THE_US_CENSUS = [-666666666, -222222222, -333333333, -555555555]
_CODES = np.concatenate([_POSITIVE, -_POSITIVE, -np.arange(1.0, 10), _OF_THE_US_CENSUS])
_LONG_CODE = 990
"""A code below this is an ordinary value in many columns."""
_NEAR = 20
"""The values within this distance of a code are its neighbours."""
LOOKS_CODED = "looks like a code for a missing value"


def _usual_repeats(others: Float[np.ndarray, " rows"]) -> float:
    """How often a value that is not round may recur, as a household's does in the rows
    of its members."""
    _, repeats = np.unique(others[others % 5 != 0], return_counts=True)
    return float(np.quantile(repeats, 0.99)) if len(repeats) else 0


def likely_codes(
    name: str, values: Float[np.ndarray, " rows"], keep: Sequence[str]
) -> list[float]:
    """The codes that stand apart from all the values, or are far commoner than others.

    `keep` has the numbers, and the names of columns, that the user vouches for.
    """
    ordered = np.sort(values[~np.isnan(values)])

    def count_within(distance: float) -> Integer[np.ndarray, " codes"]:
        first = np.searchsorted(ordered, _CODES - distance)
        return np.searchsorted(ordered, _CODES + distance, "right") - first

    times = count_within(0)
    if not times.any() or is_among(keep, name):
        return []
    others = ordered[~np.isin(ordered, _CODES[times > 0])]
    if not (others > 0).any():
        return []
    neighbours = count_within(_NEAR) - times
    is_long = np.abs(_CODES) > _LONG_CODE

    # A column that merely ends at 999, as one of 1 to 999 does, comes close to it. A
    # short code, such as 77, is often a true outlier. So it must be 1.5 times the
    # largest other value, or 10 times if it occurs only once.
    largest = np.abs(others).max()
    gap_of_short = np.where(times > 1, largest / 2, 9 * largest)
    least_gap = np.where(is_long, _NEAR, gap_of_short)
    is_beyond_all = np.abs(_CODES) > largest + least_gap
    is_far_below = is_long & (min(others[0], 0) - _CODES > _NEAR)

    # An ordinary value has about a fortieth of the count of its neighbours.
    is_heaped = (times > 2 + neighbours / 4) & (is_long | (_CODES < 0))
    if is_heaped.any():
        is_heaped &= times > _usual_repeats(others)

    suspects = _CODES[(times > 0) & (is_beyond_all | is_far_below | is_heaped)]
    return [code for code in suspects.tolist() if not is_among(keep, cell_text(code))]


def advice_on(codes: list[float], remedy: str = "--missing ") -> str:
    """The two ways on. `remedy` goes before a code, to leave it out."""
    texts = list(map(cell_text, codes))
    leave_out = " ".join(remedy + text for text in texts)
    keep = " ".join(f"--keep {text}" for text in texts)
    return f"If so, give {leave_out}; if it is a true value, give {keep}."
