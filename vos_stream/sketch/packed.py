"""The packed store: the same odd sketch, keeping only each user's ones. No bit is shared."""

import math
from typing import Self

import numpy as np

from vos_stream.sketch import arena
from vos_stream.sketch.arena import BITMAP, BITMAP_CELLS, CELL, LIVE, ONES, START, TOP
from vos_stream.sketch.arrays import Arrays, fetch, require, with_room
from vos_stream.sketch.digests import NO_NOISE, tally
from vos_stream.sketch.geometry import Geometry
from vos_stream.sketch.jit import I32, I64, U8, U16, U32, U64, i64, kernel, move16, popcount, u64
from vos_stream.sketch.users import COUNT, UserTable

_SPARE_CELLS = 4 * BITMAP_CELLS
_MERGE_ROWS = 4096
_SCAN_ENTRIES = 1 << 22


class PackedStore:
    beta = 0.0
    noise = NO_NOISE

    def __init__(self, geometry: Geometry, users: UserTable) -> None:
        self._geometry = geometry
        self._users = users
        self._blocks: U32 = np.zeros((0, 2), np.uint32)
        self._arena, self._books = _new_arena(live=0)

    @property
    def nbytes(self) -> int:
        return self._arena.nbytes + self._blocks.nbytes + self._books.nbytes

    @property
    def scan_rows(self) -> int:
        """The users that a search takes at a time: a few milliseconds' work."""
        return _SCAN_ENTRIES // (CELL * int(self._books[LIVE]) // max(len(self._users), 1) + 16)

    def flip(self, rows: I64, user_keys: U64, positions: U32) -> None:
        self._flip(rows, positions)

    def _flip(self, rows: I64, positions: U32) -> None:
        self._blocks = with_room(self._blocks, len(self._users))
        done, scratch = 0, np.empty(BITMAP, np.uint16)
        while True:
            done = arena.flip(
                self._arena, self._blocks, self._books, rows, positions, done, scratch
            )
            if done == len(rows):
                break
            self._repack()
        if len(self._arena) // CELL > 1.22 * self._books[LIVE] + 2 * _SPARE_CELLS:
            self._repack()

    def _repack(self) -> None:
        new, books = _new_arena(int(self._books[LIVE]))
        arena.repack(self._arena, self._blocks, new)
        self._arena, self._books = new, books

    def read(self, rows: I64) -> U64:
        words = np.zeros((len(rows), self._geometry.words), np.uint64)
        _read(self._arena, self._blocks, rows, words.reshape(-1).view(np.uint16))
        return words

    def screen(self, query: U64, count: int, rows: slice, floor: float) -> I64:
        """The rows whose Jaccard with the set behind `query` could reach `floor`."""
        found = np.empty(rows.stop - rows.start, np.int64)
        bits = np.unpackbits(query.reshape(-1).view(np.uint8), bitorder="little")
        first_layer = int(self._geometry.bounds[1])
        blocks, users = self._blocks[rows], self._users.rows[rows]
        size = _screen(self._arena, blocks, users, bits, count, first_layer, floor, found)
        return found[:size] + int(rows.start)

    def tally_against(self, query: U64, rows: I64) -> tuple[I32, I32]:
        """The tallies of these rows' digests, and of their XOR with the one in `query`."""
        own = np.zeros((len(rows), self._geometry.layers), np.int32)
        crossed = np.repeat(tally(self._geometry, query), len(rows), axis=0)
        entries = query.reshape(-1).view(np.uint16)
        _tally(self._arena, self._blocks, rows, entries, self._geometry.bounds, own, crossed)
        return own, crossed

    def merge(self, other: Self, rows: I64) -> None:
        """`rows` says where each of the other store's users is in this one."""
        for first in range(0, len(rows), _MERGE_ROWS):
            part = slice(first, min(first + _MERGE_ROWS, len(rows)))
            owners = np.repeat(rows[part], other._blocks[part, ONES])
            self._flip(owners, other._positions(part).astype(np.uint32))

    def _positions(self, rows: slice) -> U16:
        positions = np.empty(self._blocks[rows, ONES].sum(), np.uint16)
        arena.list_positions(self._arena, self._blocks[rows], positions)
        return positions

    def dump(self) -> Arrays:
        # Not the arena itself, whose layout depends on when it was repacked.
        rows = slice(len(self._users))
        return {"ones": self._blocks[rows, ONES].copy(), "positions": self._positions(rows)}

    def restore(self, arrays: Arrays) -> None:
        ones = fetch(arrays, "ones", np.uint32, len(self._users))
        positions = fetch(arrays, "positions", np.uint16, int(ones.sum()))
        self._blocks = np.column_stack([np.zeros_like(ones), ones])
        self._arena, self._books = _new_arena(arena.lay_out(self._blocks))
        require(arena.fill(self._arena, self._blocks, positions), "its positions are out of order")


def _new_arena(live: int) -> tuple[U16, I64]:
    cells = live + live // 8 + _SPARE_CELLS
    if cells >= 1 << 32:
        raise MemoryError("one packed sketch holds at most 32 GiB; use more partitions")
    books = np.zeros(LIVE + 1, np.int64)
    books[TOP], books[LIVE] = live + 1, live
    return np.empty(CELL * cells, np.uint16), books


@kernel
def _read(runs: U16, blocks: U32, rows: I64, bitmaps: U16) -> None:
    for i in range(len(rows)):
        at, ones = CELL * i64(blocks[rows[i], START]), i64(blocks[rows[i], ONES])
        if ones >= BITMAP:
            move16(bitmaps, BITMAP * i, runs, at, i64(BITMAP))
        else:
            for j in range(at, at + ones):
                bitmaps[BITMAP * i + (runs[j] >> 4)] |= 1 << (runs[j] & 15)


@kernel
def _screen(
    runs: U16, blocks: U32, users: I64, query: U8, count: int, k: int, floor: float, found: I64
) -> int:
    size = 0
    for row in range(len(blocks)):
        at, ones, items = CELL * i64(blocks[row, START]), i64(blocks[row, ONES]), users[row, COUNT]
        most = float(min(items, count))
        if items <= 0 or most < floor * max(items, count):
            continue
        if ones < BITMAP and count + items < k // 2:
            shared = 0
            for j in range(u64(at), u64(at + ones)):
                shared += query[runs[j]]
            if shared == 0:
                continue
            # Collisions hide some common items, and the estimator restores at most this many.
            most = min(most, 1.01 * shared * math.exp(2 * (count + items) / k))
        if most >= floor * (count + items - most):
            found[size] = row
            size += 1
    return size


@kernel
def _tally(
    runs: U16, blocks: U32, rows: I64, query: U16, bounds: I64, own: I32, crossed: I32
) -> None:
    for i in range(len(rows)):
        at, ones = CELL * i64(blocks[rows[i], START]), i64(blocks[rows[i], ONES])
        j = at
        for layer in range(len(bounds) - 1):
            mine = shared = 0
            if ones >= BITMAP:
                for entry in range(u64(bounds[layer] >> 4), u64(bounds[layer + 1] >> 4)):
                    mine += popcount(runs[u64(at) + entry])
                    shared += popcount(runs[u64(at) + entry] & query[entry])
            else:
                while j < at + ones and runs[j] < bounds[layer + 1]:
                    mine += 1
                    shared += i64(query[runs[j] >> 4]) >> i64(runs[j] & 15) & 1
                    j += 1
            own[i, layer] = mine
            crossed[i, layer] += mine - 2 * shared
