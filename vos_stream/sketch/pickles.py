"""Pickles of the first release, which held its private classes and not the file format.

Unpickling one makes today's classes with that release's attributes. They are read as plain data.
"""

import numpy as np

from vos_stream.sketch import arena
from vos_stream.sketch.state import SketchState


def from_first_release(old: SketchState) -> SketchState:
    users, store = vars(old.users), vars(old.store)
    size = users["_size"]
    bounds = users["_text_bounds"][: size + 1]
    arrays = {
        "counts": users["rows"][:size, 1].copy(),
        "id_lengths": np.diff(bounds).astype(np.uint16),
        "id_text": users["_text"][: bounds[-1]],
    }
    if old.params.store == "shared":
        arrays["bits"] = store["_array"]
    else:
        blocks = store["_blocks"][:size].copy()
        arrays["ones"] = blocks[:, arena.ONES].copy()
        arrays["positions"] = np.empty(arrays["ones"].sum(), np.uint16)
        arena.list_positions(store["_arena"], blocks, arrays["positions"])
    if old.filter:
        table = vars(old.filter)["_table"]
        arrays |= {"recent": table, "edges": np.sort(table[table != 0])}
    return SketchState.restore(old.params, arrays)
