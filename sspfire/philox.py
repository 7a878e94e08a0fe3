"""Philox4x64-10 of many counters at once. NumPy's has the same words, but takes one run of counters at a time."""

from collections.abc import Sequence

import numpy as np

from .aliases import Array

_MULTIPLIERS = 0xD2E7470EE14C6C93, 0xCA5A826395121157
_KEY_STEPS = 0x9E3779B97F4A7C15, 0xBB67AE8584CAA73B
_ROUNDS = 10
_HALF = 2**32 - 1


def philox(key: int, counter: Sequence[Array | int]) -> Array:
    """Return Philox's random words [..., word] for a counter's four words, which are broadcast."""
    words: list[Array] = [np.atleast_1d(np.asarray(word, dtype=np.uint64)) for word in counter]
    a, b, c, d = words
    for turn in range(_ROUNDS):
        first, second = (((key >> 64 * k) + turn * _KEY_STEPS[k]) % 2**64 for k in range(2))
        a, b, c, d = (
            _high_word(c, _MULTIPLIERS[1]) ^ b ^ first, c * _MULTIPLIERS[1],
            _high_word(a, _MULTIPLIERS[0]) ^ d ^ second, a * _MULTIPLIERS[0],
        )  # fmt: skip
    return np.stack(np.broadcast_arrays(a, b, c, d), axis=-1)


def _high_word(words: Array, factor: int) -> Array:
    """Return the upper 64 bits of each word's product with a factor."""
    low, high = words & _HALF, words >> 32
    middle = high * (factor & _HALF) + (low * (factor & _HALF) >> 32)
    return high * (factor >> 32) + (middle >> 32) + (low * (factor >> 32) + (middle & _HALF) >> 32)
