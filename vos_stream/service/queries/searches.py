"""A search over every shard: read the user, let each shard nominate, score the nominees, rank."""

import asyncio
import time
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from vos_stream.messages.queries import SearchQuery, pair_bodies
from vos_stream.service.queries import wire
from vos_stream.service.queries.job import Job
from vos_stream.service.queries.parts import Nominate, Part
from vos_stream.sketch import chance, search
from vos_stream.sketch.columns import Column, column, texts
from vos_stream.sketch.compare import compare
from vos_stream.sketch.digests import Digests
from vos_stream.sketch.estimator import Estimates
from vos_stream.sketch.geometry import geometry_of
from vos_stream.sketch.ids import Id, id_text
from vos_stream.sketch.jit import I64, U64
from vos_stream.sketch.nominees import Nominees, names_of
from vos_stream.sketch.params import Params
from vos_stream.sketch.scores import answers

Body = dict[str, Any]

_SPREAD_SECONDS = 600.0  # how long one user seen in two shards makes every search thorough
_SPREAD_PROBES = 4  # each brings its whole neighbourhood
_MANY_USERS = 1_000_000  # assumed where no shard tells its size
_UPGRADING = (
    "some workers run the first release, which nominates users by Jaccard alone, so this list "
    "may miss better matches; finish the upgrade"
)


@dataclass(frozen=True, slots=True)
class Listing:
    """The hits of some searches, grouped by search, best first."""

    query: I64
    others: list[Id]
    found: Estimates


