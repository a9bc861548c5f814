"""All the pairs of a JAX sample, by the program of its target."""

from __future__ import annotations

from jaxtyping import Float

from npri_jax._backends.accelerator.pairs import broadcast_pairs
from npri_jax._backends.common.pair_forms import PairForm
from npri_jax._backends.cpu.rotations import rotated_pairs
from npri_jax._base.arrays.library import Array
from npri_jax._base.target import Target, compiled_target
from npri_jax._core.samples.sample import Sample
from npri_jax._core.sums.pairs import PairSums, Wanted

_PROGRAMS = {Target.CPU: rotated_pairs, Target.ACCELERATOR: broadcast_pairs}


def all_pairs(
    kernel: PairForm,
    x: Float[Array, "*#batch length"],
    masses: Float[Array, "*#batch length"] | None,
    wanted: Wanted,
) -> Float[Array, "..."]:
    return _PROGRAMS[compiled_target()](kernel, x, masses, wanted)


def direct_sums(kernel: PairForm) -> PairSums:
    def rows(sample: Sample, wanted: Wanted) -> Float[Array, "..."]:
        return all_pairs(kernel, sample.x, sample.masses, wanted)

    return PairSums(kernel, rows)
