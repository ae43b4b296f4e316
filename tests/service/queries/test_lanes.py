"""How queries wait, and are batched."""

import asyncio
import json

from vos_stream.messages.queries import PairQuery
from vos_stream.service.queries import lanes
from vos_stream.service.queries.lanes import Entry, Lane


class Bench:
    """A lane whose work takes until `open` is set."""

    def __init__(self, timeout=60.0):
        self.open, self.batches, self.replies = asyncio.Event(), [], {}
        self.lane = Lane(work=self._work, explain=lambda: "shut", width=4, turns=1, timeout=timeout)

    async def _work(self, queries, deadline):
        await self.open.wait()
        self.batches.append([query.user for query in queries])
        return ["ok"] * len(queries), [b'{"user":%d}' % query.user for query in queries]

    def submit(self, *numbers):
        def deliver(places, statuses, replies):
            assert not self.replies.keys() & set(places)
            self.replies.update(zip(places, map(json.loads, replies), strict=True))

        self.lane.submit(Entry([PairQuery(None, n, 0, False) for n in numbers], numbers, deliver))

    async def until(self, count):
        while len(self.replies) < count:
            await asyncio.sleep(0)


def test_a_lone_query_goes_at_once_and_those_that_wait_go_together():
    async def story():
        bench = Bench()
        for numbers in ([0], [1], [2, 3, 4, 5, 6], [7]):
            bench.submit(*numbers)
        bench.open.set()
        await bench.until(8)
        assert bench.batches == [[0], [1, 2, 3, 4], [5, 6, 7]]
        assert bench.replies == {n: {"user": n} for n in range(8)}

    asyncio.run(story())


def test_a_query_does_not_run_out_of_time_with_an_older_one_in_its_batch():
    async def story():
        bench, loop, now = Bench(timeout=10), asyncio.get_running_loop(), 0
        loop.time = lambda: now
        for number, now in enumerate((0, 1, 8)):  # noqa: B007
            bench.submit(number)
        for count, now in ((1, 10), (2, 11)):  # noqa: B007
            await bench.until(count)
        assert bench.replies[1]["error"] == "no answer within 10s: shut"
        bench.open.set()
        await bench.until(3)
        assert bench.replies[2] == {"user": 2}

    asyncio.run(story())


def test_a_full_lane_refuses_at_once_and_a_long_one_starts_its_clocks_late(monkeypatch):
    monkeypatch.setattr(lanes, "MAX_TIMED", 1)
    monkeypatch.setattr(lanes, "MAX_WAITING", 2)

    async def story():
        bench, loop, now = Bench(timeout=10), asyncio.get_running_loop(), 0
        loop.time = lambda: now
        for number in range(4):
            bench.submit(number)
        assert "send fewer" in bench.replies[3]["error"]
        now = 10
        await bench.until(3)
        bench.open.set()
        await bench.until(4)
        assert ["error" in bench.replies[n] for n in range(3)] == [True, True, False]

    asyncio.run(story())
