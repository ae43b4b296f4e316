"""`Sketch`: the library, usable with no Kafka."""

import operator
import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, Self

import numpy as np

from vos_stream.sketch import search, storage
from vos_stream.sketch.arrays import DamagedError
from vos_stream.sketch.columns import column, texts
from vos_stream.sketch.digests import Digests, combine
from vos_stream.sketch.estimator import Estimates
from vos_stream.sketch.ids import Id, id_text
from vos_stream.sketch.jit import U64, Bools
from vos_stream.sketch.params import Params
from vos_stream.sketch.results import Similarities, Similarity
from vos_stream.sketch.scores import answers, compare
from vos_stream.sketch.state import SketchState
from vos_stream.units import parse_size

_BUFFERED_EVENTS = 4096
_DIGEST_BYTES = 32 << 20  # read from the store at a time


class Sketch:
    """Estimates how alike users' sets of items are, under follows and unfollows.

    `memory` is the size of the shared store's bit array; the packed store grows as it needs.
    `paper=True` selects the paper's exact construction, with `k` positions. `repeats` is `off`,
    `recent` (a table of `repeat_memory`) or `exact`. Threads may share a sketch.
    """

    def __init__(
        self,
        memory: str | int = "64MiB",
        *,
        seed: int = Params.seed,
        store: str = Params.store,
        repeats: str = Params.repeats,
        repeat_memory: str | int = "4MiB",
        paper: bool = Params.paper,
        k: int = Params.k,
    ) -> None:
        k, seed = operator.index(k), operator.index(seed)
        params = Params(store, _size(memory), paper, k, seed, repeats, _size(repeat_memory))
        self._adopt(SketchState(params))

    def _adopt(self, state: SketchState) -> None:
        self._state = state
        self._lock = threading.Lock()
        self._buffer: list[tuple[str, str, bool]] = []  # single events, applied as a batch

    @contextmanager
    def _current(self) -> Iterator[SketchState]:
        with self._lock:
            self._state.check_whole()
            self._flush()
            yield self._state

    def _flush(self) -> None:
        if self._buffer:
            users, items, follows = map(list, zip(*self._buffer, strict=True))
            self._buffer = []
            trusted = np.ones(len(users), np.bool_)
            self._state.apply(texts(users), texts(items), np.array(follows), trusted)

    def _add(self, user: Id, item: Id, follow: bool) -> None:
        event = id_text(user, "user"), id_text(item, "item"), follow
        with self._lock:
            self._buffer.append(event)
            if len(self._buffer) >= _BUFFERED_EVENTS:
                self._flush()

    def follow(self, user: Id, item: Id) -> None:
        self._add(user, item, True)

    def unfollow(self, user: Id, item: Id) -> None:
        self._add(user, item, False)

    def update(
        self, users: Iterable[Id], items: Iterable[Id], follows: bool | Iterable[bool] = True
    ) -> None:
        """Apply many events in order. If any is invalid, none is applied."""
        user_ids, item_ids = column(users, "user"), column(items, "item")
        operations = _operations(follows, len(user_ids))
        with self._current() as state:
            state.apply(user_ids, item_ids, operations, np.ones(len(user_ids), np.bool_))

    def similarity(self, user: Id, other: Id) -> Similarity:
        return self.similarities([user], [other]).tolist()[0]

    def similarities(self, users: Iterable[Id], others: Iterable[Id]) -> Similarities:
        """Estimate each pair `(users[i], others[i])`."""
        users, others = _repeatable(users), _repeatable(others)
        seed = self._state.params.seed
        user_keys, other_keys = column(users, "user").keys(seed), column(others, "user").keys(seed)
        if len(user_keys) != len(other_keys):
            raise ValueError(f"got {len(user_keys)} users and {len(other_keys)} others")
        with self._current():
            found = self._compare(user_keys, other_keys)
        return answers(found, users, others)

    def similar(
        self, user: Id, top: int = 10, candidates: Iterable[Id] | None = None
    ) -> list[Similarity]:
        """The users most like this one, most similar first: of all, or of the `candidates`."""
        top, name, params = search.check_top(top), id_text(user, "user"), self._state.params
        if isinstance(candidates, str | bytes):
            raise TypeError("candidates must be a sequence of users, not one user")
        key = texts([name]).keys(params.seed)
        with self._current() as state:
            pool = candidates
            if pool is None:  # one more, since the scan finds the user too
                pool = search.nominate(state, nullcontext(), self._read(key), top + 1)
            others = {id_text(other, "candidate"): other for other in pool}
            others.pop(name, None)
            other_keys = texts(list(others)).keys(params.seed)
            found = self._compare(np.repeat(key, len(others)), other_keys)
        return search.rank(params, user, others, found, top, given=candidates is not None)

    def _read(self, keys: U64) -> Digests:
        known = self._state.read(keys)
        if len(known.which) == len(keys):
            return known.digests
        return combine(len(keys), self._state.geometry, [known])

    def _compare(self, users: U64, others: U64) -> Estimates:
        """Read each user's digest once, halving the batch until its digests fit the budget."""
        keys, rows = np.unique(np.concatenate([users, others]), return_inverse=True)
        if len(keys) * self._state.geometry.words * 8 <= _DIGEST_BYTES:
            return compare(self._state.params, self._read(keys), *rows.reshape(2, -1))
        half = len(users) // 2
        parts = (users[:half], others[:half]), (users[half:], others[half:])
        return Estimates.joined([self._compare(*part) for part in parts])

    @property
    def beta(self) -> float:
        """β, the share of ones in the shared array. Error grows with it; 0.5 is all noise."""
        with self._current() as state:
            return state.store.beta

    @property
    def nbytes(self) -> int:
        """All that the sketch holds: the store, the user table and the repeat filter."""
        with self._current() as state:
            return state.nbytes

    def merge(self, other: "Sketch") -> None:
        """Add another sketch's events to this one. Both must have the same parameters."""
        if not isinstance(other, Sketch):
            raise TypeError(f"cannot merge a {type(other).__name__} into a Sketch")
        if other is self:
            raise ValueError("cannot merge a sketch into itself: every edge would cancel")
        first, second = sorted((self, other), key=id)  # one order for locks, so no deadlock
        with first._current(), second._current():
            self._state.merge(other._state)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the sketch to a file, whole or not at all."""
        with self._current() as state:
            storage.write(Path(path), state)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved sketch, or a worker's checkpoint."""
        sketch = cls.__new__(cls)
        try:
            sketch._adopt(storage.read(Path(path))[0])
        except DamagedError as error:
            raise DamagedError(f"Cannot load {path}: {error}.") from None
        return sketch

    def __getstate__(self) -> SketchState:
        with self._current() as state:
            return state.copy()

    def __setstate__(self, state: SketchState) -> None:
        self._adopt(state)

    def __repr__(self) -> str:
        settings = self._state.params.in_effect()
        return f"Sketch({', '.join(f'{name}={value!r}' for name, value in settings.items())})"


def _size(size: str | int) -> int:
    return parse_size(size) if isinstance(size, str) else operator.index(size)


def _repeatable(values: Any) -> Any:
    """The values in a form that can be read twice. What is no collection is left to fail later."""
    if hasattr(values, "__array__") or isinstance(values, str | bytes | list):
        return values
    return list(values) if isinstance(values, Iterable) else values


def _operations(follows: bool | Iterable[bool], size: int) -> Bools:
    flags = np.asarray(_repeatable(follows))
    if flags.dtype.kind in "iu" and ((flags == 0) | (flags == 1)).all():
        flags = flags == 1
    if flags.ndim > 1 or (flags.dtype != np.bool_ and flags.size):
        raise TypeError("follows must be one bool, or one bool an event")
    return np.full(size, flags) if flags.ndim == 0 else np.require(flags, np.bool_, ["C", "W"])
