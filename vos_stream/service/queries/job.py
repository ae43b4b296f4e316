"""One batch of queries' view of the shards: it reads users, and keeps account of the lag."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from vos_stream.service.queries.gather import Gather
from vos_stream.service.queries.parts import Part, Question, Read
from vos_stream.service.state.topic_monitor import TopicMonitor
from vos_stream.sketch.columns import Column, Texts, padded
from vos_stream.sketch.digests import Digests, combine, is_spread
from vos_stream.sketch.geometry import geometry_of
from vos_stream.sketch.jit import I64
from vos_stream.sketch.nominees import names_of
from vos_stream.sketch.params import Params


@dataclass
class Job:
    params: Params
    gather: Gather
    monitor: TopicMonitor
    deadline: float
    reach: Mapping[int, int]  # the offset that each partition must have reached
    caveat: str | None = None  # the warning that each of its replies must carry
    lag: int = 0  # of the gather that lagged most
    spread: bool = False  # whether a user was found in two shards

    async def collect(self, question: Question) -> list[Part]:
        parts = await self.gather.collect(question, self.reach, self.deadline)
        ends = self.monitor.ends
        lag = sum(max(ends.get(part.partition, 0) - part.offset, 0) for part in parts)
        self.lag = max(self.lag, lag)
        await asyncio.sleep(0)  # a local gather never waits, and other queries must get a turn
        return parts

    async def read(self, *columns: Column) -> tuple[Digests, I64]:
        """The users' digests, each read once, and the row of each id in the columns."""
        every_key = np.concatenate([column.keys(self.params.seed) for column in columns])
        keys, rows = np.unique(every_key, return_inverse=True)

        def names() -> list[str]:
            by_row = dict(zip(rows.tolist(), _names(columns), strict=True))
            return [by_row[row] for row in range(len(keys))]

        known = [part.known for part in await self.collect(Read(keys, names)) if part.known]
        self.spread = self.spread or is_spread(known)
        return combine(len(keys), geometry_of(self.params), known), rows


def _names(columns: tuple[Column, ...]) -> list[str]:
    names = []
    for column in columns:
        text, ends = column.spelled()
        names += names_of(Texts(padded(text.tobytes()), ends - np.diff(ends, prepend=0), ends))
    return names
