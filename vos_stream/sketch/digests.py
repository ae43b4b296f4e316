"""A user's digest, read back from a store, and the per-layer tallies that the estimator uses."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from vos_stream.sketch.geometry import Geometry
from vos_stream.sketch.jit import F64, I32, I64, U64, kernel, popcount, u64

# A tally holds, for each layer: the ones of a digest or of the XOR of two, and the sum over its
# words of their ones squared, which shows how lumpy they are.
ONES, SQUARES = 0, 1


@dataclass(frozen=True, slots=True)
class Digests:
    """One row a user. A user never seen has no ones, a count of zero and a clarity of one."""

    words: U64
    counts: I64
    clarity: F64  # the paper's 1 - 2β: how much of the digest survives other users' bits

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, which: slice | I64) -> "Digests":
        return Digests(self.words[which], self.counts[which], self.clarity[which])


@dataclass(frozen=True, slots=True)
class Known:
    """What one sketch holds on some users: digests for those at `which` in the list."""

    which: I64
    digests: Digests


def combine(size: int, geometry: Geometry, parts: Iterable[Known]) -> Digests:
    """Whole digests from the parts that shards hold. The sketch is linear, so this is exact."""
    whole = Digests(
        np.zeros((size, geometry.words), np.uint64), np.zeros(size, np.int64), np.ones(size)
    )
    for part in parts:
        if len(part.which):
            whole.words[part.which] ^= part.digests.words
            whole.counts[part.which] += part.digests.counts
            whole.clarity[part.which] *= part.digests.clarity
    return whole


def tally(geometry: Geometry, words: U64) -> I32:
    """Tally each digest."""
    zero = np.zeros((1, geometry.words), np.uint64)
    return tally_xor(geometry, zero, np.zeros(len(words), np.int64), words, np.arange(len(words)))


def tally_xor(geometry: Geometry, left: U64, lefts: I64, right: U64, rights: I64) -> I32:
    """Tally `left[lefts[i]] ^ right[rights[i]]` for each i."""
    tallies = np.empty((len(lefts), geometry.layers, 2), np.int32)
    _tally_xor(geometry.bounds, left, lefts, right, rights, tallies)
    return tallies


@kernel
def _tally_xor(bounds: I64, left: U64, lefts: I64, right: U64, rights: I64, tallies: I32) -> None:
    for i in range(len(lefts)):
        a, b = left[lefts[i]], right[rights[i]]
        for layer in range(len(bounds) - 1):
            ones = squares = 0
            for w in range(u64(bounds[layer] // 64), u64((bounds[layer + 1] + 63) // 64)):
                count = popcount(a[w] ^ b[w])
                ones += count
                squares += count * count
            tallies[i, layer, ONES] = ones
            tallies[i, layer, SQUARES] = squares
