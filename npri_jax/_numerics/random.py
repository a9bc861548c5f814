"""Counter-based random numbers: a draw is a function of the key and its own coordinates
alone.

That makes results independent of block sizes, padding, devices and the JAX release, and
the same in NumPy as in JAX. The generator is Threefry-2x32 with 20 rounds (Salmon et
al., 2011), as in JAX.
"""

import enum

import numpy as np

from npri_jax._numerics.backend import Array, DType, Real, is_double, namespace, on_host
from npri_jax._numerics.elementary import log, reinterpret

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


class Stream(enum.IntEnum):
    """The uses of one key, kept independent. Checkpoints depend on these numbers."""

    SAMPLE = 1
    RESAMPLE = 2
    SUBSETS = 3
    STUDY = 4
    TRUE_VALUE = 5
    SIDES = 6
    TAIL = 7
    VERSUS = 8


def bits(key: Array, a: Real, b: Real) -> tuple[Array, Array]:
    """Two random 32-bit words for the coordinates (a, b). `key` is two words."""
    xp = namespace(key, a, b)
    schedule = [key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)]
    a = xp.asarray(a).astype(np.uint32) + key[0]
    b = xp.asarray(b).astype(np.uint32) + key[1]
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            a = a + b
            b = ((b << np.uint32(rotation)) | (b >> np.uint32(32 - rotation))) ^ a
        a = a + schedule[(group + 1) % 3]
        b = b + (schedule[(group + 2) % 3] + np.uint32(group + 1))
    return a, b


def derive(key: Array, a: Real, b: Real = 0) -> Array:
    """A new key for the coordinates (a, b)."""
    with np.errstate(over="ignore"):
        words = bits(key, *(np.uint32(c) if isinstance(c, int) else c for c in (a, b)))
    return namespace(*words).stack(words)


def to_uniform(high: Array, low: Array, dtype: DType) -> Array:
    """Two random words as a uniform on the open unit interval."""
    xp = namespace(high)
    if is_double(np.empty(0, dtype)):
        mantissa = (high.astype(np.uint64) << np.uint64(20)) | (
            low >> np.uint32(12)
        ).astype(np.uint64)
        return reinterpret(mantissa | np.uint64(0x3FF << 52), np.float64) - (
            1 - 2.0**-53
        )
    fine = xp.asarray(low >> np.uint32(12), dtype) + 0.5
    return xp.minimum(
        (xp.asarray(high, dtype) + fine * 2.0**-20) * 2.0**-32, 1 - 2.0**-24
    )


def uniform(key: Array, a: Real, b: Real, dtype: DType) -> Array:
    return to_uniform(*bits(key, a, b), dtype)


def exponential(key: Array, a: Real, b: Real, dtype: DType) -> Array:
    return -log(uniform(key, a, b, dtype))


def scale_word(word: Array, bound: Real) -> Array:
    """An integer below `bound` from one random word; probabilities are equal to within
    2⁻³²."""
    bound = namespace(word, bound).asarray(bound).astype(np.uint32)
    if on_host(word, bound):
        return (
            (word.astype(np.uint64) * bound.astype(np.uint64)) >> np.uint64(32)
        ).astype(np.uint32)
    # The product's upper word, from 16-bit halves: 64-bit integers may be off, and
    # would halve the vector lanes. In JAX 0.10, lax.mulhi fails in a sharded program.
    (a, b), (c, d) = ((value >> 16, value & 0xFFFF) for value in (word, bound))
    middle = a * d + (b * d >> 16)
    return a * c + (middle >> 16) + ((middle & 0xFFFF) + b * c >> 16)


def integer(key: Array, a: Real, b: Real, bound: Real) -> Array:
    """An integer below `bound`; probabilities are equal to within 2⁻⁶⁴."""
    high, low = bits(key, a, b)
    bound = namespace(high, bound).asarray(bound).astype(np.uint32)
    fraction = high * bound
    return scale_word(high, bound) + (
        fraction + scale_word(low, bound) < fraction
    ).astype(np.uint32)
