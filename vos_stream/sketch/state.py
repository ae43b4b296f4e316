"""Everything that a sketch holds, and the one way in which an event changes it."""

import copy
from dataclasses import dataclass

import numpy as np

from vos_stream.errors import VosError
from vos_stream.sketch.arrays import Arrays
from vos_stream.sketch.columns import Column
from vos_stream.sketch.digests import Digests, Known
from vos_stream.sketch.geometry import geometry_of
from vos_stream.sketch.jit import U64, Bools
from vos_stream.sketch.packed import PackedStore
from vos_stream.sketch.params import Params
from vos_stream.sketch.repeats import ExactFilter, RecentFilter
from vos_stream.sketch.shared import SharedStore
from vos_stream.sketch.users import UserTable

_STEP = 16_384  # events at a time, so that the passes over them stay in the CPU's cache


@dataclass(slots=True)
class Applied:
    follows: int = 0
    unfollows: int = 0
    dropped: int = 0


class SketchState:
    """A function of the sequence of events alone, wherever its batches end. Not thread-safe."""

    def __init__(self, params: Params) -> None:
        self.params = params
        self.geometry = geometry_of(params)
        self.edges = 0
        self._torn = False
        self.users = UserTable()
        self.store = (
            SharedStore(self.geometry, self.users, params.memory, params.paper)
            if params.store == "shared"
            else PackedStore(self.geometry, self.users)
        )
        self.filter: RecentFilter | ExactFilter | None = None
        if params.repeats == "recent":
            self.filter = RecentFilter(params.repeat_memory)
        elif params.repeats == "exact":
            self.filter = ExactFilter()

    @property
    def nbytes(self) -> int:
        return self.users.nbytes + self.store.nbytes + (self.filter.nbytes if self.filter else 0)

    def apply(self, users: Column, items: Column, follows: Bools, trusted: Bools) -> Applied:
        """Filter, count and flip. Only `trusted` events can be dropped as repeats."""
        if not len(users) == len(items) == len(follows) == len(trusted):
            raise ValueError(
                f"got {len(users)} users, {len(items)} items and {len(follows)} operations; "
                "each event needs one of each"
            )
        self.check_whole()
        applied, self._torn = Applied(), True
        for start in range(0, len(users), _STEP):
            part = slice(start, start + _STEP)
            self._apply(users.take(part), items.take(part), follows[part], trusted[part], applied)
        self._torn = False
        return applied

    def check_whole(self) -> None:
        if self._torn:
            raise VosError(
                "An update was cut short, so this sketch holds part of a batch. "
                "Load its last saved file, or build it again."
            )

    def _apply(
        self, users: Column, items: Column, follows: Bools, trusted: Bools, applied: Applied
    ) -> None:
        user_keys, item_keys = users.keys(self.params.seed), items.keys(self.params.seed)
        if self.filter:
            keep = self.filter.admit(user_keys, item_keys, follows, trusted)
            if dropped := len(keep) - int(np.count_nonzero(keep)):
                applied.dropped += dropped
                kept = np.flatnonzero(keep)
                users, follows = users.take(kept), follows[kept]
                user_keys, item_keys = user_keys[kept], item_keys[kept]
        rows = self.users.add(users, user_keys, 2 * follows.astype(np.int64) - 1)
        self.store.flip(rows, user_keys, self.geometry.positions(item_keys))
        added = int(np.count_nonzero(follows))
        applied.follows += added
        applied.unfollows += len(follows) - added
        self.edges += 2 * added - len(follows)

    def read(self, user_keys: U64) -> Known:
        self.check_whole()
        rows = self.users.find(user_keys)
        which = np.flatnonzero(rows >= 0)
        rows = rows[which]
        noise = np.full((len(rows), 2), self.store.noise)
        return Known(which, Digests(self.store.read(rows), self.users.counts(rows), noise))

    def merge(self, other: "SketchState") -> None:
        if differences := self.params.differences(other.params):
            raise ValueError(f"cannot merge a sketch that has {differences}")
        if self.filter:  # first, since it may refuse
            self.filter.merge(other.filter)  # type: ignore[arg-type]
        theirs, self._torn = slice(len(other.users)), True
        rows = self.users.add(
            other.users.ids(), other.users.keys(theirs), other.users.counts(theirs)
        )
        self.store.merge(other.store, rows)  # type: ignore[arg-type]
        self.edges += other.edges
        self._torn = False

    def copy(self) -> "SketchState":
        self.check_whole()
        return copy.deepcopy(self, {id(self.geometry): self.geometry})

    def dump(self) -> Arrays:
        """The state in its one canonical form. The arrays may be views of the live state."""
        return {
            **self.users.dump(),
            **self.store.dump(),
            **(self.filter.dump() if self.filter else {}),
        }

    @classmethod
    def restore(cls, params: Params, arrays: Arrays) -> "SketchState":
        """The inverse of `dump`. It checks everything that a kernel relies on."""
        state = cls(params)
        state.users.restore(arrays, params.seed)
        state.store.restore(arrays)
        if state.filter:
            state.filter.restore(arrays)
        state.edges = int(arrays["counts"].sum())
        return state
