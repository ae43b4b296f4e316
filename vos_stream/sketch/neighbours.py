"""A light user's best matches, through the index: the cost follows their neighbourhood.

Hits are counted over the user's items, the rarest first. A count is an upper bound on the common
items, so only a user whose bound could make the list is compared, run against run. The most
popular items are skipped once no user who is still unseen could make the list.
"""

import threading
from typing import NamedTuple

import numpy as np

from vos_stream.sketch.adaptive import AdaptiveStore
from vos_stream.sketch.adaptive_kernels import Sets
from vos_stream.sketch.arena import CELL, ONES, START
from vos_stream.sketch.arrays import allocate
from vos_stream.sketch.digests import LONGEST_RUN
from vos_stream.sketch.index import (
    Tiers,
    first_from,
    item_hash,
    main_span,
    row_bits_of,
)
from vos_stream.sketch.jit import (
    AHEAD,
    I64,
    U16,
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
from vos_stream.sketch.matches import Goal, Matches, could_enter, enter, is_enough, least_common
from vos_stream.sketch.measures import score
from vos_stream.sketch.repeats import edge_key, slot_of
from vos_stream.sketch.runs import Runs, count_common
from vos_stream.sketch.users import COUNT, KEY

_JUDGED = 0xFFFF  # in place of a count
_COMPARISON = 24  # comparing two short runs costs about as much as counting this many hits
WORK = 1 << 20  # hits counted in one call: a few milliseconds
_FOUND = 1 << 14  # matches that one call may return, beside those of its last user


class Scratch(NamedTuple):
    """One searching thread's working memory. Between searches every count is 0."""

    counts: U16
    seen: U32
    spans: I64
    order: I64


_threads = threading.local()


def _scratch(rows: int) -> Scratch:
    scratch: Scratch | None = getattr(_threads, "scratch", None)
    if scratch is None or len(scratch.counts) <= rows:
        counts, seen = (allocate(kind, rows * 6 // 5 + 1) for kind in (np.uint16, np.uint32))
        spans, order = np.empty((LONGEST_RUN, 2), np.int64), np.zeros(LONGEST_RUN, np.int64)
        scratch = _threads.scratch = Scratch(counts, seen, spans, order)
    return scratch


def best_matches(
    store: AdaptiveStore,
    runs: Runs,
    after: I64,
    skip: I64,
    goal: Goal,
    first: int,
) -> tuple[Matches, int]:
    """The matches of some runs from `first` on, and the first run that is still to do.

    Only rows beyond a run's `after` are matched, and none in `skip`, where -1 is nobody.
    Folded users are matched too
    if the exact filter's table can say what they hold, within `WORK`.
    """
    assert store.index
    room = min(goal.limit * (len(after) - first), goal.limit + _FOUND)
    sets, kinds = store.sets, (np.int64, np.int64, float, float)
    found, scratch = Matches(*[np.empty(room, kind) for kind in kinds]), _scratch(len(sets.users))
    done, size = _search(
        store.index.tiers(),
        sets,
        store.folded_rows,
        scratch,
        runs.fingerprints,
        runs.starts,
        runs.ends,
        after,
        skip,
        goal,
        first,
        found,
    )
    return found if size == room else Matches._make([part[:size] for part in found]), done


@inline
def _order_items(tiers: Tiers, scratch: Scratch, run: U32) -> Word:
    """Find each item's entries, and order the items by the bit length of their number."""
    spans, order, total, lengths = scratch.spans, scratch.order, 0, 0
    for i in range(len(run)):
        spans[i, 0], spans[i, 1] = main_span(tiers, item_hash(run[i]))
        prefetch(
            tiers.buckets,
            item_hash(run[min(i + 4, len(run) - 1)]) >> (32 - row_bits_of(tiers.buckets)),
        )
        total += spans[i, 1] - spans[i, 0]
        lengths |= 1 << bit_length(spans[i, 1] - spans[i, 0])
    placed = 0
    for length in range(bit_length(lengths)):
        for i in range(len(run) * (lengths >> length & 1)):
            if bit_length(spans[i, 1] - spans[i, 0]) == length:
                order[placed] = i
                placed += 1
    return total


@inline
def _hit(scratch: Scratch, seen: Word, row: Word) -> Word:
    count = scratch.counts[u64(row)]
    scratch.seen[u64(seen)] = row
    scratch.counts[u64(row)] = count + (count < LONGEST_RUN)
    return seen + i64(count == 0)


@inline
def _count_item(
    tiers: Tiers, scratch: Scratch, seen: Word, item: Word, hashed: Word, after: Word
) -> Word:
    row_mask = (1 << row_bits_of(tiers.buckets)) - 1
    start, end = scratch.spans[item, 0], scratch.spans[item, 1]
    if after >= 0 and start < end:
        least = (i64(tiers.entries[start]) & ~row_mask) + after + 1
        start = first_from(tiers.entries, start, end, least)
    for at in range(start, end):
        seen = _hit(scratch, seen, i64(tiers.entries[u64(at)]) & row_mask)
    for stretch in range(len(tiers.stretches) - 1):
        end = tiers.stretches[stretch + 1]
        at = first_from(tiers.tail, tiers.stretches[stretch], end, (hashed << 32) + 2 * after + 2)
        while at < end and tiers.tail[at] >> 32 == hashed:
            if not tiers.tail[at] & 1:
                seen = _hit(scratch, seen, (tiers.tail[at] & 0xFFFFFFFF) >> 1)
            at += 1
    return seen


@inline
def _judge(
    sets: Sets,
    scratch: Scratch,
    rows: U32,
    run: U32,
    uncounted: Word,
    goal: Goal,
    found: Matches,
    top: Word,
    size: Word,
) -> Word:
    """Compare the rows that could make the list, if they held every item not yet counted."""
    _, runs, blocks, folded, users, _ = sets
    mine, kept = len(run), 0
    for i in range(len(rows)):  # the likeliest first, which may rule out all the others at once
        row = rows[u64(i)]
        rows[u64(i)], rows[u64(kept)] = rows[u64(kept)], row
        kept += i64(scratch.counts[u64(row)] > 1)
    needed = least_common(goal, found, top, size, i64(0), mine)
    for i in range(len(rows)):
        if i >= kept and needed > 1 + uncounted:
            break
        prefetch(blocks, 2 * i64(rows[u64(min(i + AHEAD, len(rows) - 1))]))
        row = i64(rows[u64(i)])
        theirs = i64(blocks[u64(row), ONES]) >> 1
        most = min(i64(scratch.counts[u64(row)]) + uncounted, mine, theirs)
        if most < needed:
            continue
        bound = score(goal.by, float(most), mine, theirs)
        if not could_enter(users, goal, found, top, size, row, most, bound) or folded[row]:
            continue
        at = CELL // 2 * i64(blocks[row, START])
        common = count_common(run, i64(0), mine, runs, at, at + theirs)
        value = score(goal.by, float(common), mine, theirs)
        if could_enter(users, goal, found, top, size, row, common, value):
            size = enter(users, goal, found, top, size, row, common, value)
            needed = least_common(goal, found, top, size, needed, mine)
    if uncounted:
        for row in rows:
            scratch.counts[u64(row)] = _JUDGED
    return size


@inline
def _count_held(table: U64, user: Word, run: U32, needed: Word) -> Word:
    """Gives up, with too low a count, once `needed` is out of reach."""
    common = 0
    for i in range(-AHEAD, len(run)):
        if i + AHEAD < len(run):
            prefetch(table, scale(edge_key(user, u64(run[i + AHEAD])), len(table)))
        if i >= 0:
            edge = edge_key(user, u64(run[i]))
            common += i64(table[slot_of(table, edge)] == edge)
            if common + len(run) - 1 - i < needed:
                break
    return common


@kernel
def count_held(table: U64, user: Word, run: U32) -> int:
    """How many of the run's items the exact filter's table has for a folded user."""
    return int(_count_held(table, user, run, i64(0)))


@inline
def _judge_folded(
    sets: Sets,
    scratch: Scratch,
    rows: I64,
    run: U32,
    after: Word,
    goal: Goal,
    found: Matches,
    top: Word,
    size: Word,
) -> Word:
    users, table, mine = sets.users, sets.table, len(run)
    for row in rows:
        key, theirs = u64(users[row, KEY]), users[row, COUNT]
        most = min(mine, theirs)
        bound = score(goal.by, float(most), mine, theirs)
        if row <= after or not sets.folded[row] or scratch.counts[row] == _JUDGED:
            continue
        if could_enter(users, goal, found, top, size, row, most, bound):
            needed, enough = i64(0), most  # by bisection, the fewest that could make the list
            while needed < enough:
                middle = (needed + enough) >> 1
                value = score(goal.by, float(middle), mine, theirs)
                if could_enter(users, goal, found, top, size, row, middle, value):
                    enough = middle
                else:
                    needed = middle + 1
            common = min(_count_held(table, key, run, needed), most)
            value = score(goal.by, float(common), mine, theirs)
            if could_enter(users, goal, found, top, size, row, common, value):
                size = enter(users, goal, found, top, size, row, common, value)
    return size


@kernel
def _search(
    tiers: Tiers,
    sets: Sets,
    folded_rows: I64,
    scratch: Scratch,
    fingerprints: U32,
    starts: I64,
    ends: I64,
    after: I64,
    skip: I64,
    goal: Goal,
    first: int,
    found: Matches,
) -> tuple[int, int]:
    for row in skip:
        scratch.counts[row] = _JUDGED  # -1 is the spare count at the end
    query, top, work = first, i64(0), 0
    while query < len(starts) and top + goal.limit <= len(found.rows) and work < WORK:
        run = fingerprints[starts[query] : ends[query]]
        left = _order_items(tiers, scratch, run)
        seen = judged = size = i64(0)
        comparison = _COMPARISON + len(run)
        for done in range(len(run) + 1):
            uncounted = len(run) - done
            item = scratch.order[min(done, max(len(run) - 1, 0))]
            entries = scratch.spans[item, 1] - scratch.spans[item, 0] if uncounted else 0
            # Judging early may show that the rest need no counting, if it does not cost more.
            hopeless = not is_enough(goal, found, top, size, uncounted, len(run))
            if not uncounted or (left if hopeless else entries) > comparison * (seen - judged):
                rows = scratch.seen[judged:seen]
                size = _judge(sets, scratch, rows, run, uncounted, goal, found, top, size)
                judged = seen
                if not is_enough(goal, found, top, size, uncounted, len(run)):
                    break
            seen = _count_item(tiers, scratch, seen, item, item_hash(run[item]), after[query])
            left -= entries
            work += entries + _COMPARISON
        for i in range(seen):
            scratch.counts[u64(scratch.seen[u64(i)])] = 0
        if len(sets.table) and len(run) * len(folded_rows) <= WORK:
            size = _judge_folded(
                sets, scratch, folded_rows, run, after[query], goal, found, top, size
            )
        for at in range(top, top + size):
            found.queries[at] = query
        query, top, work = query + 1, top + size, work + len(run) * len(folded_rows) // 8
    for row in skip:
        scratch.counts[row] = 0
    return query, top
