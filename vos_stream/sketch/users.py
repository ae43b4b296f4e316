"""The user table: each user's key, counter and id text, in flat arrays.

Rows are in order of first appearance and are never removed, so a row number stays valid. The
index is an open-addressing table whose 32-bit slots hold a row number plus one in their low bits
and some of the key in the rest, which spares most probes a look at the row.
"""

import numpy as np

from vos_stream.sketch.arrays import Arrays, fetch, require, with_room
from vos_stream.sketch.columns import Column, Texts, padded
from vos_stream.sketch.ids import MAX_ID_BYTES
from vos_stream.sketch.jit import (
    AHEAD,
    I64,
    U32,
    U64,
    Word,
    bit_length,
    i64,
    inline,
    kernel,
    prefetch,
    scale,
    u64,
)

KEY, COUNT = 0, 1  # the columns of `UserTable.rows`, side by side to share a cache line


class UserTable:
    def __init__(self) -> None:
        self.rows: I64 = np.zeros((0, 2), np.int64)
        self.negative = 0  # users with more unfollows than follows
        self._size = 0
        self._slots: U32 = np.zeros(64, np.uint32)
        self._text = np.zeros(0, np.uint8)
        self._text_bounds = np.zeros(1, np.int64)

    def __len__(self) -> int:
        return self._size

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self._slots.nbytes + self._text.nbytes + self._text_bounds.nbytes

    def keys(self, rows: I64 | slice) -> U64:
        return np.array(self.rows[rows, KEY]).view(np.uint64)

    def counts(self, rows: I64 | slice) -> I64:
        return np.array(self.rows[rows, COUNT])

    def names(self, rows: I64) -> list[str]:
        spans = zip(self._text_bounds[rows], self._text_bounds[rows + 1], strict=True)
        return [self._text[start:end].tobytes().decode(errors="replace") for start, end in spans]

    def ids(self) -> Texts:
        bounds = self._text_bounds[: self._size + 1]
        return Texts(padded(self._text[: bounds[-1]].tobytes()), bounds[:-1], bounds[1:])

    def find(self, keys: U64) -> I64:
        """Each key's row, or -1."""
        found = np.empty(len(keys), np.int64)
        _find(self._slots, self.rows, keys, found)
        return found

    def add(self, ids: Column, keys: U64, steps: I64) -> I64:
        """Move each user's counter by its step, adding new users, and return their rows."""
        found, newcomers = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64)
        before, done = self._size, 0
        while True:
            done, self._size, change = _count(
                self._slots, self.rows, self._size, keys, steps, done, found, newcomers, before
            )
            self.negative += change
            if done == len(keys):
                break
            self._reserve(self._size + 1)
        if self._size > before:
            self._append_text(before, ids.take(newcomers[: self._size - before]))
        return found

    def _reserve(self, size: int) -> None:
        self.rows = with_room(self.rows, size)
        if size > len(self._slots) * 3 // 4:
            if size >= 1 << 31:
                raise MemoryError("one sketch holds at most 2^31 users; use more partitions")
            self._slots = np.zeros(2 * size + 256, np.uint32)
            _index(self._slots, self.rows, self._size)

    def _append_text(self, first_row: int, ids: Column) -> None:
        text, ends = ids.spelled()
        used = int(self._text_bounds[first_row])
        self._text = with_room(self._text, used + len(text))
        self._text[used : used + len(text)] = text
        self._text_bounds = with_room(self._text_bounds, self._size + 1)
        self._text_bounds[first_row + 1 : self._size + 1] = used + ends

    def dump(self) -> Arrays:
        bounds = self._text_bounds[: self._size + 1]
        return {
            "counts": self.counts(slice(self._size)),
            "id_lengths": np.diff(bounds).astype(np.uint16),
            "id_text": self._text[: bounds[-1]],
        }

    def restore(self, arrays: Arrays, seed: int) -> None:
        counts = fetch(arrays, "counts", np.int64)
        lengths = fetch(arrays, "id_lengths", np.uint16, len(counts))
        require(((lengths > 0) & (lengths <= MAX_ID_BYTES)).all(), "an id has an impossible length")
        require(((counts > -(1 << 48)) & (counts < 1 << 48)).all(), "a counter is out of range")
        ends = np.cumsum(lengths, dtype=np.int64)
        text = fetch(arrays, "id_text", np.uint8, int(lengths.sum()))
        ids = Texts(padded(text.tobytes()), ends - lengths, ends)
        self._reserve(len(counts))
        self.add(ids, ids.keys(seed), counts)
        require(self._size == len(counts), "it lists a user twice")


@inline
def _row_bits(slots: U32) -> Word:
    return (1 << bit_length(len(slots))) - 1


@inline
def _tag(key: Word, row_bits: Word) -> Word:
    return i64(key & u64(0xFFFFFFFF)) & ~row_bits


@inline
def _probe(slots: U32, rows: I64, key: Word, row_bits: Word) -> tuple[Word, Word]:
    """The key's slot and row, or the free slot where it would go and -1."""
    at, tag = scale(key, len(slots)), _tag(key, row_bits)
    while True:
        slot = i64(slots[u64(at)])
        row = (slot & row_bits) - 1
        if slot == 0 or (slot & ~row_bits == tag and u64(rows[u64(row), KEY]) == key):
            return at, row
        at = at + 1 if at + 1 < len(slots) else 0


@kernel
def _find(slots: U32, rows: I64, keys: U64, found: I64) -> None:
    row_bits = _row_bits(slots)
    for i in range(len(keys)):
        found[i] = _probe(slots, rows, keys[i], row_bits)[1]


@kernel
def _index(slots: U32, rows: I64, size: int) -> None:
    row_bits = _row_bits(slots)
    for row in range(size):
        if row + AHEAD < size:
            prefetch(slots, scale(rows[row + AHEAD, KEY], len(slots)))
        key = u64(rows[row, KEY])
        slots[_probe(slots, rows, key, row_bits)[0]] = _tag(key, row_bits) | (row + 1)


@kernel
def _count(
    slots: U32,
    rows: I64,
    size: int,
    keys: U64,
    steps: I64,
    start: int,
    found: I64,
    newcomers: I64,
    first_new_row: int,
) -> tuple[int, int, int]:
    """Stops early when the table is full. Returns how far it got, the size, and the change in
    the number of negative counters."""
    row_bits = _row_bits(slots)
    room = min(len(rows), len(slots) * 3 // 4)
    negative = 0
    for i in range(start, len(keys)):
        if i + 2 * AHEAD < len(keys):
            prefetch(slots, scale(keys[u64(i + 2 * AHEAD)], len(slots)))
            likely = i64(slots[u64(scale(keys[u64(i + AHEAD)], len(slots)))]) & row_bits
            prefetch(rows, 2 * (likely - 1))
        key = keys[u64(i)]
        at, row = _probe(slots, rows, key, row_bits)
        if row < 0:
            if size == room:
                return i, size, negative
            row = size
            size += 1
            slots[at] = _tag(key, row_bits) | size
            rows[row, KEY] = i64(key)
            newcomers[row - first_new_row] = i
        old = rows[u64(row), COUNT]
        new = old + steps[u64(i)]
        rows[u64(row), COUNT] = new
        negative += i64(new < 0) - i64(old < 0)
        found[u64(i)] = row
    return len(keys), size, negative
