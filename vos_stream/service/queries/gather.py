"""The gather: one part from every partition, whichever worker holds it, or no answer at all."""

import asyncio
import contextlib
import itertools
from collections.abc import AsyncIterator, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import msgspec

from vos_stream.service.queries import wire
from vos_stream.service.queries.exchange import Delivery, Exchange
from vos_stream.service.queries.wire import Ask, Part, Pieces
from vos_stream.service.state.shard import OwnedShards, Shard
from vos_stream.service.telemetry.metrics import Metrics
from vos_stream.sketch.columns import texts
from vos_stream.sketch.digests import Digests
from vos_stream.sketch.geometry import geometry_of
from vos_stream.sketch.params import Params
from vos_stream.sketch.search import nominate

_FIRST_RETRY, _LAST_RETRY = 0.25, 1.0
_MAX_SERVING = 1024  # other workers' asks in progress; beyond it they wait and ask again


@dataclass(eq=False)
class Round:
    """One ask, and the parts found for it. The first part of a partition is the one that counts."""

    ask: Ask
    probe: Digests | None
    parts: dict[int, Part] = field(default_factory=dict)
    over: bool = False

    @property
    def missing(self) -> list[int]:
        return [partition for partition in self.ask.reach if partition not in self.parts]

    def can_use(self, shard: Shard) -> bool:
        wanted = shard.partition in self.ask.reach and shard.partition not in self.parts
        return wanted and shard.ready and shard.position.offset >= self.ask.reach[shard.partition]