class Searcher:
    """Lives on the event loop."""

    def __init__(self, params: Params, scanner: Executor) -> None:
        self._params = params
        self._scanner = scanner
        self._users_per_ask = wire.users_per_ask(geometry_of(params))
        self._spread_until = 0.0

    def note(self, job: Job) -> None:
        if job.spread:
            self._spread_until = time.monotonic() + _SPREAD_SECONDS

    async def answer(self, job: Job, queries: list[SearchQuery]) -> list[Body]:
        """Searches that ask for the same are made together."""
        groups: dict[object, list[int]] = {}
        for index, query in enumerate(queries):
            alone = query.candidates is not None or query.exclude
            groups.setdefault(index if alone else query.criteria, []).append(index)
        bodies: dict[int, Body] = {}
        for indexes in groups.values():
            found = await self._search(job, [queries[index] for index in indexes])
            bodies.update(zip(indexes, found, strict=True))
        self.note(job)
        return [bodies[index] for index in range(len(queries))]

    async def _search(self, job: Job, queries: list[SearchQuery]) -> list[Body]:
        params, first, users = self._params, queries[0], column([q.user for q in queries])
        digests, rows = await job.read(users)
        probes = digests.take(rows)
        spread = job.spread or time.monotonic() < self._spread_until
        too_many = probes.nbytes > wire.PAYLOAD_BYTES or (spread and len(queries) > _SPREAD_PROBES)
        if too_many and (half := len(queries) // 2):
            return await self._search(job, queries[:half]) + await self._search(job, queries[half:])
        statuses = search.status(params, probes)
        exclude = texts([id_text(user) for user in first.exclude]).keys(params.seed)
        if first.candidates is not None:
            listing = await self._rank_candidates(job, first, users, exclude)
            pool = len(first.candidates)
            warning = chance.warning(params, listing.found, users=pool, given=True)
            return _bodies(job, queries, statuses, probes, listing, [warning])

        (asking,) = ((np.array(statuses) == "ok") & (probes.counts > 0)).nonzero()
        question = Nominate(probes.take(asking), first.criteria, exclude, spread)
        parts = await job.collect(question) if len(asking) else []
        nominees = await self._shortlist(question, users.take(asking), parts)
        query = asking[nominees.query]
        hits, found = await self._rank(job, first, users, query, nominees.ids, exclude)
        if job.spread and not spread:  # so the shards nominated too few
            return await self._search(job, queries)
        listing = Listing(query[hits], [*names_of(nominees.ids.take(hits))], found)
        warnings = self._warnings(question, parts, probes, listing, asking)
        return _bodies(job, queries, statuses, probes, listing, warnings)

    async def _shortlist(self, question: Nominate, users: Column, parts: list[Part]) -> Nominees:
        nominees = [part.nominees for part in parts if part.nominees is not None]
        keys = users.keys(self._params.seed)
        given = self._params, question.criteria, question.probes, keys, nominees, question.spread
        if not question.spread:
            return search.shortlist(*given)
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._scanner, search.shortlist, *given)

    async def _rank_candidates(
        self, job: Job, query: SearchQuery, user: Column, exclude: U64
    ) -> Listing:
        by_name = {id_text(other): other for other in query.candidates or ()}
        by_name.pop(id_text(query.user), None)
        others, zeros = list(by_name.values()), np.zeros(len(by_name), np.int64)
        hits, found = await self._rank(job, query, user, zeros, texts(list(by_name)), exclude)
        return Listing(zeros[hits], [others[hit] for hit in hits.tolist()], found)

    async def _rank(
        self, job: Job, asked: SearchQuery, users: Column, query: I64, others: Column, exclude: U64
    ) -> tuple[I64, Estimates]:
        """Which of the pairs `(users[query[i]], others[i])` to list, and their estimates."""
        keys = others.keys(self._params.seed)
        kept = np.isin(keys, exclude, invert=True).nonzero()[0]
        step, parts = self._users_per_ask - len(users), []
        # The users are read again with each group, so both sides of a pair are of one moment.
        for start in range(0, len(kept), step):
            group = kept[start : start + step]
            digests, rows = await job.read(users, others.take(group))
            parts.append(compare(self._params, digests, rows[query[group]], rows[len(users) :]))
        if not parts:
            return kept, Estimates.exact(kept, kept, kept, np.zeros(0, np.bool_))
        found, given = Estimates.joined(parts), asked.candidates is not None
        hits = search.rank(
            self._params, asked.criteria, query[kept], keys[kept], found, given=given
        )
        return kept[hits], found.take(hits)

    def _warnings(
        self, question: Nominate, parts: list[Part], probes: Digests, listing: Listing, asking: I64
    ) -> list[str | None]:
        told = [part.census for part in parts if part.census]
        criteria, users, folded = question.criteria, _MANY_USERS, 0
        if told:
            users, folded = (sum(n) * len(parts) // len(told) for n in zip(*told, strict=True))
        is_plain = criteria.by == "jaccard" and not (criteria.min_common or len(question.exclude))
        warnings: list[str | None] = [None] * len(probes)
        bounds = listing.query.searchsorted(np.arange(len(probes) + 1)).tolist()
        for i in asking.tolist():
            hits = listing.found.take(np.arange(bounds[i], bounds[i + 1]))
            light = bool(probes.runs and not probes.runs.folded[i])
            warnings[i] = (
                _UPGRADING
                if len(told) < len(parts) and not is_plain
                else search.warning(
                    self._params,
                    hits,
                    light=light,
                    users=users,
                    folded=folded,
                    spread=question.spread,
                )
            )
        return warnings


def _bodies(
    job: Job,
    queries: list[SearchQuery],
    statuses: list[str],
    probes: Digests,
    listing: Listing,
    warnings: list[str | None],
) -> list[Body]:
    users = [queries[i].user for i in listing.query.tolist()]
    hits = pair_bodies(answers(listing.found, users, listing.others, job.lag))
    bounds = listing.query.searchsorted(np.arange(len(queries) + 1)).tolist()
    bodies = []
    for i, (query, count) in enumerate(zip(queries, probes.counts.tolist(), strict=True)):
        body = {"status": statuses[i], "user": query.user, "user_items": count, "lag": job.lag}
        if query.refined:  # shows that no worker of the first release ignored those fields
            body["by"] = query.criteria.by
        if warning := warnings[i] or job.caveat:
            body["warning"] = warning
        bodies.append(body | {"similar": hits[bounds[i] : bounds[i + 1]]})
    return bodies
