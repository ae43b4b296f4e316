"""Repeat filters. XOR would turn a repeated follow into an unfollow, so repeats are dropped.

`admit` says which events to apply. Events that are not `trusted` are always applied, but they
are still remembered, or the next trusted event of their edge would be misjudged.
"""

from typing import Self

import numpy as np

from vos_stream.sketch.arrays import Arrays, fetch, require
from vos_stream.sketch.hashing import GOLDEN, mix
from vos_stream.sketch.jit import AHEAD, U64, Bools, Word, inline, kernel, prefetch, scale, u64

_WAYS = 8
_MIN_SLOTS = 64


class RecentFilter:
    """Each recent edge's last operation, in buckets of eight with the newest first."""

    def __init__(self, memory: int) -> None:
        self._table: U64 = np.full(memory // (8 * _WAYS) * _WAYS, 0, np.uint64)

    @property
    def nbytes(self) -> int:
        return self._table.nbytes

    def admit(self, users: U64, items: U64, follows: Bools, trusted: Bools) -> Bools:
        keep = np.empty(len(users), np.bool_)
        _admit_recent(self._table, users, items, follows, trusted, keep)
        return keep

    def merge(self, other: Self) -> None:
        # Two streams have no order between them, so no operation is known to be an edge's last.
        self._table[:] = 0

    def dump(self) -> Arrays:
        return {"recent": self._table}

    def restore(self, arrays: Arrays) -> None:
        self._table = fetch(arrays, "recent", np.uint64, len(self._table))


class ExactFilter:
    """A 64-bit fingerprint of every live edge, in a table kept from 1/2 to 7/8 full."""

    def __init__(self) -> None:
        self._size = 0
        self._table: U64 = np.zeros(_MIN_SLOTS, np.uint64)

    @property
    def nbytes(self) -> int:
        return self._table.nbytes

    def admit(self, users: U64, items: U64, follows: Bools, trusted: Bools) -> Bools:
        keep = np.empty(len(users), np.bool_)
        done = 0
        while True:
            done, self._size = _admit_exact(
                self._table, self._size, users, items, follows, trusted, done, keep
            )
            if done == len(users):
                break
            self._rebuild(self._table, self._size, load=0.55)
        if len(self._table) > max(2 * self._size, _MIN_SLOTS):
            self._rebuild(self._table, self._size, load=0.65)
        return keep

    def merge(self, other: Self) -> None:
        edges = np.concatenate([self.dump()["edges"], other.dump()["edges"]])
        edges.sort()
        if both := np.count_nonzero(edges[1:] == edges[:-1]):
            raise ValueError(
                f"both sketches hold {both} of the same edges, which a merge would cancel; "
                "merge only sketches of separate edges"
            )
        self._rebuild(edges, len(edges), load=0.65)

    def dump(self) -> Arrays:
        # Sorted, because the table's layout depends on when it was resized.
        return {"edges": np.sort(self._table[self._table != 0])}

    def restore(self, arrays: Arrays) -> None:
        edges = fetch(arrays, "edges", np.uint64)
        require(edges.all() and (edges[1:] > edges[:-1]).all(), "its edges are out of order")
        self._rebuild(edges, len(edges), load=0.65)

    def _rebuild(self, edges: U64, size: int, load: float) -> None:
        table = np.zeros(max(int(size / load), _MIN_SLOTS), np.uint64)
        _insert_all(table, edges)
        self._table, self._size = table, size


@inline
def _fingerprint(user: Word, item: Word) -> Word:
    return max(mix(user * GOLDEN + item), u64(1))  # zero marks a free slot


@inline
def _bucket(table: U64, user: Word, item: Word) -> Word:
    # Not from the fingerprint, so that all of that is left to tell a bucket's edges apart.
    return scale(item * GOLDEN + user, len(table) // _WAYS) * _WAYS


@kernel
def _admit_recent(
    table: U64, users: U64, items: U64, follows: Bools, trusted: Bools, keep: Bools
) -> None:
    for i in range(len(users)):
        if i + AHEAD < len(users):
            ahead = _bucket(table, users[i + AHEAD], items[i + AHEAD])
            prefetch(table, ahead)
            prefetch(table, ahead + _WAYS - 1)
        bucket = _bucket(table, users[i], items[i])
        # The low two bits say which operation it was, and that the slot is in use.
        entry = (_fingerprint(users[i], items[i]) << u64(2)) | u64(2) | u64(follows[i])
        displaced = entry
        for way in range(_WAYS):
            table[u64(bucket + way)], displaced = displaced, table[u64(bucket + way)]
            if displaced ^ entry <= u64(1):
                break
        keep[i] = displaced != entry or not trusted[i]


@inline
def _next(table: U64, at: int) -> int:
    return at + 1 if at + 1 < len(table) else 0


@inline
def _slot(table: U64, edge: Word) -> Word:
    at = scale(edge, len(table))
    while table[u64(at)] != edge and table[u64(at)] != u64(0):
        at = _next(table, at)
    return at


@inline
def _remove(table: U64, hole: int) -> None:
    """Close the hole by moving later entries back, so that churn leaves no tombstones."""
    at = _next(table, hole)
    while table[at] != u64(0):
        home = scale(table[at], len(table))
        stays = hole < home <= at if hole < at else (home > hole or home <= at)
        if not stays:
            table[hole] = table[at]
            hole = at
        at = _next(table, at)
    table[hole] = 0


@kernel
def _insert_all(table: U64, edges: U64) -> None:
    for i in range(len(edges)):
        if edges[i] != u64(0):
            table[_slot(table, edges[i])] = edges[i]


@kernel
def _admit_exact(
    table: U64,
    size: int,
    users: U64,
    items: U64,
    follows: Bools,
    trusted: Bools,
    start: int,
    keep: Bools,
) -> tuple[int, int]:
    """Stops early when the table is full. Returns how far it got, and the size."""
    for i in range(start, len(users)):
        if i + AHEAD < len(users):
            prefetch(table, scale(_fingerprint(users[i + AHEAD], items[i + AHEAD]), len(table)))
        edge = _fingerprint(users[i], items[i])
        at = _slot(table, edge)
        held = table[at] == edge
        if follows[i] and not held:
            if size >= len(table) * 7 // 8:
                return i, size
            table[at] = edge
            size += 1
        elif held and not follows[i]:
            _remove(table, at)
            size -= 1
        keep[i] = follows[i] != held or not trusted[i]
    return len(users), size
