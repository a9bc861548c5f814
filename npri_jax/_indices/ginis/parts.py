"""The Gini by groups (Bhattacharya and Mahalanobis, 1967; Pyatt, 1976).

Pairs inside one group make the part within. The distance between the group means of the
other pairs makes the part between. What is left comes from groups whose values overlap.
"""

from __future__ import annotations

from jaxtyping import Float, Integer

from npri_jax._base.arrays.last_axis import cumsum, pick, segment_sum
from npri_jax._base.arrays.library import Array, cast_like, namespace, stop_gradient
from npri_jax._base.arrays.spans import in_span
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.protocol.optional import OfGroups
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.sorting import unpermuted
from npri_jax._core.sums.segments import Segments, all_distances


def _below_less_above(
    values: Float[Array, "*batch groups"], order: Integer[Array, "*batch groups"]
) -> Float[Array, "*batch groups"]:
    """For each group, the total of those before it in this order, less those after."""
    ranked = pick(values, order)
    running = cumsum(ranked)
    return unpermuted(2 * running - ranked - running[..., -1:], order)


def gini_parts(
    whole: Sample, groups: Integer[Array, " length"], count: int
) -> OfGroups:
    xp = namespace(whole.x)
    x = whole.x - whole.x[0]
    segments = Segments(groups, count)

    def parts(sample: Sample, with_effects: bool) -> Effects:
        masses = sample.every_mass
        mass = segment_sum(masses, groups, count)
        amount = segment_sum(masses * x, groups, count)
        by_mean = xp.argsort(
            stop_gradient(amount / xp.where(mass != 0, mass, 1)), axis=-1
        )
        # Each observation's distances to the others. Between groups they are signed by
        # the order of the means, so that over a group they add up to the means' own.
        signed_mass = _below_less_above(mass, by_mean)[..., groups]
        signed_amount = _below_less_above(amount, by_mean)[..., groups]
        between = x * signed_mass - signed_amount
        every = all_distances(x, masses)
        within = segments.distances(x, masses)
        rows = xp.stack([every, within, between, every - within - between])

        weights = in_span(sample.weights, slice(None))
        mean = sample.mean[..., None]
        # In the U-statistic, an observation is no partner of its own.
        partners = sample.total_mass - weights * sample.unbiased
        pairs = (masses * partners).sum(-1, keepdims=True)
        estimates = (masses * rows).sum(-1, keepdims=True) / (2 * mean * pairs)
        if not with_effects:
            return Effects(estimates[..., 0], cast_like(0.0, x))
        # A weight adds to a part's distances, and to the log of mean × pairs.
        on_scale = (sample.x - mean) / (mean * sample.total_mass) + 2 * partners / pairs
        slopes = rows / (mean * pairs) - estimates * on_scale
        return Effects(estimates[..., 0], weights * slopes)

    return parts
