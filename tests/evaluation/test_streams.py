import numpy as np
import pytest

from vos_stream.evaluation.streams import Stream, deletion_interval, read_graph, with_mass_deletions
from vos_stream.messages.events import Event


def test_a_feasible_stream_keeps_just_the_events_that_change_a_set():
    rng = np.random.default_rng(0)
    stream = Stream(*rng.integers(6, size=(2, 500)), rng.random(500) < 0.5)
    held, expected = set(), []
    for edge, follow in zip(stream.edges, stream.follows, strict=True):
        if follow != (edge in held):
            held ^= {edge}
            expected.append((edge, follow))
    kept = stream.feasible()
    assert list(zip(kept.edges, kept.follows, strict=True)) == expected


def test_a_user_with_only_stray_unfollows_does_not_count():
    graph = read_graph([Event("ghost", "x", False), Event("7", "x", True), Event("7", "x", True)])
    assert (graph.names.tolist(), graph.stream.users.tolist(), graph.dropped) == ([7], [0], 2)
    assert not graph.has_deletions


@pytest.mark.parametrize("other", ["042", "٤٢", str(1 << 63)])
def test_ids_that_only_look_like_small_integers_stay_text(other):
    graph = read_graph([Event("42", "x", True), Event(other, "x", True)])
    assert graph.names.tolist() == ["42", other]


@pytest.mark.parametrize(
    ("item", "users", "expected"),
    [("12", 1, 4), (str(1 << 40), 1, 8), ("a" * 24, 1, 25), ("a" * 24, 40, 5)],
)
def test_exact_sets_are_costed_in_their_cheapest_form(item, users, expected):
    assert read_graph(Event(str(user), item, True) for user in range(users)).item_bytes == expected


def test_mass_deletions_remove_their_share_at_each_interval():
    edges = np.arange(10_000)
    stream = with_mass_deletions(edges, deletion_interval(10_000), 0.3, np.random.default_rng(0))
    assert len(stream.feasible()) == len(stream)
    assert np.array_equal(np.sort(stream.edges[stream.follows]), edges)
    turns = np.flatnonzero(np.diff(stream.follows))
    assert np.cumsum(stream.follows)[turns[::2]].tolist() == [2000, 4000, 6000, 8000]
    live = np.cumsum(2 * stream.follows - 1)
    assert live[turns[1::2]] / live[turns[::2]] == pytest.approx([0.7] * 4, abs=0.03)


def test_a_large_graph_gets_the_papers_interval():
    assert deletion_interval(100_000_000) == 2_000_000
