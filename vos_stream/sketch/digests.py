"""A user's digest, read back from a store, and the per-layer tallies that the estimator uses."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from vos_stream.sketch.geometry import Geometry
from vos_stream.sketch.jit import F64, I32, I64, U64, kernel, popcount, u64

# The columns of `Digests.noise`. CLARITY is the paper's 1 - 2β: how much of a digest survives
# other users' bits. LUMPS is how much more that varies from word to word than it would if those
# bits were independent.
CLARITY, LUMPS = 0, 1
NO_NOISE = (1.0, 0.0)


@dataclass(frozen=True, slots=True)
class Digests:
    """One row a user. A user never seen has no ones, no items and no noise."""

    words: U64
    counts: I64
    noise: F64

    def __len__(self) -> int:
        return len(self.counts)


@dataclass(frozen=True, slots=True)
class Known:
    """What one sketch holds on some users: digests for those at `which` in the list."""

    which: I64
    digests: Digests


def combine(size: int, geometry: Geometry, parts: Iterable[Known]) -> Digests:
    """Whole digests from the parts that shards hold. The sketch is linear, so this is exact."""
    words, noise = np.zeros((size, geometry.words), np.uint64), np.full((size, 2), NO_NOISE)
    counts = np.zeros(size, np.int64)
    for part in parts:
        if len(part.which):
            _add(
                part.which,
                part.digests.words,
                part.digests.counts,
                part.digests.noise,
                words,
                counts,
                noise,
            )
    return Digests(words, counts, noise)


@kernel
def _add(
    which: I64, words: U64, counts: I64, noise: F64, to_words: U64, to_counts: I64, to_noise: F64
) -> None:
    for i in range(len(which)):
        row = which[i]
        for w in range(words.shape[1]):
            to_words[row, w] ^= words[i, w]
        to_counts[row] += counts[i]
        to_noise[row, LUMPS] = (
            to_noise[row, LUMPS] * noise[i, CLARITY] ** 2
            + noise[i, LUMPS] * to_noise[row, CLARITY] ** 2
        )
        to_noise[row, CLARITY] *= noise[i, CLARITY]


def tally(geometry: Geometry, words: U64) -> I32:
    """The ones in each layer of each digest."""
    zero = np.zeros((1, geometry.words), np.uint64)
    return tally_xor(geometry, zero, np.zeros(len(words), np.int64), words, np.arange(len(words)))


def tally_xor(geometry: Geometry, left: U64, lefts: I64, right: U64, rights: I64) -> I32:
    """Tally `left[lefts[i]] ^ right[rights[i]]` for each i."""
    tallies = np.empty((len(lefts), geometry.layers), np.int32)
    _tally_xor(geometry.bounds, left, lefts, right, rights, tallies)
    return tallies


@kernel
def _tally_xor(bounds: I64, left: U64, lefts: I64, right: U64, rights: I64, tallies: I32) -> None:
    for i in range(len(lefts)):
        a, b = left[lefts[i]], right[rights[i]]
        for layer in range(len(bounds) - 1):
            ones = 0
            for w in range(u64(bounds[layer] // 64), u64((bounds[layer + 1] + 63) // 64)):
                ones += popcount(a[w] ^ b[w])
            tallies[i, layer] = ones
