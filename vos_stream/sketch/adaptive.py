"""The adaptive store: the packed store, with a finer form for each user while that is smaller.

A light user's block holds a run of fingerprints. At `FOLD` of them the user is folded: each one
flips its position, and the block is a packed one until the user has no items left.

A run knows which edges it holds, so the store filters its own repeats. An edge is held when it is
in the run or in the filter's table, but not in both. The table therefore has a folded user's
edges, and for a light user only the repeats that were not trusted and had to be applied.
"""

from typing import NamedTuple, Self

import numpy as np

from vos_stream.sketch import arena
from vos_stream.sketch.arena import (
    BITMAP,
    CELL,
    ONES,
    START,
    flip_position,
    is_full,
    prefetch_block,
    rank_in,
    splice,
)
from vos_stream.sketch.arrays import Arrays, fetch, require, with_room
from vos_stream.sketch.geometry import Geometry
from vos_stream.sketch.index import Index
from vos_stream.sketch.jit import (
    AHEAD,
    I64,
    U8,
    U16,
    U32,
    U64,
    Bools,
    i64,
    kernel,
    prefetch,
    scale,
    u64,
)
from vos_stream.sketch.packed import MERGE_ROWS, PackedStore
from vos_stream.sketch.repeats import ExactFilter, edge_key, refuse_overlap, slot_of, toggle
from vos_stream.sketch.runs import FOLD, Runs, odd_ones
from vos_stream.sketch.users import COUNT, KEY, UserTable

# What became of an event. The first three are what `Index.note` takes.
_ELSEWHERE, _ENTERED_RUN, _LEFT_RUN, _DROPPED = range(4)
_NO_TABLE = np.zeros(0, np.uint64)


class Sets(NamedTuple):
    """The store's arrays, for a kernel. `runs` is the arena again, in 32-bit entries."""

    arena: U16
    runs: U32
    blocks: U32
    folded: Bools
    users: I64
    table: U64


class AdaptiveStore(PackedStore):
    def __init__(self, geometry: Geometry, users: UserTable, exact: ExactFilter | None) -> None:
        super().__init__(geometry, users)
        self._exact = exact
        self.folded_rows: I64 = np.zeros(0, np.int64)  # and some that were folded until lately
        self.index: Index | None = None

    @property
    def nbytes(self) -> int:
        index = self.index.nbytes if self.index else 0
        return super().nbytes + self._folded.nbytes + self.folded_rows.nbytes + index

    @property
    def folded_users(self) -> int:
        rows = self.folded_rows  # read first, so that a thread with no lock finds them all in range
        return int(np.count_nonzero(self._folded[rows]))

    @property
    def sets(self) -> Sets:
        table, runs = self._exact.table if self._exact else _NO_TABLE, self._arena.view(np.uint32)
        return Sets(self._arena, runs, self._blocks, self._folded, self._users.rows, table)

    def runs(self, rows: I64) -> Runs:
        """These rows' runs where they lie, which holds until the next update."""
        starts, ends = np.empty((2, len(rows)), np.int64)
        _locate(self._blocks, self._folded, rows, starts, ends)
        return Runs(self._arena.view(np.uint32), starts, ends, self._folded[rows])

    def copy_runs(self, rows: I64) -> Runs:
        runs = self.runs(rows)
        return Runs.end_to_end(runs.listed(), runs.lengths, runs.folded)

    def apply(self, rows: I64, fingerprints: U32, steps: I64, trusted: Bools) -> Bools:
        """Filter, count and flip, and say which events were applied. A step of 0 only flips."""
        self._make_room()
        outcomes, scratch = np.empty(len(rows), np.uint8), np.empty(BITMAP, np.uint16)
        done = 0
        while done < len(rows):
            room = len(self._exact.table) * 7 // 8 - self._exact.size if self._exact else 1
            events, first = (rows, fingerprints, steps, trusted), done
            done, added, negative = _apply(
                self.sets, self._free_lists, room, *events, first, scratch, outcomes
            )
            self._users.negative += negative
            if self._exact:
                self._exact.size += added
                self._exact.resize()
            if self.index:
                self.index.note(rows[first:done], fingerprints[first:done], outcomes[first:done])
            if done > first and self._blocks[rows[done - 1], ONES] == 2 * FOLD:
                self._fold(rows[done - 1 : done])
            if done < len(rows) and self._is_full():
                self._repack()
        self._shrink()
        kept: Bools = outcomes != _DROPPED
        return kept

    def release_empty(self, rows: I64) -> None:
        """Let go of those among these users who have no items left."""
        rows = rows[self._users.counts(rows) == 0]
        if len(rows := rows[self._blocks[rows, ONES] == 0]):
            self._folded[rows] = False
            self._users.release(np.unique(rows))

    def _make_room(self) -> None:
        self._blocks = with_room(self._blocks, self._users.end)
        self._folded = with_room(self._folded, self._users.end)

    def _fold(self, rows: I64) -> None:
        rows = rows[~self._folded[rows]]
        runs = self.runs(rows)
        owners, fingerprints = np.repeat(rows, runs.lengths), runs.listed()
        if self._exact:
            self._exact.toggle(self._edge_keys(owners, fingerprints))
        if self.index:
            self.index.note(owners, fingerprints, np.full(len(owners), _LEFT_RUN, np.uint8))
        for row in rows.tolist():
            arena.clear(self._arena, self._blocks, self._free_lists, row)
        self._folded[rows] = True
        self.folded_rows = np.union1d(self.folded_rows[self._folded[self.folded_rows]], rows)
        self._flip(owners, fingerprints >> np.uint32(16))

    def _edge_keys(self, rows: I64, fingerprints: U32) -> U64:
        keys = np.empty(len(rows), np.uint64)
        _edge_keys(self._users.rows, rows, fingerprints, keys)
        return keys

    def _held_edges(self) -> U64:
        rows = self._users.in_use()
        runs = self.runs(rows)
        in_runs = self._edge_keys(np.repeat(rows, runs.lengths), runs.listed())
        table = self.sets.table
        return odd_ones(np.concatenate([in_runs, table[table != 0]]))

    def refuse_overlap(self, other: Self) -> None:
        refuse_overlap(self._held_edges(), other._held_edges())

    def merge(self, other: Self, rows: I64) -> None:
        self._make_room()
        theirs = other._users.in_use()
        folded = other._folded[theirs]
        if self._exact:
            self._exact.toggle(other.sets.table[other.sets.table != 0])
        self._fold(rows[folded])
        self._add_positions(other, theirs[folded], rows[folded])
        for first in range(0, len(rows), MERGE_ROWS):
            runs = other.runs(theirs[first : first + MERGE_ROWS])
            owners = np.repeat(rows[first : first + MERGE_ROWS], runs.lengths)
            self.apply(owners, runs.listed(), np.zeros_like(owners), np.zeros(len(owners), bool))
        self.release_empty(rows)

    def dump(self, rows: I64) -> Arrays:
        runs = self.runs(rows)
        return {
            "folded": runs.folded.view(np.uint8),
            "ones": np.where(runs.folded, self._blocks[rows, ONES], runs.lengths).astype(np.uint32),
            "positions": self._entries(rows[runs.folded]),
            "fingerprints": runs.listed(),
        }

    def restore(self, arrays: Arrays) -> None:
        self._folded = fetch(arrays, "folded", np.uint8, len(self._users)) != 0
        ones, light = fetch(arrays, "ones", np.uint32, len(self._users)), ~self._folded
        require((ones[light] < FOLD).all(), "a run is too long")
        fingerprints = fetch(arrays, "fingerprints", np.uint32, int(ones[light].sum()))
        fetch(arrays, "positions", np.uint16, int(ones[self._folded].sum()))
        self._lay_out(np.where(light, 2 * ones, ones))
        self._fill(arrays, self._blocks[self._folded])
        self.folded_rows = np.flatnonzero(self._folded)
        runs = self.runs(np.flatnonzero(light))
        _write_runs(fingerprints, runs.starts, runs.ends, runs.fingerprints)
        require(runs.rise(), "its fingerprints are out of order")


