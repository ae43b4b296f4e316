"""The packed store's `nbytes` against resident memory, at 50 million edges and under churn."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.graphs import Graph, generated
from benchmarks.report import Report
from vos_stream import Sketch

USERS, EDGES, ROUNDS, STEP = 1_000_000, 50_000_000, 10, 50_000


def status(field: str, pid: int | str = "self") -> int:
    """Bytes, from Linux's account of a process: VmRSS now, or VmHWM at its highest."""
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0])


def run(_: list[Graph], report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        graph, path = generated(USERS, EDGES), Path(folder) / "edges"
        # Bit r of an edge's coin says whether round r replaces it.
        coins = np.random.default_rng(1).integers(1 << ROUNDS, size=EDGES)
        np.column_stack([graph.users, graph.items, coins]).tofile(path)
        users = np.count_nonzero(np.bincount(graph.users))
        with ProcessPoolExecutor(1, get_context("spawn")) as clean_process:
            figures = clean_process.submit(_measure, path).result()
    budget, first = 2.6 * EDGES + 64 * users, figures[0]
    worst = [max(column) for column in zip(*figures[1:], strict=True)]
    report.table(
        f"Packed store, {EDGES:,} edges of {users:,} users; the budget is {budget / 2**20:.1f} MiB",
        ["When", "nbytes, MiB", "Resident, MiB", "Resident at its highest, MiB"],
        [
            [when, *(size / 2**20 for size in sizes)]
            for when, sizes in (("loaded", first), (f"worst of {ROUNDS} rounds of churn", worst))
        ],
    )
    report.at_most("packed: resident / (2.6 B an edge + 64 B a user)", first[1] / budget, 1)
    report.at_most("packed: resident after churn / before", worst[1] / first[1], 1.3)


def _measure(path: Path) -> list[tuple[int, int, int]]:
    Sketch(store="packed", repeats="off").update(np.arange(STEP), np.arange(STEP))  # loads kernels
    before, sketch, figures = status("VmRSS"), Sketch(store="packed", repeats="off"), []
    for round_ in range(ROUNDS + 1):
        with path.open("rb") as file:
            while len(block := np.fromfile(file, np.int64, 3 * STEP).reshape(-1, 3)):
                if round_:
                    block = block[block[:, 2] >> (round_ - 1) & 1 == 1]
                    old = block[:, 1] + ((block[:, 2] % (1 << (round_ - 1))) << 32)
                    sketch.update(block[:, 0], old, follows=False)
                sketch.update(block[:, 0], block[:, 1] + ((block[:, 2] % (1 << round_)) << 32))
        figures.append((sketch.nbytes, status("VmRSS") - before, status("VmHWM") - before))
    return figures
