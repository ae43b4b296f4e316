"""`vos evaluate` from top to bottom: which experiments run on a graph, and what they found."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vos_stream.evaluation.by_memory import ByMemory, by_memory
from vos_stream.evaluation.over_time import TRACKED_USERS, OverTime, over_time
from vos_stream.evaluation.protocol import Protocol
from vos_stream.evaluation.streams import Graph, deletion_interval, with_mass_deletions
from vos_stream.evaluation.timing import TIMED_USERS, UpdateTime, update_time
from vos_stream.evaluation.truth import Sets

_FEW_PAIRS = 100


@dataclass
class Report:
    """An experiment is None if it was not asked for, or if `notes` says why it could not run."""

    users: int
    edges: int  # live at the end of the file
    unfollows: int
    dropped_events: int
    seeds: int
    paper_k: int
    deletion_every: int
    deletion_share: float
    notes: list[str]
    mass_deletions: OverTime | None = None
    own_deletions: OverTime | None = None
    by_memory: ByMemory | None = None
    update_time: UpdateTime | None = None


def evaluate(graph: Graph, protocol: Protocol, progress: Callable[[str], None]) -> Report:
    def about(part: str) -> Callable[[str], None]:
        return lambda step: progress(f"{part}: {step}")

    rng, users, seeds = np.random.default_rng(0), len(graph.names), protocol.seeds
    ever = Sets(np.unique(graph.stream.edges), users)
    final = Sets.after(graph.stream, users)
    every = protocol.deletion_every or deletion_interval(len(ever.edges))
    dynamic = with_mass_deletions(ever.edges, every, protocol.deletion_share, rng)
    unfollows = int(np.count_nonzero(~graph.stream.follows))
    settings = seeds, protocol.paper_k, every, protocol.deletion_share
    report = Report(users, len(final.edges), unfollows, graph.dropped, *settings, notes=[])
    counts = []

    if "deletions" in protocol.parts:
        tracked = ever.largest_pairs(TRACKED_USERS, protocol.pairs, rng)
        counts.append(len(tracked))
        if not len(tracked):
            report.notes.append(
                "No two of the largest users share an item, so there is no pair to track. "
                "If the columns are the other way round, give --user-column."
            )
        else:
            steps = about("Mass deletions")
            report.mass_deletions = over_time(graph, dynamic, tracked, protocol, steps)
            if graph.has_deletions:
                steps = about("The file's deletions")
                report.own_deletions = over_time(graph, graph.stream, tracked, protocol, steps)

    if "memory" in protocol.parts:
        if report.edges:
            report.by_memory = by_memory(graph, final, protocol, about("Memory"))
            counts += report.by_memory.pairs["largest"], report.by_memory.pairs["typical"]
        else:
            report.notes.append("The file unfollows every edge, so no graph is left to size.")

    if "speed" in protocol.parts:
        timed = ever.largest(TIMED_USERS)
        report.update_time = update_time(dynamic, timed, seeds, about("Update time"))

    if any(0 < count < _FEW_PAIRS for count in counts):
        report.notes.append(f"Some figures rest on fewer than {_FEW_PAIRS} pairs, and are rough.")
    return report
