"""From queries to replies: ask, gather, estimate."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from vos_stream.messages.queries import InvalidQuery, PairQuery, Query, SearchQuery
from vos_stream.service.queries import wire
from vos_stream.service.queries.gather import Gather
from vos_stream.service.state.topic_monitor import TopicMonitor
from vos_stream.sketch import search
from vos_stream.sketch.digests import Digests, combine
from vos_stream.sketch.estimator import Estimates
from vos_stream.sketch.geometry import geometry_of
from vos_stream.sketch.ids import id_text
from vos_stream.sketch.params import Params
from vos_stream.sketch.scores import answers, compare

Body = dict[str, Any]


@dataclass
class _Job:
    deadline: float
    reach: Mapping[int, int]  # the offset that each partition must have reached
    lag: int = 0


def batches(queries: Sequence[Query], pairs_per_batch: int) -> list[list[int]]:
    """The queries' indexes, grouped into jobs. Only pairs alike in freshness share one."""
    pairs: dict[bool, list[int]] = {False: [], True: []}
    groups = []
    for index, query in enumerate(queries):
        if isinstance(query, PairQuery):
            pairs[query.fresh].append(index)
        else:
            groups.append([index])
    for indexes in pairs.values():
        groups += [
            indexes[i : i + pairs_per_batch] for i in range(0, len(indexes), pairs_per_batch)
        ]
    return groups


class Answerer:
    """Lives on the event loop."""

    def __init__(
        self, params: Params, gather: Gather, monitor: TopicMonitor, timeout: float
    ) -> None:
        self._params = params
        self._geometry = geometry_of(params)
        self._gather = gather
        self._monitor = monitor
        self._timeout = timeout
        self._users_per_ask = wire.users_per_ask(self._geometry)
        self.pairs_per_batch = self._users_per_ask // 2
        # These bound the digests in memory. Each kind has its own, so that neither a scan nor a
        # wait for fresh events holds up the rest.
        self._slots = {
            (kind, fresh): asyncio.Semaphore(size)
            for kind, size in ((PairQuery, 16), (SearchQuery, 4))
            for fresh in (False, True)
        }

    async def answer(self, queries: list[Any]) -> list[Body]:
        """Answer one of the groups from `batches`."""
        first = queries[0]
        if isinstance(first, InvalidQuery):
            return [{"status": "invalid", "error": first.error}]
        work: Callable[[_Job, list[Any]], Awaitable[list[Body]]]
        work = self._compare if isinstance(first, PairQuery) else self._search
        deadline = asyncio.get_running_loop().time() + self._timeout
        job = None
        try:
            async with asyncio.timeout_at(deadline):
                job = _Job(deadline, await self._reach(first.fresh))
                async with self._slots[type(first), first.fresh]:
                    return await work(job, queries)
        except TimeoutError:
            cause = "the brokers did not say where the partitions end"
            if job:
                cause = self._gather.obstacle or "too many queries were waiting"
            error = f"no answer within {self._timeout:g}s: {cause}"
            return [{"status": "unavailable", "error": error, **_subject(q)} for q in queries]

    async def _reach(self, fresh: bool) -> Mapping[int, int]:
        if fresh:
            return await asyncio.shield(asyncio.wrap_future(self._monitor.fresh_ends()))
        return dict.fromkeys(self._monitor.ends, 0)

    async def _digests(self, job: _Job, users: list[str]) -> Digests:
        parts = await self._gather.collect(job.reach, job.deadline, users)
        ends = self._monitor.ends
        job.lag = sum(max(ends.get(part.partition, 0) - part.offset, 0) for part in parts)
        return combine(len(users), self._geometry, (part.known for part in parts if part.known))

    async def _compare(self, job: _Job, queries: list[PairQuery]) -> list[Body]:
        users, others = [query.user for query in queries], [query.other for query in queries]
        rows: dict[str, int] = {}
        sides = np.array([rows.setdefault(id_text(user), len(rows)) for user in users + others])
        found = compare(self._params, await self._digests(job, list(rows)), *sides.reshape(2, -1))
        replies: list[Body] = msgspec.to_builtins(answers(found, users, others, job.lag).tolist())
        return replies

    async def _search(self, job: _Job, queries: list[SearchQuery]) -> list[Body]:
        (query,) = queries
        name = id_text(query.user)
        probe = await self._digests(job, [name])
        status = search.status(self._params, probe)
        pool = query.candidates
        if pool is None and status == "ok" and probe.counts[0] > 0:
            limit = query.criteria.top + wire.SPARE_NOMINEES
            parts = await self._gather.collect(job.reach, job.deadline, [], probe, limit)
            pool = [nominee for part in parts for nominee in part.nominees]
        others = {id_text(other): other for other in pool or ()}
        others.pop(name, None)

        # The user is read again with each group, so both sides of a pair are of one moment.
        names, step, found = list(others), self._users_per_ask - 1, []
        for start in range(0, len(names), step):
            digests = await self._digests(job, [name, *names[start : start + step]])
            rows = np.arange(1, len(digests))
            found.append(compare(self._params, digests, np.zeros_like(rows), rows))
            await asyncio.sleep(0)  # a local gather never waits, and pair queries must get a turn
        hits = []
        if found:
            given, joined = query.candidates is not None, Estimates.joined(found)
            hits = search.rank(
                self._params,
                query.user,
                others,
                joined,
                query.criteria.top,
                given=given,
                lag=job.lag,
            )
        body = {"status": status, "user": query.user, "user_items": int(probe.counts[0])}
        return [body | {"lag": job.lag, "similar": msgspec.to_builtins(hits)}]


def _subject(query: PairQuery | SearchQuery) -> Body:
    return {"user": query.user} | ({"other": query.other} if isinstance(query, PairQuery) else {})
