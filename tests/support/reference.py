"""The paper's method in plain Python, with the hashes that docs/method.md specifies."""

import math
import re
from collections import Counter

import mmh3

MASK = 2**64 - 1
GOLDEN = 0x9E3779B97F4A7C15


def mix(word):
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & MASK
    word = (word ^ word >> 27) * 0x94D049BB133111EB & MASK
    return word ^ word >> 31


def key(id_, seed):
    text = str(id_)
    if re.fullmatch(r"0|-?[1-9][0-9]*", text) and -(2**63) <= int(text) < 2**63:
        salt = mmh3.hash64(b"vos integer ids", seed, signed=False)[0]
        return mix((int(text) * GOLDEN + salt) & MASK)
    return mmh3.hash64(text.encode(), seed, signed=False)[0]


class PaperSketch:
    def __init__(self, m, k, seed):
        self.m, self.k, self.seed = m, k, seed
        self.A, self.n = [0] * m, Counter()

    def psi(self, item):
        return key(item, self.seed) * self.k >> 64

    def f(self, j, user):
        return mix((key(user, self.seed) + (j + 1) * GOLDEN) & MASK) * self.m >> 64

    def update(self, user, item, follow):
        self.A[self.f(self.psi(item), user)] ^= 1
        self.n[user] += 1 if follow else -1

    @property
    def beta(self):
        return sum(self.A) / self.m

    def common(self, u, v):
        alpha = sum(self.A[self.f(j, u)] ^ self.A[self.f(j, v)] for j in range(self.k)) / self.k
        logs = math.log(abs(1 - 2 * alpha)) - 2 * math.log(abs(1 - 2 * self.beta))
        return (self.n[u] + self.n[v]) / 2 + self.k * logs / 4
