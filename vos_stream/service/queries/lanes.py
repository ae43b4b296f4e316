"""Queries wait in a lane for their turn, and those that waited together are answered together."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from vos_stream.messages.queries import PairQuery, SearchQuery, encode_reply

Answers = tuple[list[str], list[bytes]]  # each query's status, and its reply
Work = Callable[[list[Any], float], Awaitable[Answers]]  # given the queries and their deadline
Deliver = Callable[[Sequence[int], list[str], list[bytes]], None]  # given the queries' places

MAX_TIMED = 10_000  # further back, a query's time does not run yet: it could as well be in Kafka
MAX_WAITING = 100_000


@dataclass(slots=True)
class Entry:
    queries: list[Any]
    places: Sequence[int]
    deliver: Deliver
    deadline: float = 0.0

    def cut(self, count: int) -> "Entry":
        """Remove the first queries, and return them."""
        front = replace(self, queries=self.queries[:count], places=self.places[:count])
        self.queries, self.places = self.queries[count:], self.places[count:]
        return front


class Lane:
    """Lives on the event loop. At most `turns` batches of `width` queries are worked on at once.

    A lone query starts at once. Under load the turns are taken, so the batches grow.
    """

    def __init__(
        self,
        *,
        work: Work,
        explain: Callable[[], str],
        width: int,
        turns: int,
        timeout: float,
    ) -> None:
        self._work = work
        self._explain = explain
        self._width = width
        self._turns = turns
        self._timeout = timeout
        self._timed: deque[Entry] = deque()
        self._untimed: deque[Entry] = deque()
        self._timed_count = self._untimed_count = 0
        self._running: set[asyncio.Task[None]] = set()

    def submit(self, entry: Entry) -> None:
        if self._timed_count + self._untimed_count >= MAX_WAITING:
            _refuse(entry, f"{MAX_WAITING} queries of this kind are waiting; send fewer at a time")
            return
        self._untimed.append(entry)
        self._untimed_count += len(entry.queries)
        self._advance()

    def _advance(self) -> None:
        loop = asyncio.get_running_loop()
        while self._untimed and self._timed_count < MAX_TIMED:
            entry = self._untimed.popleft()
            entry.deadline = loop.time() + self._timeout
            self._timed.append(entry)
            self._untimed_count -= len(entry.queries)
            self._timed_count += len(entry.queries)
        while self._timed and len(self._running) < self._turns:
            task = loop.create_task(self._answer(self._take()))
            self._running.add(task)
            task.add_done_callback(self._finished)

    def _take(self) -> list[Entry]:
        entries, room = [], self._width
        while self._timed and room:
            fits = len(self._timed[0].queries) <= room
            entries.append(self._timed.popleft() if fits else self._timed[0].cut(room))
            room -= len(entries[-1].queries)
            self._timed_count -= len(entries[-1].queries)
        return entries

    async def _answer(self, entries: list[Entry]) -> None:
        deadline = min(entry.deadline for entry in entries)
        try:
            if deadline <= asyncio.get_running_loop().time():
                raise TimeoutError
            async with asyncio.timeout_at(deadline):
                queries = [query for entry in entries for query in entry.queries]
                statuses, replies = await self._work(queries, deadline)
        except TimeoutError:
            self._expire(entries, max(deadline, asyncio.get_running_loop().time()))
            return
        start = 0
        for entry in entries:
            end = start + len(entry.queries)
            entry.deliver(entry.places, statuses[start:end], replies[start:end])
            start = end

    def _expire(self, entries: list[Entry], now: float) -> None:
        """Those with time left go back to the head of the lane."""
        error = f"no answer within {self._timeout:g}s: {self._explain()}"
        for entry in reversed(entries):
            if entry.deadline <= now + self._timeout / 100:
                _refuse(entry, error)
            else:
                self._timed.appendleft(entry)
                self._timed_count += len(entry.queries)

    def _finished(self, task: asyncio.Task[None]) -> None:
        self._running.discard(task)
        if not task.cancelled():
            task.result()
            self._advance()


def _refuse(entry: Entry, error: str) -> None:
    body = {"status": "unavailable", "error": error}
    replies = [encode_reply(query.id, body | _subject(query)) for query in entry.queries]
    entry.deliver(entry.places, ["unavailable"] * len(replies), replies)


def _subject(query: PairQuery | SearchQuery) -> dict[str, Any]:
    return {"user": query.user} | ({"other": query.other} if isinstance(query, PairQuery) else {})
