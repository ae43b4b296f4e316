"""Who is most like this user? A scan nominates, and the nominees are scored like any pair."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from numbers import Integral

import numpy as np

from vos_stream.sketch.columns import texts
from vos_stream.sketch.digests import CLARITY, Digests, tally
from vos_stream.sketch.estimator import LOST_IN_NOISE, Estimates, Side, estimate
from vos_stream.sketch.geometry import geometry_of
from vos_stream.sketch.ids import Id
from vos_stream.sketch.jit import F64, I64, U64
from vos_stream.sketch.params import Params
from vos_stream.sketch.results import Similarity
from vos_stream.sketch.scores import answers
from vos_stream.sketch.state import SketchState

# Standard deviations that a user's common items are marked down by on the shared store. Among
# thousands of users, some always look alike through noise alone.
_CAUTION = 3.0
_FIRST_ROWS = 1024


def check_top(top: object) -> int:
    if isinstance(top, bool) or not isinstance(top, Integral) or int(top) < 1:
        raise ValueError("top must be a whole number, 1 or more")
    return int(top)


def status(params: Params, user: Digests) -> str:
    """The status of a search for this one user."""
    if user.counts[0] < 0:
        return "inconsistent"
    lost = user.noise[0, CLARITY] ** 2 < LOST_IN_NOISE / geometry_of(params).bounds[1] ** 0.5
    return "saturated" if lost and user.counts[0] else "ok"


def _merit(params: Params, found: Estimates) -> F64:
    """The Jaccard that decides who makes the list: a cautious one where there is noise."""
    sizes = np.maximum(found.user_items, 0), np.maximum(found.other_items, 0)
    common = np.clip(found.common, 0, np.minimum(*sizes))
    if params.store == "shared":
        common -= _CAUTION * np.minimum(found.deviation, 1e12)
    merit: F64 = common / np.maximum(sizes[0] + sizes[1] - common, 1)
    return merit


def _has_overlap(found: Estimates) -> I64:
    return np.flatnonzero((found.common >= 0.5) & (found.other_items > 0))


def _best(merit: F64, keys: U64, top: int) -> I64:
    """Ties go by the hash of the id, which does not depend on the order of arrival."""
    return np.lexsort((keys, -merit))[:top]


def nominate(
    state: SketchState,
    lock: AbstractContextManager[object],
    query: Digests,
    limit: int,
    wanted: Callable[[], bool] = lambda: True,
) -> list[str]:
    """The `limit` users of this sketch that are most like the one digest in `query`.

    The lock is held for a few milliseconds at a time, so updates go on during the scan. It is
    abandoned once it is no longer `wanted`.
    """
    params, geometry, count = state.params, state.geometry, int(query.counts[0])
    own_tally = tally(geometry, query.words)
    best_rows, best_keys, best = np.empty(0, np.int64), np.empty(0, np.uint64), np.empty(0)
    start, end = 0, len(state.users)
    while start < end and count > 0 and wanted():
        # Small steps at first, until there is a floor to prune with.
        stop = min(start + min(max(start, _FIRST_ROWS), state.store.scan_rows), end)
        floor = float(best[-1]) if len(best) == limit else 0.0
        with lock:
            rows = state.store.screen(query.words, count, slice(start, stop), floor)
            tallies, crossed = state.store.tally_against(query.words, rows)
            keys, counts = state.users.keys(rows), state.users.counts(rows)
            noise = np.full((len(rows), 2), state.store.noise)
        time.sleep(0)  # locks are not fair: let a waiting update in
        each = np.zeros(len(rows), np.int64)
        u = Side(own_tally[each], query.counts[each], query.noise[each])
        found = estimate(params, u, Side(tallies, counts, noise), crossed)
        alike = _has_overlap(found)
        best_rows = np.concatenate([best_rows, rows[alike]])
        best_keys = np.concatenate([best_keys, keys[alike]])
        best = np.concatenate([best, _merit(params, found)[alike]])
        order = _best(best, best_keys, limit)
        best_rows, best_keys, best = best_rows[order], best_keys[order], best[order]
        start = stop
    with lock:
        return state.users.names(best_rows)


def rank(
    params: Params,
    user: Id,
    others: dict[str, Id],
    found: Estimates,
    top: int,
    *,
    given: bool,
    lag: int = 0,
) -> list[Similarity]:
    """The `top` of `others` (each id's text, and the id to echo), most similar first.

    Candidates that were `given` are listed even with nothing in common; those found are not.
    """
    rows = np.arange(len(others)) if given else _has_overlap(found)
    keys = texts(list(others)).keys(params.seed)
    rows = rows[_best(_merit(params, found)[rows], keys[rows], top)]
    ids = list(others.values())
    hits = answers(found.take(rows), [user] * len(rows), [ids[row] for row in rows], lag)
    return sorted(hits.tolist(), key=lambda hit: -hit.jaccard)
