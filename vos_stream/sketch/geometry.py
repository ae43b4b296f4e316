"""The paper's ψ: which position of a user's digest an item flips.

A digest is cut into layers. The first takes most items; each later one takes a smaller sample,
so it still has room when a large set has saturated the ones before. The paper has one layer.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from vos_stream.sketch.jit import F64, I64, U32, U64, kernel, scale, u64
from vos_stream.sketch.params import Params

# 15/16 of the items, and the rest in the ratio 216 : 36 : 6 : 1.
_WEIGHTS = (15 * 259, 216, 36, 6, 1)
_SIZES = {"shared": (8192, 2048, 2048, 2048, 2048), "packed": (49152, 4096, 4096, 4096, 4096)}


@dataclass(frozen=True, eq=False)
class Geometry:
    bounds: I64  # layer l has the positions from bounds[l] up to bounds[l + 1]
    cuts: I64  # an item is in the first layer whose cut exceeds the low half of its key
    shares: F64  # the share of items that each layer takes
    words: int  # 64-bit words in a digest

    @property
    def layers(self) -> int:
        return len(self.shares)

    def positions(self, item_keys: U64) -> U32:
        positions = np.empty(len(item_keys), np.uint32)
        _psi(item_keys, self.bounds, self.cuts, positions)
        return positions


def geometry_of(params: Params) -> Geometry:
    return _layered((params.k,), (1,)) if params.paper else _layered(_SIZES[params.store], _WEIGHTS)


@cache
def _layered(sizes: tuple[int, ...], weights: tuple[int, ...]) -> Geometry:
    cuts = (np.cumsum(weights, dtype=np.int64) << 32) // sum(weights)
    shares = np.diff(cuts, prepend=0) / 2.0**32
    return Geometry(np.cumsum((0, *sizes), dtype=np.int64), cuts, shares, -(-sum(sizes) // 64))


@kernel
def _psi(item_keys: U64, bounds: I64, cuts: I64, positions: U32) -> None:
    for i in range(len(item_keys)):
        draw = item_keys[i] & u64(0xFFFFFFFF)
        layer = 0
        while draw >= u64(cuts[layer]):
            layer += 1
        positions[i] = bounds[layer] + scale(item_keys[i], bounds[layer + 1] - bounds[layer])
