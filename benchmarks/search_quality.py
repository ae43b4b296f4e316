"""How many of the ten users that a search returns are truly among the ten best."""

from collections import Counter, defaultdict

import numpy as np

from benchmarks.graphs import Graph
from benchmarks.report import Report
from vos_stream import Sketch

QUERIES, TOP, NEAR = 100, 10, 0.005


def run(graphs: list[Graph], report: Report) -> None:
    rows, limits = [], []
    for graph in graphs:
        rng = np.random.default_rng(0)
        typical = sorted(user for user, items in graph.sets.items() if len(items) >= 5)
        for kind, pool in (("largest", graph.largest()), ("typical", typical)):
            users = rng.choice(pool, QUERIES, replace=False).tolist()
            truth = _jaccards(graph.sets, users)
            packed = _search(graph, users, store="packed")
            shared = [_search(graph, users, memory=size * len(graph)) for size in (4, 16, 64)]
            shares = [_share(packed, truth), _share(packed, truth, NEAR)]
            rows.append(
                [
                    graph.name,
                    kind,
                    *(f"{s:.1%}" for s in shares + [_share(h, truth) for h in shared]),
                ]
            )
            ideal = [
                _share(_collisions_only(graph, users, bits), truth) for bits in (16, 18, 20, 22)
            ]
            limits.append([graph.name, kind, *(f"{share:.1%}" for share in ideal)])
            report.at_least(f"packed search: true hits, {graph.name[:12]}, {kind}", shares[0], 0.95)
    headings = ["Graph", "Users", "Packed", f"Packed, within {NEAR}", "Shared, 4 B", "16 B", "64 B"]
    report.table("Hits whose true Jaccard is no lower than the true tenth best", headings, rows)
    title = "The same for exact sets of item hashes, whose only error is that hashes collide"
    report.table(title, ["Graph", "Users", "16 bits", "18 bits", "20 bits", "22 bits"], limits)


def _jaccards(sets: dict[int, set[int]], users: list[int]) -> dict[int, dict[int, float]]:
    followers, jaccards = defaultdict(list), {}
    for user, items in sets.items():
        for item in items:
            followers[item].append(user)
    for user in users:
        common = Counter(other for item in sets[user] for other in followers[item] if other != user)
        jaccards[user] = {v: n / (len(sets[user]) + len(sets[v]) - n) for v, n in common.items()}
    return jaccards


def _search(graph: Graph, users: list[int], **settings: object) -> dict[int, list[int]]:
    sketch = Sketch(repeats="off", **settings)
    sketch.update(graph.users, graph.items)
    return {user: [int(hit.other) for hit in sketch.similar(user, TOP)] for user in users}


def _collisions_only(graph: Graph, users: list[int], bits: int) -> dict[int, list[int]]:
    hashes = np.random.default_rng(bits).integers(1 << bits, size=graph.items.max() + 1)
    jaccards = _jaccards(Graph("", graph.users, hashes[graph.items]).sets, users)
    return {
        user: sorted(found, key=found.get, reverse=True)[:TOP] for user, found in jaccards.items()
    }


def _share(
    hits: dict[int, list[int]], truth: dict[int, dict[int, float]], slack: float = 0
) -> float:
    good = []
    for user, others in hits.items():
        tenth = [*sorted(truth[user].values(), reverse=True), *[0.0] * TOP][TOP - 1]
        good += [truth[user].get(other, 0.0) >= tenth - slack for other in others]
    return float(np.mean(good))
