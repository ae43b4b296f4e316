"""Error on planted pairs of equal size, from small sets to huge ones."""

import numpy as np

from benchmarks.graphs import Graph
from benchmarks.report import Report
from vos_stream import Sketch

SKETCHES = {"shared": {}, "packed": {"store": "packed"}, "paper": {"paper": True}}
PAIRS = 100


def run(_: list[Graph], report: Report) -> None:
    rows = []
    for jaccard, limit in ((1 / 3, 0.04), (0.95, 0.02)):
        worst = 0.0
        for size in (100, 1000, 10_000, 100_000, 1_000_000):
            scores = {name: _score(size, jaccard, settings) for name, settings in SKETCHES.items()}
            rows.append(
                [f"{jaccard:.2f}", size, *(f"{e:.4f} ({c:.0%})" for e, c in scores.values())]
            )
            worst = max(worst, scores["shared"][0])
        report.at_most(f"planted pairs: worst Jaccard RMSE at J = {jaccard:.2f}", worst, limit)
    title = f"Jaccard RMSE (interval coverage) of {PAIRS} planted pairs in one 64 MiB sketch"
    report.table(title, ["Jaccard", "Items a user", *SKETCHES], rows)


def _score(size: int, jaccard: float, settings: dict[str, object]) -> tuple[float, float]:
    sketch = Sketch("64MiB", repeats="off", **settings)
    common = round(2 * size * jaccard / (1 + jaccard))
    for user in range(2 * PAIRS):
        first = user // 2 * 2 * size + user % 2 * (size - common)
        sketch.update(np.full(size, user), np.arange(first, first + size))
    found = sketch.similarities(range(0, 2 * PAIRS, 2), range(1, 2 * PAIRS, 2))
    error = np.sqrt(np.mean((found.jaccard - common / (2 * size - common)) ** 2))
    return error, np.mean((found.common_low <= common) & (common <= found.common_high))
