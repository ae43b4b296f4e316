from collections import Counter
from itertools import combinations

import numpy as np

from vos_stream.evaluation.streams import Stream
from vos_stream.evaluation.truth import Sets


def as_sets(held):
    edges = sorted(user << 32 | item for user, items in enumerate(held) for item in items)
    return Sets(np.array(edges), len(held))


def listed(pairs):
    return list(zip(pairs.users.tolist(), pairs.others.tolist(), strict=True))


def test_every_overlapping_pair_is_found_once_with_its_common_items():
    rng = np.random.default_rng(0)
    held = [set(rng.integers(80, size=rng.integers(15)).tolist()) for _ in range(40)]
    pairs = as_sets(held).overlapping(np.arange(5, 40), 10_000, rng)
    expected = [(u, v) for u, v in combinations(range(5, 40), 2) if held[u] & held[v]]
    assert listed(pairs) == expected
    assert pairs.common.tolist() == [len(held[u] & held[v]) for u, v in expected]
    jaccards = [len(held[u] & held[v]) / len(held[u] | held[v]) for u, v in expected]
    assert pairs.jaccard(pairs.common).tolist() == jaccards


def test_a_sample_does_not_favour_pairs_with_more_in_common():
    sets, rng = as_sets([set(range(30)), set(range(30)), {50}, {50}]), np.random.default_rng(0)
    drawn = Counter(listed(sets.overlapping(np.arange(4), 1, rng))[0] for _ in range(400))
    assert 160 < drawn[2, 3] < 240


def test_the_panel_widens_until_a_sparse_graph_yields_its_pairs():
    twins = [set(range(user // 2 * 5, user // 2 * 5 + 5)) for user in range(10_000)]
    pairs = as_sets([*twins, {0}]).typical_pairs(6000, np.random.default_rng(0))
    assert listed(pairs) == [(user, user + 1) for user in range(0, 10_000, 2)]


def test_sets_hold_what_was_followed_last():
    stream = Stream(np.array([0, 1, 0, 1, 1]), np.full(5, 9), np.array([1, 1, 0, 0, 1], bool))
    assert Sets.after(stream, 3).sizes.tolist() == [0, 1, 0]
