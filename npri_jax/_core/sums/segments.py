"""Sums of distances |x_i - x_j| within the parts of one sorted sample.

In sorted values, the distance is x_i - x_j for j up to i, and x_j - x_i after. So the
sums need only running sums of the masses, and of the masses times the values.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Integer

from npri_jax._base.arrays.last_axis import cumsum, pad_last, segment_sum, stable_order
from npri_jax._base.arrays.library import Array, namespace
from npri_jax._core.samples.sorting import unpermuted


class Segments:
    """A partition of the positions, by their labels from 0 to `count` - 1."""

    def __init__(self, labels: Integer[Array, " length"], count: int) -> None:
        xp = namespace(labels)
        # A stable order keeps the values sorted within each segment.
        self.order = stable_order(labels)
        sizes = segment_sum(xp.ones_like(labels), labels, count).astype(np.int32)
        stops = xp.cumsum(sizes)
        # In that order, where each position's segment starts and stops.
        ordered_labels = labels[self.order]
        self.start = (stops - sizes)[ordered_labels]
        self.stop = stops[ordered_labels]

    def distances(
        self, x: Float[Array, " length"], masses: Float[Array, "*batch length"]
    ) -> Float[Array, "*batch length"]:
        """Σ masses[j] |x[i] - x[j]| over the j of i's own segment.

        Its rounding is that of the whole sample's sums.
        """
        # Measured from the least value, a nearly equal sample keeps its digits.
        x = (x - x[0])[self.order]
        masses = masses[..., self.order]

        def below_less_above(
            values: Float[Array, "*batch length"],
        ) -> Float[Array, "*batch length"]:
            running = pad_last(cumsum(values), 1, 0)
            up_to_here = running[..., 1:]
            return 2 * up_to_here - running[..., self.start] - running[..., self.stop]

        rows = x * below_less_above(masses) - below_less_above(masses * x)
        return unpermuted(rows, namespace(rows).broadcast_to(self.order, rows.shape))


def all_distances(
    x: Float[Array, "*#batch length"], masses: Float[Array, "*#batch length"]
) -> Float[Array, "*#batch length"]:
    """Σ masses[j] |x[i] - x[j]| over all j."""

    def below_less_above(
        values: Float[Array, "*batch length"],
    ) -> Float[Array, "*batch length"]:
        running = cumsum(values)
        return 2 * running - running[..., -1:]

    x = x - x[..., :1]
    return x * below_less_above(masses) - below_less_above(masses * x)
