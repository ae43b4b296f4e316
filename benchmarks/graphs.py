"""The graphs that benchmarks run on, as shuffled arrays of integer ids."""

import sys
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from vos_stream.evaluation.synthetic import follow_graph
from vos_stream.files import FileOptions, read_events

# Public files whose layout cannot be told from their content.
_READING = {
    "youtube-groupmemberships": FileOptions(user_column="2"),
    "github-follows": FileOptions(undirected=True),
}


@dataclass(frozen=True)
class Graph:
    name: str
    users: NDArray[np.int64]
    items: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.users)

    def texts(self) -> tuple[list[str], list[str]]:
        """The ids as new strings, which do not know their hashes yet, as a decoder's do not."""
        return [f"user{u}" for u in self.users.tolist()], [f"item{i}" for i in self.items.tolist()]

    @cached_property
    def sets(self) -> dict[int, set[int]]:
        sets = defaultdict(set)
        for user, item in zip(self.users.tolist(), self.items.tolist(), strict=True):
            sets[user].add(item)
        return dict(sets)

    def largest(self, count: int = 1000) -> list[int]:
        return sorted(self.sets, key=lambda user: -len(self.sets[user]))[:count]

    def pairs(self, count: int) -> NDArray[np.int64]:
        """Two rows: random pairs among the 1,000 largest users."""
        return np.random.default_rng(0).choice(self.largest(), (2, count))


def generated(users: int, edges: int) -> Graph:
    return Graph(f"generated, {edges:,} edges", *follow_graph(users, edges))


def load_graphs(paths: list[Path] | None) -> list[Graph]:
    if not paths:
        print("No GRAPH was given, so a generated one stands in.", file=sys.stderr)
    return [_read(path) for path in paths] if paths else [generated(80_000, 950_000)]


def _read(path: Path) -> Graph:
    name, numbers = path.name.partition(".")[0], {}
    edges = {
        (numbers.setdefault(user, len(numbers)), numbers.setdefault(item, len(numbers)))
        for user, item, _ in read_events(path, _READING.get(name, FileOptions()))
    }
    users, items = np.random.default_rng(0).permutation(np.array(sorted(edges))).T
    return Graph(name, users.copy(), items.copy())
