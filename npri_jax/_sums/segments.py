"""Sums of distances within the parts of one sorted sample."""

import numpy as np

from npri_jax._numerics.arrays import cumsum, pad_last, segment_sum, stable_order
from npri_jax._numerics.backend import Array, namespace
from npri_jax._samples.sorting import unpermuted


class Segments:
    """A partition of the positions."""

    def __init__(self, labels: Array, count: int) -> None:
        xp = namespace(labels)
        self.order = stable_order(labels)
        sizes = segment_sum(xp.ones_like(labels), labels, count).astype(np.int32)
        ranked = labels[self.order]
        stops = xp.cumsum(sizes)
        self.start = (stops - sizes)[ranked]
        self.stop = stops[ranked]

    def distances(self, x: Array, masses: Array) -> Array:
        """Σ masses[j] |x[i] - x[j]| over the j of i's own segment, to the rounding of
        the whole sample's sums."""
        x = (x - x[0])[self.order]
        masses = masses[..., self.order]

        def below_less_above(values: Array) -> Array:
            running = pad_last(cumsum(values), 1, 0)
            return (
                2 * running[..., 1:]
                - running[..., self.start]
                - running[..., self.stop]
            )

        rows = x * below_less_above(masses) - below_less_above(masses * x)
        return unpermuted(rows, namespace(rows).broadcast_to(self.order, rows.shape))


def all_distances(x: Array, masses: Array) -> Array:
    """The same over all j."""
    x = x - x[..., :1]
    below = cumsum(masses)
    amounts = cumsum(masses * x)
    return x * (2 * below - below[..., -1:]) - (2 * amounts - amounts[..., -1:])
