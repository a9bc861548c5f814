"""Bonferroni's index, 1 - ∫ L(p) / p dp, where L is the Lorenz curve.

By parts, that is -∫ F(x) log F(x) dx / μ, where F is the distribution function. So each
spacing of a sorted sample counts -F log F times. No term is negative, and none cancels.
"""

from __future__ import annotations

from typing import final

from jaxtyping import Float

from npri_jax._base.arrays.last_axis import cumsum, sum_after
from npri_jax._base.arrays.library import Array, namespace
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.protocol.functional import Facts
from npri_jax._core.protocol.plug_in import PlugIn
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.base import RISES, Index


class ShortfallOfLowerMeans(PlugIn):
    def value(self, sample: Sample) -> Float[Array, "*batch"]:
        xp = namespace(sample.x)
        spacings = xp.diff(sample.x, axis=-1)
        below = cumsum(sample.every_mass)[..., :-1]
        above = sum_after(sample.every_mass)[..., :-1]
        # -log F = log(1 + above / below), which keeps its digits as F nears 1.
        logs = xp.log1p(above / or_one(below))
        amount = sample.mean * sample.total_mass[..., 0]
        return (spacings * below * logs).sum(-1) / amount


@final
class Bonferroni(Index):
    """How far the mean of those below each rank falls short of the mean of all, on
    average: 1 - ∫ L(p) / p dp. Text form `bonferroni`.

    It weighs the poorest more than the Gini does. L is the Lorenz curve, which is
    linear between the points of the weighted sample. The integral is exact, so the
    estimate differs by O(1 / n) from the usual sum over n - 1 ranks. Under gamma(1), π²
    / 6 - 1.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Bonferroni(), [0, 4]).round(6))  # log 2
        0.693147

    References:
        Bonferroni (1930), *Elementi di statistica generale*.
    """

    _name = "bonferroni"
    _reading = (
        "How far the mean of those below each rank falls short of the mean of all. The "
        f"poorest weigh heavily. {RISES}"
    )

    def _functional(self) -> ShortfallOfLowerMeans:
        facts = Facts(range=(0.0, 1.0), takes_zeros=True, is_monotone=True)
        return ShortfallOfLowerMeans(facts=facts)
