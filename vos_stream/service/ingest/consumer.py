"""The events consumer: follows the group's assignment, and feeds each partition to its shard."""

import contextlib
import itertools
import json
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from vos_stream.errors import VosError
from vos_stream.kafka.messages import fetch
from vos_stream.messages.events import TryAgainError
from vos_stream.service.ingest.applier import Applier
from vos_stream.service.loops import Loops
from vos_stream.service.settings import Settings
from vos_stream.service.state import offsets
from vos_stream.service.state.checkpoint_writer import CheckpointWriter
from vos_stream.service.state.restorer import Restorer
from vos_stream.service.state.shard import OwnedShards, Shard
from vos_stream.service.state.topic_monitor import TopicMonitor
from vos_stream.service.telemetry.logs import consumer_error, log, warn_sparingly
from vos_stream.service.telemetry.metrics import Metrics

BATCH = 10_000
_LINGER = 0.002
_RETRY_SECONDS = 1.0
_UNASSIGNED_SECONDS = 5.0

Assignment = list[TopicPartition]


def events_consumer(settings: Settings, owned: OwnedShards) -> Consumer:
    first_heard: float | None = None  # reports are served only once the worker polls

    def note_membership(statistics: str) -> None:
        nonlocal first_heard
        first_heard = first_heard or time.monotonic()
        connected = json.loads(statistics).get("cgrp", {}).get("state") == "up"
        owned.joined |= connected and time.monotonic() - first_heard > _UNASSIGNED_SECONDS

    defaults: dict[str, object] = {"topic.metadata.refresh.interval.ms": 3000}  # for new partitions
    if settings.connection.properties.get("group.protocol") == "consumer":
        # Under KIP-848 a member that gets no partition gets no callback either. All that shows is
        # that it has been talking to the coordinator for a while.
        defaults |= {"statistics.interval.ms": 2000, "stats_cb": note_membership}
    fixed = {"auto.offset.reset": "error", "enable.partition.eof": True}
    return settings.connection.consumer(settings.events_group, defaults, fixed)


