"""Compile or load the kernels, so that none stalls a worker once it is in the group."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from vos_stream.messages.batches import BatchDecoder
from vos_stream.messages.records import FormatSettings
from vos_stream.sketch import search
from vos_stream.sketch.digests import combine
from vos_stream.sketch.params import Params
from vos_stream.sketch.scores import compare
from vos_stream.sketch.state import SketchState

_EVERY_KERNEL = (Params(), Params(paper=True), Params(store="packed", repeats="exact"))


def warm_up(params: Params | None = None) -> None:
    """Run what a worker with these parameters runs; with none, what any worker does."""
    events = [b'{"user":%d,"item":%d,"op":"+"}' % (n // 2, n % 2) for n in range(200)]
    batch = BatchDecoder(FormatSettings(), "warm-up").decode([*events], lambda _: None)
    for each in [params] if params else _EVERY_KERNEL:
        small = replace(each, memory=1 << 16, repeat_memory=64)
        state = SketchState(small)
        state.apply(batch.users, batch.items, batch.follows, batch.keyed_by_user([*events]))
        state = SketchState.restore(small, state.dump())
        digests = combine(2, state.geometry, [state.read(state.users.keys(slice(2)))])
        found = compare(small, digests, np.zeros(1, np.int64), np.ones(1, np.int64))
        search.rank(small, "0", {"1": "1"}, found, 1, given=True)
        search.nominate(state, nullcontext(), state.read(state.users.keys(slice(1))).digests, 1)
