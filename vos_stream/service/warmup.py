"""Compile or load the kernels, so that none stalls a worker once it is in the group."""

from dataclasses import replace

import numpy as np

from vos_stream.messages import batches
from vos_stream.sketch.columns import texts
from vos_stream.sketch.criteria import Criteria
from vos_stream.sketch.digests import Digests
from vos_stream.sketch.params import Params
from vos_stream.sketch.runs import FOLD
from vos_stream.sketch.scores import answers
from vos_stream.sketch.search import NO_KEYS
from vos_stream.sketch.shards import Shards
from vos_stream.sketch.state import SketchState

_EVERY_KERNEL = (
    Params(),
    Params(paper=True),
    Params(store="packed", repeats="exact"),
    Params(store="adaptive"),
    Params(store="adaptive", repeats="rows"),
)


def warm_up(params: Params | None = None) -> None:
    """Run what a worker with these parameters runs; with none, what any worker does."""
    if params is None:  # a worker's applier warms up its own format
        batches.warm_up()
    for each in [params] if params else _EVERY_KERNEL:
        _exercise(replace(each, memory=1 << 16, repeat_memory=64))


def _exercise(params: Params) -> None:
    """A user who folds, one who leaves, and enough light ones for the index to merge its tail."""
    state = SketchState(params)
    users = texts(["large"] * FOLD + [str(n // 40) for n in range(3 * FOLD)] + ["gone"] * 2)
    items = texts([str(n % FOLD) for n in range(len(users) - 2)] + ["0"] * 2)
    follows = np.arange(len(users)) < len(users) - 1
    if params.repeats == "rows":
        state.apply_rows(
            texts([str(n) for n in range(len(users) - 1)] + ["0"]), users, items, follows
        )
    else:
        state.apply(users, items, follows, np.ones_like(follows))
    shards = Shards([state, SketchState.restore(params, state.dump())])
    keys = texts(["large", "0", "nobody"]).keys(params.seed)
    Digests.from_bytes(shards.read(keys).to_bytes(), len(keys), state.geometry)
    for key in keys[:1], keys[1:2]:
        names, found, _ = shards.similar(key, shards.read(key), Criteria(by="common"), NO_KEYS)
        answers(found, names, names)
