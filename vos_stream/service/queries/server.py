"""The query side of a worker: an event loop, and the two threads that feed it."""

import asyncio
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from vos_stream.errors import VosError
from vos_stream.messages.queries import Query, encode_reply
from vos_stream.service.loops import Loops
from vos_stream.service.queries.answerer import Answerer, batches
from vos_stream.service.queries.consumer import QueryConsumer
from vos_stream.service.queries.exchange import Delivery, Exchange
from vos_stream.service.queries.gather import Gather
from vos_stream.service.queries.replies import Replies, Request
from vos_stream.service.queries.wire import Hello
from vos_stream.service.settings import Settings
from vos_stream.service.state.shard import OwnedShards
from vos_stream.service.state.topic_monitor import TopicMonitor
from vos_stream.service.telemetry.metrics import Metrics

_HELLO_SECONDS = 20.0
_OBJECTION_SECONDS = 0.3
_QUEUED_DELIVERIES = 4


class QueryServer:
    def __init__(
        self,
        settings: Settings,
        owned: OwnedShards,
        exchange: Exchange,
        monitor: TopicMonitor,
        metrics: Metrics,
        loops: Loops,
    ) -> None:
        self._settings = settings
        self._exchange = exchange
        self._loops = loops
        self._loop = asyncio.new_event_loop()
        self._loop.set_exception_handler(self._failed)
        self.gather = Gather(settings.params, owned, exchange, metrics, self._loop)
        self._answerer = Answerer(settings.params, self.gather, monitor, settings.query_timeout)
        self._replies = Replies(settings, metrics)
        self._jobs: set[asyncio.Task[None]] = set()
        self._room = threading.Semaphore(_QUEUED_DELIVERIES)

    @contextmanager
    def serving_peers(self) -> Iterator[None]:
        """Hear and answer other workers, beginning with a hello that they may refuse."""
        with ExitStack() as stack:
            stack.callback(self._wind_up)
            stack.callback(self._loops.start("answers", self._run_loop))
            stack.callback(self._exchange.close)
            stack.callback(
                self._loops.start("exchange", partial(self._exchange.step, self._deliver))
            )
            self._exchange.send(Hello())
            yield

    def await_admission(self) -> None:
        """Wait for a refusal, so that a misconfigured worker never takes partitions."""
        deadline = time.monotonic() + _HELLO_SECONDS
        while not (self._exchange.heard_itself.wait(0.05) or self._loops.stopping):
            if time.monotonic() > deadline or self._exchange.failure:
                raise VosError(
                    f"This worker cannot hear itself on {self._settings.topics.exchange}: "
                    f"{self._exchange.failure or 'nothing came back'}. "
                    "Check the brokers, and grant Read and Write on that topic."
                )
        time.sleep(_OBJECTION_SECONDS)

    @contextmanager
    def serving_queries(self) -> Iterator[None]:
        consumer = QueryConsumer(self._settings, self._replies, self._submit)
        finish = self._loops.start("queries", consumer.step)
        try:
            yield
        finally:
            finish()
            consumer.close()

    def _run_loop(self) -> None:
        """A fifth of a second of the event loop, so that its progress shows like any loop's."""
        self._loop.call_later(0.2, self._loop.stop)
        self._loop.run_forever()

    def _wind_up(self) -> None:
        self._loop.set_exception_handler(lambda *_: None)
        for task in (tasks := asyncio.all_tasks(self._loop)):
            task.cancel()
        if tasks:
            self._loop.run_until_complete(asyncio.wait(tasks))
        self.gather.close()

    def _failed(self, _: object, context: dict[str, Any]) -> None:
        self._loops.fail(context.get("exception") or RuntimeError(context["message"]))

    def _deliver(self, deliveries: list[Delivery]) -> None:
        self._room.acquire()  # while the loop is behind, messages wait in Kafka
        self._loop.call_soon_threadsafe(self._receive, deliveries)

    def _receive(self, deliveries: list[Delivery]) -> None:
        self._room.release()
        self.gather.receive(deliveries)

    def _submit(self, requests: list[Request]) -> None:
        self._loop.call_soon_threadsafe(self._start, requests)

    def _start(self, requests: list[Request]) -> None:
        queries = [request.query for request in requests]
        for indexes in batches(queries, self._answerer.pairs_per_batch):
            job = self._loop.create_task(self._reply([requests[index] for index in indexes]))
            self._jobs.add(job)
            job.add_done_callback(self._finished)

    async def _reply(self, requests: list[Request]) -> None:
        bodies = await self._answerer.answer([request.query for request in requests])
        for request, body in zip(requests, bodies, strict=True):
            self._replies.send(request, body)

    async def answer(self, queries: list[Query]) -> list[tuple[str, bytes]]:
        """The status and the reply of each query, in order. Await it on the query loop."""
        groups = batches(queries, self._answerer.pairs_per_batch)
        jobs = (self._answerer.answer([queries[index] for index in group]) for group in groups)
        replies = {
            index: (body["status"], encode_reply(queries[index].id, body))
            for group, bodies in zip(groups, await asyncio.gather(*jobs), strict=True)
            for index, body in zip(group, bodies, strict=True)
        }
        return [replies[index] for index in range(len(queries))]

    def _finished(self, job: asyncio.Task[None]) -> None:
        self._jobs.discard(job)
        job.result()