@kernel
def _apply(
    sets: Sets,
    free_lists: I64,
    room: int,
    rows: I64,
    fingerprints: U32,
    steps: I64,
    trusted: Bools,
    first: int,
    scratch: U16,
    outcomes: U8,
) -> tuple[int, int, int]:
    """Stops when the arena or the table's `room` is full, or after the event that makes a fold due.

    Returns how far it got, and the changes in the table's size and in the negative counters.
    """
    entries, runs, blocks, folded, users, table = sets
    added = negative = 0
    for i in range(first, len(rows)):
        if is_full(entries, free_lists) or added >= room:
            return i, added, negative
        if i + 2 * AHEAD < len(rows):
            prefetch(blocks, 2 * rows[i + 2 * AHEAD])
            prefetch(folded, rows[i + 2 * AHEAD])
            row, fingerprint = rows[i + AHEAD], i64(fingerprints[i + AHEAD])
            prefetch_block(entries, blocks, row, fingerprint >> 16)
            prefetch(table, scale(edge_key(u64(users[row, KEY]), u64(fingerprint)), len(table)))
        row, fingerprint, step = rows[i], i64(fingerprints[i]), steps[i]
        light = not folded[row]
        at, length = CELL // 2 * i64(blocks[row, START]), i64(blocks[row, ONES]) // 2 * light
        rank = rank_in(runs, at, length, fingerprint)
        in_run = rank < length and runs[at + rank] == fingerprint
        if len(table):
            edge = edge_key(u64(users[row, KEY]), u64(fingerprint))
            held = in_run != (table[slot_of(table, edge)] == edge)
            repeat = step != 0 and held == (step > 0)
            if repeat and trusted[i]:
                outcomes[i] = _DROPPED
                continue
            if repeat == light:
                added += toggle(table, edge)
        count = users[row, COUNT] + step
        negative += i64(count < 0) - i64(users[row, COUNT] < 0)
        users[row, COUNT] = count
        if light:
            at = splice(entries, blocks, free_lists, row, 2 * rank, 2 - 4 * i64(in_run)) // 2
            outcomes[i] = _LEFT_RUN if in_run else _ENTERED_RUN
            if not in_run:
                runs[at + rank] = fingerprint
                if length + 1 == FOLD:
                    return i + 1, added, negative
        else:
            flip_position(entries, blocks, free_lists, row, fingerprint >> 16, scratch)
            outcomes[i] = _ELSEWHERE
            folded[row] = count != 0 or blocks[row, ONES] != 0
    return len(rows), added, negative


@kernel
def _locate(blocks: U32, folded: Bools, rows: I64, starts: I64, ends: I64) -> None:
    for i in range(len(rows)):
        starts[i] = CELL // 2 * i64(blocks[rows[i], START])
        ends[i] = starts[i] + (0 if folded[rows[i]] else i64(blocks[rows[i], ONES]) // 2)


@kernel
def _edge_keys(users: I64, rows: I64, fingerprints: U32, keys: U64) -> None:
    for i in range(len(rows)):
        keys[i] = edge_key(u64(users[rows[i], KEY]), u64(fingerprints[i]))


@kernel
def _write_runs(listed: U32, starts: I64, ends: I64, runs: U32) -> None:
    taken = 0
    for i in range(len(starts)):
        for at in range(starts[i], ends[i]):
            runs[at] = listed[taken]
            taken += 1