class Gather:
    """Lives on the event loop. Only `shards_moved` may be called from another thread."""

    def __init__(
        self,
        params: Params,
        owned: OwnedShards,
        exchange: Exchange,
        metrics: Metrics,
        loop: asyncio.AbstractEventLoop,
    ) -> None:
        self._params = params
        self._geometry = geometry_of(params)
        self._owned = owned
        self._exchange = exchange
        self._metrics = metrics
        self._loop = loop
        self._ids = itertools.count()
        self._asking: dict[int, Round] = {}
        self._serving: dict[tuple[str, int], asyncio.Task[None]] = {}
        self._sleepers: dict[Round, asyncio.Event] = {}
        self._scanner = ThreadPoolExecutor(1, "scan")
        self._obstacle = ""

    async def collect(
        self,
        reach: Mapping[int, int],
        deadline: float,
        users: list[str],
        probe: Digests | None = None,
        limit: int = 1,
    ) -> list[Part]:
        """A part from each partition, in order. Waits until cancelled if one stays missing."""
        packed = wire.pack_digests(probe) if probe else None
        current = Round(Ask(next(self._ids), dict(reach), 0, users, packed, limit), probe)
        self._asking[current.ask.id] = current
        retry_at, pause = 0.0, _FIRST_RETRY
        try:
            with self._watching(current) as changed:
                while current.missing:
                    changed.clear()
                    if self._loop.time() >= retry_at and self._ask_others(current, deadline):
                        retry_at, pause = self._loop.time() + pause, min(2 * pause, _LAST_RETRY)
                    async for part in self._local_parts(current):
                        current.parts.setdefault(part.partition, part)
                    if current.missing:
                        await _wait(changed, _FIRST_RETRY)
        except asyncio.CancelledError:
            self._obstacle = self._explain(current.missing)
            raise
        finally:
            del self._asking[current.ask.id]
        return [current.parts[partition] for partition in sorted(reach)]

    @property
    def obstacle(self) -> str:
        """What the last gather that ran out of time was waiting for."""
        return self._obstacle

    def receive(self, deliveries: list[Delivery]) -> None:
        for sender, body in deliveries:
            try:
                if isinstance(body, Ask):
                    self._accept(sender, body)
                elif current := self._asking.get(body.ask):
                    for piece in body.pieces:
                        part = Part.unpacked(piece, current.ask, self._geometry)
                        current.parts.setdefault(part.partition, part)
                    self._sleepers[current].set()
            except ValueError as error:
                self._exchange.reject(error)

    def shards_moved(self) -> None:
        if self._sleepers:
            self._loop.call_soon_threadsafe(self._wake)

    def close(self) -> None:
        self._scanner.shutdown(wait=False, cancel_futures=True)

    def _wake(self) -> None:
        shards = self._owned.shards
        for current, changed in self._sleepers.items():
            if any(map(current.can_use, shards)):
                changed.set()

    @contextlib.contextmanager
    def _watching(self, current: Round) -> Iterator[asyncio.Event]:
        self._sleepers[current] = asyncio.Event()
        try:
            yield self._sleepers[current]
        finally:
            current.over = True
            del self._sleepers[current]

    def _ask_others(self, current: Round, deadline: float) -> bool:
        owned = self._owned.partitions
        if reach := {p: current.ask.reach[p] for p in current.missing if p not in owned}:
            seconds = max(deadline - self._loop.time(), 0)
            self._exchange.send(msgspec.structs.replace(current.ask, reach=reach, seconds=seconds))
        return bool(reach)

    async def _local_parts(self, current: Round) -> AsyncIterator[Part]:
        keys = None
        for shard in filter(current.can_use, self._owned.shards):
            if current.probe:
                offset = shard.position.offset
                scan = shard.state, shard.lock, current.probe, current.ask.limit
                names = await self._loop.run_in_executor(
                    self._scanner, nominate, *scan, lambda: not current.over
                )
                yield Part(shard.partition, offset, None, names)
            else:
                keys = texts(current.ask.users).keys(self._params.seed) if keys is None else keys
                with shard.lock:
                    part = Part(shard.partition, shard.position.offset, shard.state.read(keys), [])
                yield part

    def _accept(self, sender: str, ask: Ask) -> None:
        if len(ask.users) > wire.users_per_ask(self._geometry):
            raise ValueError("it asks for too many users")
        owned, key = self._owned.partitions, (sender, ask.id)
        ask.reach = {partition: at for partition, at in ask.reach.items() if partition in owned}
        if not ask.reach or key in self._serving:
            return
        if len(self._serving) >= _MAX_SERVING:
            self._metrics.exchange_rejected.labels("overload").inc()
            return
        probe = None if ask.probe is None else wire.unpack_digests(ask.probe, 1, self._geometry)
        self._serving[key] = self._loop.create_task(self._serve(sender, Round(ask, probe)))
        self._serving[key].add_done_callback(lambda _: self._serving.pop(key).result())

    async def _serve(self, sender: str, current: Round) -> None:
        """Send each part asked of this worker, as soon as its shard has come far enough."""
        with self._watching(current) as changed, contextlib.suppress(TimeoutError):
            async with asyncio.timeout(min(current.ask.seconds, 3600)):
                while True:
                    changed.clear()
                    pieces = [part.packed() async for part in self._local_parts(current)]
                    for bundle in wire.bundles(pieces):
                        self._exchange.send(Pieces(current.ask.id, bundle), to=sender)
                    for piece in pieces:
                        del current.ask.reach[piece.partition]
                    # Leaving at any change of owner lets the asker's next try start afresh.
                    if not current.missing or set(current.missing) - set(self._owned.partitions):
                        return
                    await _wait(changed, _FIRST_RETRY)

    def _explain(self, missing: list[int]) -> str:
        behind = [partition for partition in missing if partition in self._owned.partitions]
        absent = [partition for partition in missing if partition not in behind]
        causes = [
            behind and f"{_listed(behind)} still catching up or being searched",
            absent and f"no answer from any worker for {_listed(absent)}",
            absent and self._exchange.stranger,
            absent and self._exchange.failure,
        ]
        return "; ".join(str(cause) for cause in causes if cause)


def _listed(partitions: list[int]) -> str:
    numbers = ", ".join(map(str, sorted(partitions)[:50])) + ", ..." * (len(partitions) > 50)
    return f"partition{'s' * (len(partitions) > 1)} {numbers}"


async def _wait(event: asyncio.Event, seconds: float) -> None:
    alarm = asyncio.get_running_loop().call_later(seconds, event.set)
    try:
        await event.wait()
    finally:
        alarm.cancel()
