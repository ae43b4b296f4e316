"""The packed store against Python sets, on a million users."""

import heapq
from functools import partial

import numpy as np

from benchmarks.graphs import Graph, generated
from benchmarks.library import in_batches, peer_seconds, update_seconds
from benchmarks.peers.libraries import python_sets
from benchmarks.report import Report, medians, seconds
from vos_stream import Sketch


def scan_sets(sets: dict[int, set[int]], user: int) -> list[tuple[float, int]]:
    mine = sets[user]
    overlaps = (
        (len(mine & s), len(s), other) for other, s in sets.items() if not mine.isdisjoint(s)
    )
    return heapq.nlargest(11, ((n / (len(mine) + size - n), other) for n, size, other in overlaps))


def run(_: list[Graph], report: Report) -> None:
    graph = generated(1_000_000, 20_000_000)
    arrays = partial(in_batches, graph.users, graph.items)
    lists = partial(in_batches, graph.users.tolist(), graph.items.tolist())
    contenders = {
        "vos, packed": partial(update_seconds, arrays, store="packed"),
        "Python sets": partial(peer_seconds, lists, python_sets),
    }
    updates = medians(contenders, repeats=3)

    sketch, sets = Sketch(store="packed"), graph.sets
    sketch.update(graph.users, graph.items)
    typical = [user for user, items in sets.items() if len(items) >= 5]
    searches = []
    for pool in (typical, graph.largest()):
        users = np.random.default_rng(0).choice(pool, 4).tolist()
        contenders = {
            "vos, packed": partial(seconds, lambda users=users: [sketch.similar(u) for u in users]),
            "Python sets": partial(
                seconds, lambda users=users: [scan_sets(sets, u) for u in users]
            ),
        }
        searches.append(
            {name: 1000 * time / len(users) for name, time in medians(contenders, 3).items()}
        )

    report.table(
        f"{len(sets):,} users, {len(graph):,} edges",
        ["Library", "Updates, M/s", "Search for a typical user, ms", "For a large user, ms"],
        [
            [name, len(graph) / updates[name] / 1e6, *(s[name] for s in searches)]
            for name in updates
        ],
    )
    for work, times, target in (
        ("update", updates, 2),
        ("search, typical user", searches[0], 10),
        ("search, large user", searches[1], 10),
    ):
        ratio = times["Python sets"] / times["vos, packed"]
        report.at_least(f"1M users: packed {work} / Python sets", ratio, target)