@dataclass(eq=False)
class Ingest:
    """An owned partition is paused while it is in `_restoring` or `_paused_until`, else read."""

    consumer: Consumer
    owned: OwnedShards
    restorer: Restorer
    applier: Applier
    checkpoint_writer: CheckpointWriter
    monitor: TopicMonitor
    metrics: Metrics
    loops: Loops
    on_progress: Callable[[], None]

    def __post_init__(self) -> None:
        self._topic = self.restorer.stream.topic
        self._loader = ThreadPoolExecutor(1, "restore")
        self._restoring: dict[int, Future[Shard | None]] = {}
        self._paused_until: dict[int, float] = {}
        self._incremental = True

    def join(self, settings: Settings) -> None:
        strategy = settings.connection.properties.get("partition.assignment.strategy")
        self._incremental = strategy in (None, "cooperative-sticky")
        self.consumer.subscribe(
            [self._topic],
            on_assign=partial(self._rebalance, self._assigned),
            on_revoke=partial(self._rebalance, self._revoked),
            on_lost=partial(self._rebalance, self._lost),
        )

    def step(self) -> None:
        self._adopt_restored()
        self._resume_due()
        self._handle(fetch(self.consumer, BATCH, _LINGER))
        self.on_progress()
        self.checkpoint_writer.tick(self.owned.shards)
        offsets.commit(self.consumer, self.checkpoint_writer.finished())

    def close(self) -> None:
        """Write the final checkpoints, then leave the group. After a failure, write nothing."""
        self.loops.stop()
        try:
            if not self.loops.failure and not self._save(self.owned.shards):
                raise VosError(
                    "The final checkpoint failed, for the cause logged above. Nothing is lost "
                    "while the topic keeps its events: mend that, and start the worker again."
                )
        finally:
            self.owned.drop(list(self.owned.partitions))
            self._loader.shutdown(wait=False, cancel_futures=True)
            self.checkpoint_writer.close()

    def _handle(self, messages: list[Message]) -> None:
        behind = [shard for shard in self.owned.shards if not shard.ready]
        notices = list(filter(Message.error, messages))
        if notices:
            messages = list(itertools.filterfalse(Message.error, messages))
        runs: dict[int | None, list[Message]] = {}
        for partition, run in itertools.groupby(messages, Message.partition):
            runs.setdefault(partition, []).extend(run)
        for partition, batch in runs.items():
            if shard := self._being_read(partition):
                self._apply(shard, batch)
        for notice in notices:
            self._notice(notice)
        for shard in behind:
            if shard.ready:
                log.info("caught up", partition=shard.partition, offset=shard.position.offset)

    def _being_read(self, partition: int | None) -> Shard | None:
        if partition is None or partition in self._paused_until:
            return None
        return self.owned.partitions.get(partition)

    def _apply(self, shard: Shard, messages: list[Message]) -> None:
        try:
            self.applier.apply(shard, messages, max(len(self.monitor.ends), shard.partition + 1))
        except TryAgainError as error:
            self.metrics.decode_retries.inc()
            warn_sparingly("cannot decode events for now; retrying", why=str(error))
            self.consumer.pause([TopicPartition(self._topic, shard.partition)])
            self._paused_until[shard.partition] = time.monotonic() + _RETRY_SECONDS

    def _notice(self, notice: Message) -> None:
        error, shard = notice.error(), self._being_read(notice.partition())
        assert error is not None
        if error.code() == KafkaError._PARTITION_EOF:
            if shard:
                shard.skip_to(notice.offset() or 0)
        elif error.code() not in (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION):
            consumer_error(error, self._topic)
        elif shard:
            with contextlib.suppress(KafkaException):  # these name the cause, if they can find it
                self.monitor.check_identity()
                self.restorer.locate(shard.partition, shard.position)
            raise self.restorer.stream.truncated(shard.partition, error.str())

    def _adopt_restored(self) -> None:
        for partition, restore in list(self._restoring.items()):
            if restore.done() and (shard := restore.result()):
                del self._restoring[partition]
                self._paused_until[partition] = 0.0
                self.owned.put(partition, shard)

    def _resume_due(self) -> None:
        for partition, due in list(self._paused_until.items()):
            if time.monotonic() >= due and (shard := self.owned.partitions[partition]):
                epoch = -1 if shard.position.leader_epoch is None else shard.position.leader_epoch
                where = TopicPartition(self._topic, partition, shard.position.offset, "", epoch)
                try:
                    self.consumer.seek(where)
                except KafkaException as error:  # the client has not started the partition yet
                    log.debug("cannot seek yet", partition=partition, error=error.args[0].str())
                    continue
                self.consumer.resume([where])
                del self._paused_until[partition]

    def _rebalance(
        self, handle: Callable[[list[int]], None], _: Consumer, moved: Assignment
    ) -> None:
        """Runs inside a fetch, where an exception would lose the messages collected so far."""
        try:
            handle([where.partition for where in moved])
        except BaseException as error:
            self.loops.fail(error)

    def _assigned(self, partitions: list[int]) -> None:
        # The offset is a placeholder that is never out of range; the shard's is sought later.
        paused = [TopicPartition(self._topic, p, OFFSET_BEGINNING) for p in partitions]
        (self.consumer.incremental_assign if self._incremental else self.consumer.assign)(paused)
        self.consumer.pause(paused)
        if self.loops.stopping:  # leaving the group can deliver one last assignment
            return
        for partition in partitions:
            self.owned.put(partition, None)
            wanted = partial(self._owns, partition)
            self._restoring[partition] = self._loader.submit(
                self.restorer.restore, partition, wanted
            )
        self.owned.joined = True
        self._note("partitions assigned", partitions)

    def _owns(self, partition: int) -> bool:
        return partition in self.owned.partitions and not self.loops.stopping

    def _revoked(self, partitions: list[int]) -> None:
        leaving = [shard for shard in self.owned.shards if shard.partition in partitions]
        if leaving and not self.loops.failure and not self._save(leaving):
            log.warning(
                "the next owner must replay from an older checkpoint", partitions=partitions
            )
        self._give_up(partitions)
        self._note("partitions revoked", partitions)

    def _lost(self, partitions: list[int]) -> None:
        self.owned.joined = False
        self._give_up(partitions)
        self._note("partitions lost", partitions)

    def _give_up(self, partitions: list[int]) -> None:
        self.owned.drop(partitions)
        for partition in partitions:
            self._paused_until.pop(partition, None)
            if restore := self._restoring.pop(partition, None):
                restore.cancel()

    def _save(self, shards: list[Shard]) -> bool:
        saved = self.checkpoint_writer.flush(shards)
        offsets.commit(self.consumer, self.checkpoint_writer.finished())
        return saved

    def _note(self, event: str, partitions: list[int]) -> None:
        if partitions:
            self.metrics.rebalances.inc()
            log.info(event, partitions=sorted(partitions))
