"""The Gini by groups (Bhattacharya and Mahalanobis, 1967; Pyatt, 1976).

Pairs inside one group make the part within. The distance between the group means of the
other pairs makes the part between. What is left comes from groups whose values overlap.
"""

from npri_jax._numerics.arrays import at, cumsum, pick, segment_sum
from npri_jax._numerics.backend import Array, frozen, like, namespace
from npri_jax._protocol.effects import Effects
from npri_jax._protocol.optional import OfGroups
from npri_jax._samples.sample import Sample
from npri_jax._samples.sorting import unpermuted
from npri_jax._sums.segments import Segments, all_distances


def _below_less_above(values: Array, order: Array) -> Array:
    ranked = pick(values, order)
    running = cumsum(ranked)
    return unpermuted(2 * running - ranked - running[..., -1:], order)


def gini_parts(whole: Sample, groups: Array, count: int) -> OfGroups:
    xp = namespace(whole.x)
    x = whole.x - whole.x[0]
    segments = Segments(groups, count)

    def parts(sample: Sample, with_effects: bool) -> Effects:
        masses = xp.ones_like(x) if sample.masses is None else sample.masses
        mass = segment_sum(masses, groups, count)
        amount = segment_sum(masses * x, groups, count)
        order = xp.argsort(frozen(amount / xp.where(mass != 0, mass, 1)), axis=-1)
        between = (
            x * _below_less_above(mass, order)[..., groups]
            - _below_less_above(amount, order)[..., groups]
        )
        every = all_distances(x, masses)
        within = segments.distances(x, masses)
        rows = xp.stack([every, within, between, every - within - between])
        weights = at(sample.weights, slice(None))
        mean = sample.mean[..., None]
        partners = sample.total_mass - weights * sample.unbiased
        pairs = (masses * partners).sum(-1, keepdims=True)
        estimates = (masses * rows).sum(-1, keepdims=True) / (2 * mean * pairs)
        if not with_effects:
            return Effects(estimates[..., 0], like(0.0, x))
        on_scale = (sample.x - mean) / (mean * sample.total_mass) + 2 * partners / pairs
        return Effects(
            estimates[..., 0], weights * (rows / (mean * pairs) - estimates * on_scale)
        )

    return parts
