from dataclasses import astuple

import numpy as np
import pytest

from vos_stream.evaluation.methods import Answers, BaselineMethod, Score
from vos_stream.evaluation.streams import read_graph
from vos_stream.evaluation.truth import Pairs, Sets
from vos_stream.messages.events import Event

PAIRS = Pairs(*np.array([[0, 2], [1, 3], [6, 3], [6, 3], [4, 0]]))
ANSWERS = Answers(np.array([2.0, 1.0]), np.array([True, False]))


def test_scores_are_the_papers_with_aape_over_the_pairs_that_define_it():
    rmse = (((2 / 10 - 4 / 8) ** 2 + (1 / 5) ** 2) / 2) ** 0.5
    assert astuple(Score.of(PAIRS, ANSWERS)) == pytest.approx((rmse, 0.5, 0.5))


def test_a_figure_that_no_pair_defines_is_none_and_is_left_out_of_averages():
    disjoint = Score.of(PAIRS, ANSWERS, np.array([False, True]))
    empty = Score.of(PAIRS, ANSWERS, np.array([False, False]))
    assert (disjoint, empty) == (Score(0.2, None, 0.0), Score(None, None, None))
    scores = [disjoint, empty, Score(0.3, 1.0, None), Score(1.0, None, None)]
    assert (Score.median(scores), Score.mean(scores)) == (Score(0.3, 1, 0), Score(0.5, 1, 0))


def test_a_baseline_is_clipped_to_the_smaller_set_and_ignores_other_users():
    sizes = {"other": 5, "a": 3, "b": 4}
    graph = read_graph(Event(u, str(i), True) for u, size in sizes.items() for i in range(size))
    pairs = Sets.after(graph.stream, 3).compare(np.array([1]), np.array([2]))
    found = set()
    for seed in range(100):  # with one sampler, RP answers 0 or 3 times 4
        method = BaselineMethod("rp", graph, pairs.members, 1, seed)
        method.update(graph.stream)
        found.add(method.answer(pairs).common[0])
    assert found == {0, 3}
