"""From two digests' tallies to the number of items that their users have in common.

In a layer of k positions, x, y and z are 1 - 2·(share of ones) in u's digest, in v's, and in
their XOR. Each item multiplies them by 1 - 2/k, and noise by the digests' clarity, 1 - 2β.
There are two routes to the answer, and the one with the smaller variance is taken:

- joint: the common items are (k/4)·ln(z/xy), in which the noise cancels;
- difference, the paper's: the symmetric difference is -(k/2)·ln(z/clarity), and the two exact
  counters give the rest. It wins for sets that are nearly equal, or very large.

docs/method.md derives the variances.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vos_stream.sketch.consistency import consistent
from vos_stream.sketch.digests import CLARITY, LUMPS
from vos_stream.sketch.geometry import geometry_of
from vos_stream.sketch.jit import F64, I32, I64, Bools, inline, kernel
from vos_stream.sketch.params import Params

LOST_IN_NOISE = 4.0  # a layer is skipped if x, y or z is within this many deviations of zero
_TINY = 1e-100
_VALUE, _VARIANCE = 0, 1


@dataclass(frozen=True, slots=True)
class Side:
    """One user of each pair."""

    tallies: I32
    counts: I64
    noise: F64


@dataclass(frozen=True, slots=True)
class Estimates:
    """One entry a pair. `common` is not yet clipped; with no signal, `deviation` is infinite."""

    user_items: I64
    other_items: I64
    common: F64
    deviation: F64
    beta: F64
    consistent: Bools

    @staticmethod
    def exact(
        user_items: I64, other_items: I64, common: I64 | F64, consistent: Bools
    ) -> "Estimates":
        """Pairs whose common items were counted, so that their intervals have no width."""
        deviation, beta = np.zeros((2, len(common)))
        counted = common.astype(np.float64)
        return Estimates(user_items, other_items, counted, deviation, beta, consistent)

    @staticmethod
    def joined(parts: Sequence["Estimates"]) -> "Estimates":
        names = Estimates.__slots__
        return Estimates(*(np.concatenate([getattr(p, name) for p in parts]) for name in names))

    def take(self, which: I64) -> "Estimates":
        return Estimates(*(getattr(self, name)[which] for name in Estimates.__slots__))

    def settle(self, which: I64 | Bools, common: I64) -> None:
        """Replace the estimates of some pairs with their known common items."""
        self.common[which], self.deviation[which] = common, 0.0


def estimate(params: Params, u: Side, v: Side, crossed: I32) -> Estimates:
    """`crossed` tallies the XOR of each pair's digests."""
    common, variance = np.empty(len(crossed)), np.empty(len(crossed))
    sizes, geometry = u.counts + v.counts, geometry_of(params)
    if params.paper:
        _paper(params.k, crossed, u.noise, v.noise, sizes, common, variance)
    else:
        layers = geometry.bounds, geometry.shares, np.empty((2, geometry.layers, 2))
        _layered(*layers, u.tallies, v.tallies, crossed, u.noise, v.noise, sizes, common, variance)
    beta = (1 - np.minimum(u.noise[:, CLARITY], v.noise[:, CLARITY])) / 2
    valid = consistent(params, u.tallies, u.counts) & consistent(params, v.tallies, v.counts)
    return Estimates(u.counts, v.counts, common, np.sqrt(variance), beta, valid)


@kernel
def _paper(
    k: int, crossed: I32, u_noise: F64, v_noise: F64, sizes: I64, common: F64, variance: F64
) -> None:
    for i in range(len(crossed)):
        z = 1 - 2 * crossed[i, 0] / k  # the paper's 1 - 2·alpha
        clarity = u_noise[i, CLARITY] * v_noise[i, CLARITY]
        difference = -k / 2 * (math.log(max(abs(z), _TINY)) - math.log(max(abs(clarity), _TINY)))
        common[i] = (sizes[i] - difference) / 2
        variance[i] = math.inf
        if min(z, clarity) >= _threshold(k):
            variance[i] = max(k / 4 * (1 / z**2 - 1) - difference, 0.0) / 4


@inline
def _threshold(k: int) -> float:
    return LOST_IN_NOISE / math.sqrt(k)


@inline
def _pool(layers: F64, shares: F64) -> tuple[float, float]:
    """Scale up what the layers saw, weighting each by its precision. Returns the total and its
    variance, which includes that of sampling items into layers."""
    total = math.inf  # so that the first pass weights all usable layers alike
    variance = math.inf
    for _ in range(3):
        size = max(total, 1.0)
        seen = covered = noise = squares = 0.0
        for layer in range(len(shares)):
            if layers[layer, _VARIANCE] < math.inf:
                weight = 1 / (1 + layers[layer, _VARIANCE] / (shares[layer] * size))
                seen += weight * layers[layer, _VALUE]
                covered += weight * shares[layer]
                noise += weight**2 * layers[layer, _VARIANCE]
                squares += weight**2 * shares[layer]
        if covered == 0:
            return 0.0, math.inf
        total = seen / covered
        variance = noise / covered**2 + max(total, 1.0) * max(squares / covered**2 - 1, 0.0)
    return total, variance


@kernel
def _layered(
    bounds: I64,
    shares: F64,
    scratch: F64,
    u: I32,
    v: I32,
    crossed: I32,
    u_noise: F64,
    v_noise: F64,
    sizes: I64,
    common: F64,
    variance: F64,
) -> None:
    joint, difference = scratch[0], scratch[1]
    for i in range(len(crossed)):
        clarity = u_noise[i, CLARITY] * v_noise[i, CLARITY]
        u_lumps = u_noise[i, LUMPS] / max(u_noise[i, CLARITY] ** 2, _TINY)
        v_lumps = v_noise[i, LUMPS] / max(v_noise[i, CLARITY] ** 2, _TINY)
        for layer in range(len(shares)):
            k = bounds[layer + 1] - bounds[layer]
            x, y, z = (
                1 - 2 * u[i, layer] / k,
                1 - 2 * v[i, layer] / k,
                1 - 2 * crossed[i, layer] / k,
            )
            items_per_log = (k - 1) / 2  # -1 / ln(1 - 2/k), very nearly
            joint[layer, _VARIANCE] = difference[layer, _VARIANCE] = math.inf

            if min(x, y, z) >= _threshold(k):
                s = items_per_log / 2 * math.log(z / (x * y))
                terms = 1 / x**2 + 1 / y**2 + 1 / z**2 - 2 * (x**2 + y**2 - z**2) / (x * y * z) - 1
                joint[layer, _VALUE] = s
                joint[layer, _VARIANCE] = max(k / 16 * terms - s, 0.0) + 4 * k * u_lumps * v_lumps

            if min(z, clarity) >= _threshold(k):
                d = -items_per_log * math.log(z / clarity)
                lumps = 16 * k * (u_lumps + v_lumps)
                difference[layer, _VALUE] = d
                difference[layer, _VARIANCE] = max(k / 4 * (1 / z**2 - 1) - d, 0.0) + lumps

        common[i], variance[i] = _pool(joint, shares)
        differing, spread = _pool(difference, shares)
        if spread / 4 < variance[i]:
            common[i], variance[i] = (sizes[i] - differing) / 2, spread / 4
