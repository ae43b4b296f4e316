"""Writes checkpoints off the ingesting thread, one shard at a time."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait

from vos_stream.service.state.checkpoints import Source, StateFolder
from vos_stream.service.state.history import EventsTopic
from vos_stream.service.state.shard import Shard
from vos_stream.service.telemetry.logs import log
from vos_stream.service.telemetry.metrics import Metrics

FLUSH_SECONDS = 60.0  # for all the shards of one revocation or shutdown together


class CheckpointWriter:
    """The ingesting thread calls it; only `_save` runs on the writing thread."""

    def __init__(
        self,
        folder: StateFolder,
        stream: EventsTopic,
        await_dead_letters: Callable[[], None],
        metrics: Metrics,
        interval: float,
    ) -> None:
        self._folder = folder
        self._stream = stream
        self._await_dead_letters = await_dead_letters
        self._metrics = metrics
        self._interval = interval
        self._due = time.monotonic() + interval
        self._writer = ThreadPoolExecutor(1, "checkpoint")
        self._writes: list[Future[Source | None]] = []

    def tick(self, shards: list[Shard]) -> None:
        """Start a round if one is due and the last has ended."""
        if time.monotonic() >= self._due and not self._writes:
            self._due = time.monotonic() + self._interval
            self._writes = [self._writer.submit(self._save, shard) for shard in shards]

    def flush(self, shards: list[Shard]) -> bool:
        """Save these shards ahead of all others, and say whether all of them are on disk."""
        self._cancel_waiting()
        writes = [self._writer.submit(self._save, shard) for shard in shards]
        self._writes += writes
        wait(writes, FLUSH_SECONDS)
        self._cancel_waiting()
        return all(shard.saved == shard.position for shard in shards)

    def finished(self) -> Iterator[Source]:
        """What has become durable since the last call."""
        while self._writes and self._writes[0].done():
            if source := self._writes.pop(0).result():
                yield source

    def close(self) -> None:
        self._writer.shutdown(wait=False, cancel_futures=True)

    def _cancel_waiting(self) -> None:
        remaining = [write for write in self._writes if not write.cancel()]
        if len(remaining) < len(self._writes):
            self._due = 0.0  # the shards that lost their turn get the next one at once
        self._writes = remaining

    def _save(self, shard: Shard) -> Source | None:
        now, started = time.time(), time.monotonic()
        if shard.position == shard.saved:
            shard.saved_at = now
            return None
        try:
            state, position = shard.snapshot()
            # A bad message behind the checkpoint is never read again, so it must be safe first.
            self._await_dead_letters()
            source = self._stream.source(shard.partition, position)
            path = self._folder.write(state, source)
        except (OSError, MemoryError) as error:
            self._metrics.checkpoint_failures.inc()
            log.error(
                "checkpoint failed; still serving, and the older ones are kept",
                partition=shard.partition,
                error=str(error) or "out of memory",
            )
            return None
        shard.saved, shard.saved_at = position, now
        self._metrics.checkpoint_seconds.observe(time.monotonic() - started)
        log.debug("checkpoint written", file=str(path))
        return source
