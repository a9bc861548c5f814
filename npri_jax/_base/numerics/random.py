"""Counter-based random numbers: a draw is a function of the key and its own coordinates
alone.

That makes results independent of block sizes, padding, devices and the JAX release, and
the same in NumPy as in JAX. The generator is Threefry-2x32 with 20 rounds (Salmon et
al., 2011), as in JAX.
"""

from __future__ import annotations

import enum

import numpy as np
from jaxtyping import Float, UInt

from npri_jax._base.arrays.library import (
    Array,
    DType,
    Real,
    is_double,
    namespace,
    on_host,
)
from npri_jax._base.numerics.elementary import log, reinterpret

# Threefry's own constants.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)

_FLOAT64_ONE_BITS = np.uint64(0x3FF << 52)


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


def random_words(
    key: UInt[Array, "2 ..."], a: Real, b: Real
) -> tuple[UInt[Array, "*#shape"], UInt[Array, "*#shape"]]:
    """Two random 32-bit words for the coordinates (a, b), which broadcast."""
    xp = namespace(key, a, b)
    schedule = [key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY]
    a = xp.asarray(a).astype(np.uint32) + key[0]
    b = xp.asarray(b).astype(np.uint32) + key[1]
    # Five groups of four rounds. The key is added again after each group.
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            a = a + b
            b = ((b << np.uint32(rotation)) | (b >> np.uint32(32 - rotation))) ^ a
        a = a + schedule[(group + 1) % 3]
        b = b + (schedule[(group + 2) % 3] + np.uint32(group + 1))
    return a, b


def derive_key(key: UInt[Array, "2 ..."], a: Real, b: Real = 0) -> UInt[Array, "2 ..."]:
    """A new key for the coordinates (a, b)."""
    coordinates = [np.uint32(one) if isinstance(one, int) else one for one in (a, b)]
    # The words are meant to wrap around, but NumPy warns when a scalar does.
    with np.errstate(over="ignore"):
        words = random_words(key, *coordinates)
    return namespace(*words).stack(words)


def to_uniform(
    high: UInt[Array, "*shape"], low: UInt[Array, "*shape"], dtype: DType
) -> Float[Array, "*shape"]:
    """Two random words as a uniform on the open unit interval. It uses 52 of their
    bits."""
    xp = namespace(high)
    low_bits = low >> np.uint32(12)
    if is_double(np.empty(0, dtype)):
        # With the exponent of 1.0, the bits are a float in [1, 2). Taking away half a
        # step less than 1 puts it in the middle of its step, and so never at 0.
        high_bits = high.astype(np.uint64) << np.uint64(20)
        mantissa = high_bits | low_bits.astype(np.uint64)
        from_one_to_two = reinterpret(mantissa | _FLOAT64_ONE_BITS, np.float64)
        return from_one_to_two - (1 - 2.0**-53)

    # The same number, rounded. It keeps its digits near 0, where a log needs them.
    fraction = (xp.asarray(low_bits, dtype) + 0.5) * 2.0**-20
    rounded = (xp.asarray(high, dtype) + fraction) * 2.0**-32
    largest_below_one = 1 - 2.0**-24
    return xp.minimum(rounded, largest_below_one)


def uniform(
    key: UInt[Array, "2 ..."], a: Real, b: Real, dtype: DType
) -> Float[Array, "..."]:
    return to_uniform(*random_words(key, a, b), dtype)


def exponential(
    key: UInt[Array, "2 ..."], a: Real, b: Real, dtype: DType
) -> Float[Array, "..."]:
    return -log(uniform(key, a, b, dtype))


def scale_word(word: UInt[Array, "*#shape"], bound: Real) -> UInt[Array, "*#shape"]:
    """An integer below `bound`: the upper word of the product word × bound.

    Its probabilities are equal to within 2⁻³².
    """
    bound = namespace(word, bound).asarray(bound).astype(np.uint32)
    if on_host(word, bound):
        product = word.astype(np.uint64) * bound.astype(np.uint64)
        return (product >> np.uint64(32)).astype(np.uint32)

    # Long multiplication in 16-bit halves. 64-bit integers may be switched off, and
    # would halve the vector lanes. In JAX 0.10, `lax.mulhi` fails in a sharded program.
    word_high = word >> 16
    word_low = word & 0xFFFF
    bound_high = bound >> 16
    bound_low = bound & 0xFFFF
    middle = word_high * bound_low + ((word_low * bound_low) >> 16)
    other_middle = (middle & 0xFFFF) + word_low * bound_high
    return word_high * bound_high + (middle >> 16) + (other_middle >> 16)


def integer(
    key: UInt[Array, "2 ..."], a: Real, b: Real, bound: Real
) -> UInt[Array, "..."]:
    """An integer below `bound`, with probabilities that are equal to within 2⁻⁶⁴.

    It is the top word of the product of `bound` and a random number of two words.
    """
    high, low = random_words(key, a, b)
    bound = namespace(high, bound).asarray(bound).astype(np.uint32)
    middle_word = high * bound  # it wraps around
    has_carry = middle_word + scale_word(low, bound) < middle_word
    return scale_word(high, bound) + has_carry.astype(np.uint32)


_GOLDEN_RATIO = 0.6180339887498949


def scattered(count: int) -> Float[np.ndarray, " count"]:
    """Numbers that spread over (0, 1) with no key: k² times the golden ratio, modulo
    1."""
    return np.arange(1, count + 1) ** 2 * _GOLDEN_RATIO % 1
