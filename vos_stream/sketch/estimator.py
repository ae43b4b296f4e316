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
from dataclasses import dataclass

import numpy as np

from vos_stream.sketch.digests import ONES, SQUARES
from vos_stream.sketch.geometry import Geometry
from vos_stream.sketch.jit import F64, I32, I64, inline, kernel

_LOST_IN_NOISE = 4.0  # a layer is skipped if x, y or z is within this many deviations of zero
_VALUE, _VARIANCE = 0, 1


@dataclass(frozen=True, slots=True)
class Side:
    """One user of each pair."""

    tallies: I32
    counts: I64
    clarity: F64


def estimate(geometry: Geometry, paper: bool, u: Side, v: Side, crossed: I32) -> tuple[F64, F64]:
    """Each pair's common items, not yet clipped, and the standard deviation of that.

    The deviation is infinite where the digests hold no signal.
    """
    common, variance = np.empty(len(crossed)), np.empty(len(crossed))
    sizes, clarity = u.counts + v.counts, u.clarity * v.clarity
    if paper:
        _paper(geometry.bounds[1], crossed, sizes, clarity, common, variance)
    else:
        scratch = np.empty((2, geometry.layers, 2))
        layers = (geometry.bounds, geometry.shares)
        _layered(*layers, u.tallies, v.tallies, crossed, sizes, clarity, scratch, common, variance)
    return common, np.sqrt(variance)


@kernel
def _paper(k: int, crossed: I32, sizes: I64, clarity: F64, common: F64, variance: F64) -> None:
    for i in range(len(crossed)):
        z = 1 - 2 * crossed[i, 0, ONES] / k  # the paper's 1 - 2·alpha
        difference = (
            -k / 2 * (math.log(max(abs(z), 1e-300)) - math.log(max(abs(clarity[i]), 1e-300)))
        )
        common[i] = (sizes[i] - difference) / 2
        variance[i] = math.inf
        if min(z, clarity[i]) >= _threshold(k):
            variance[i] = max(k / 4 * (1 / z**2 - 1) - difference, 0.0) / 4


@inline
def _threshold(k: int) -> float:
    return _LOST_IN_NOISE / math.sqrt(k)


@inline
def _lumps(tallies: I32, i: int, layer: int, k: int) -> float:
    """How much more 1 - 2·(share of ones) varies between words than independent bits would."""
    words = k / 64
    mean = tallies[i, layer, ONES] / words
    spread = tallies[i, layer, SQUARES] / words - mean**2
    return float(max(spread - mean * (1 - mean / 64), 0.0) / 32**2)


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
    u: I32,
    v: I32,
    crossed: I32,
    sizes: I64,
    clarity: F64,
    scratch: F64,
    common: F64,
    variance: F64,
) -> None:
    joint, difference = scratch[0], scratch[1]
    for i in range(len(crossed)):
        for layer in range(len(shares)):
            k = bounds[layer + 1] - bounds[layer]
            x = 1 - 2 * u[i, layer, ONES] / k
            y = 1 - 2 * v[i, layer, ONES] / k
            z = 1 - 2 * crossed[i, layer, ONES] / k
            noisy = clarity[i] < 1
            per_log = (k - 1) / 2  # -1 / ln(1 - 2/k), to five digits of an item
            joint[layer, _VARIANCE] = difference[layer, _VARIANCE] = math.inf

            if min(x, y, z) >= _threshold(k):
                s = per_log / 2 * math.log(z / (x * y))
                terms = 1 / x**2 + 1 / y**2 + 1 / z**2 - 2 * (x**2 + y**2 - z**2) / (x * y * z) - 1
                spread = max(k / 16 * terms - s, 0.0)
                if noisy:  # two lumps that meet by chance look like common items
                    spread += 4 * k * _lumps(u, i, layer, k) * _lumps(v, i, layer, k) / z**2
                joint[layer, _VALUE], joint[layer, _VARIANCE] = s, spread

            if min(z, clarity[i]) >= _threshold(k):
                d = -per_log * math.log(z / clarity[i])
                spread = max(k / 4 * (1 / z**2 - 1) - d, 0.0)
                if noisy:  # lumps are at worst whole words of noise; beyond that it is chance
                    lumps = min(_lumps(crossed, i, layer, k), (1 - clarity[i] ** 2) / 2)
                    spread += 16 * k * lumps / z**2
                difference[layer, _VALUE], difference[layer, _VARIANCE] = d, spread

        common[i], variance[i] = _pool(joint, shares)
        differing, spread = _pool(difference, shares)
        if spread / 4 < variance[i]:
            common[i], variance[i] = (sizes[i] - differing) / 2, spread / 4
