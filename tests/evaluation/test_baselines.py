"""Each baseline against the paper's description in plain Python, register for register."""

from collections import defaultdict

import numpy as np
import pytest

from vos_stream.evaluation.baselines import EMPTY, MinHash, OnePermutation, RandomPairing
from vos_stream.evaluation.streams import Stream

USERS, K = 3, 37


def permute(value):
    value = (value ^ value >> 16) * 0x85EBCA6B % 2**32
    value = (value ^ value >> 13) * 0xC2B2AE35 % 2**32
    return value ^ value >> 16


def h(salt, item):
    return permute(permute(item) ^ int(salt))


def played(kind):
    """The baseline after a stream with many unfollows, given in two batches, and its events."""
    rng = np.random.default_rng(1)
    columns = rng.integers(USERS, size=1500), rng.integers(60, size=1500), rng.random(1500) < 0.6
    stream = Stream(*columns).feasible()
    baseline = kind(USERS, K, seed=5)
    baseline.update(stream.take(slice(100)))
    baseline.update(stream.take(slice(100, None)))
    events = zip(stream.users.tolist(), stream.items.tolist(), stream.follows, strict=True)
    return baseline, list(events)


def filled(baseline):
    return {at: int(value) for at, value in np.ndenumerate(baseline.registers) if value != EMPTY}


def test_minhash_follows_the_papers_three_cases():
    baseline, events = played(MinHash)
    phi = {}
    for user, item, follow in events:
        for j, salt in enumerate(baseline.salts):
            held = phi.get((user, j))
            if follow and (held is None or h(salt, item) < h(salt, held)):
                phi[user, j] = item
            elif not follow and held == item:
                del phi[user, j]
    assert 0 < len(phi) < USERS * K
    assert filled(baseline) == {(u, j): h(baseline.salts[j], item) for (u, j), item in phi.items()}


def test_oph_keeps_the_least_hash_of_each_bin():
    baseline, events = played(OnePermutation)
    bins = {}
    for user, item, follow in events:
        value = h(baseline.salts[0], item)
        at = user, value * K // 2**32
        if follow:
            bins[at] = min(bins.get(at, value), value)
        elif bins.get(at) == value:
            del bins[at]
    assert filled(baseline) == bins


def test_random_pairing_is_k_samplers_with_their_own_counters():
    baseline, events = played(RandomPairing)
    sample, sizes, inside, outside = {}, defaultdict(int), defaultdict(int), defaultdict(int)
    for clock, (user, item, follow) in enumerate(events):
        sizes[user] += 1 if follow else -1
        for j, salt in enumerate(baseline.salts):
            at, draw = (user, j), h(salt, clock) / 2**32
            if not follow and sample.get(at) == item:
                del sample[at]
                inside[at] += 1
            elif not follow:
                outside[at] += 1
            elif inside[at] + outside[at] == 0:
                if draw < 1 / sizes[user]:
                    sample[at] = item
            elif draw < inside[at] / (inside[at] + outside[at]):
                sample[at] = item
                inside[at] -= 1
            else:
                outside[at] -= 1
    assert filled(baseline) == sample


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (MinHash, 30 * (1 / 5) / (1 + 1 / 5)),  # one match in k
        (OnePermutation, 30 * (1 / 4) / (1 + 1 / 4)),  # in the bins that either fills
        (RandomPairing, 10 * 20 * (1 / 2)),  # in the samplers that both fill
    ],
)
def test_estimators_treat_empty_registers_as_documented(kind, expected):
    baseline = kind(2, 5, seed=0)
    baseline.registers[:] = [[7, 8, 9, EMPTY, EMPTY], [7, 1, EMPTY, 2, EMPTY]]
    assert baseline.common(*np.array([[0], [1], [10], [20]])) == pytest.approx([expected])


def estimate(kind, unfollowed):
    """Two sets of 40 with 20 in common, after each also held `unfollowed` items of its own."""
    extra = np.arange(100, 100 + 2 * unfollowed)
    items = np.concatenate([np.arange(40), np.arange(20, 60), extra, extra])
    users = np.concatenate([np.repeat([0, 1], 40), extra % 2, extra % 2])
    baseline = kind(2, 200_000, seed=0)
    baseline.update(Stream(users, items, np.arange(len(items)) < 80 + len(extra)))
    return baseline.common(*np.array([[0], [1], [40], [40]]))[0]


@pytest.mark.parametrize("kind", [MinHash, OnePermutation, RandomPairing])
def test_every_baseline_is_right_without_deletions(kind):
    assert estimate(kind, 0) == pytest.approx(20, rel=0.08)


def test_deletions_bias_minhash_but_not_random_pairing():
    assert estimate(MinHash, 40) < 12
    assert estimate(RandomPairing, 40) == pytest.approx(20, rel=0.15)
