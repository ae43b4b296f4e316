"""The worker's place in its consumer group, which decides the partitions that it holds.

This consumer fetches nothing. A handover waits here for its checkpoints, and a lost session is
renewed here, while another consumer goes on reading, so that the shards keep answering.
"""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from confluent_kafka import OFFSET_END, Consumer, TopicPartition

from vos_stream.service.loops import Loops
from vos_stream.service.settings import Settings
from vos_stream.service.state import offsets
from vos_stream.service.state.checkpoint_writer import CheckpointWriter
from vos_stream.service.state.history import EventsTopic
from vos_stream.service.state.shard import OwnedShards
from vos_stream.service.telemetry.logs import consumer_error, log
from vos_stream.service.telemetry.metrics import Metrics

_UNASSIGNED_SECONDS = 5.0


@dataclass(frozen=True)
class Assignment:
    """The partitions to hold. Until the group has spoken again, they include those just lost."""

    partitions: frozenset[int] = frozenset()
    joined: bool = False


@dataclass(eq=False, kw_only=True)
class Membership:
    """Runs on the main thread. Any thread may read `assignment`."""

    settings: Settings
    stream: EventsTopic
    owned: OwnedShards
    writer: CheckpointWriter
    metrics: Metrics
    loops: Loops
    assignment: Assignment = Assignment()

    def __post_init__(self) -> None:
        properties, defaults = self.settings.connection.properties, {}
        strategy = properties.get("partition.assignment.strategy", "cooperative-sticky")
        self._incremental = strategy == "cooperative-sticky"
        self._granted: frozenset[int] = frozenset()
        self._committed: dict[int, int] = {}
        self._waiting_since = time.monotonic()
        if properties.get("group.protocol") == "consumer":
            defaults = {"statistics.interval.ms": 2000, "stats_cb": self._note_statistics}
        self._consumer = self.settings.connection.consumer(self.settings.events_group, defaults)

    def join(self) -> None:
        self._waiting_since = time.monotonic()
        self._consumer.subscribe(
            [self.stream.topic],
            on_assign=partial(self._rebalance, self._assigned),
            on_revoke=partial(self._rebalance, self._revoked),
            on_lost=partial(self._rebalance, self._lost),
        )

    def step(self) -> None:
        notice = self._consumer.poll(0.05)
        if notice is not None and (error := notice.error()):
            consumer_error(error, self.stream.topic)
        self.writer.tick(self.owned.shards)
        self._commit()

    def hand_over(self, partitions: frozenset[int]) -> bool:
        """Checkpoint these for their next owner, and say whether that worked."""
        leaving = [shard for shard in self.owned.shards if shard.partition in partitions]
        saved = not leaving or self.writer.flush(leaving)
        self._commit()
        return saved

    def close(self) -> None:
        self._consumer.close()

    def _commit(self) -> None:
        saved = {s.partition: s.saved.offset for s in self.owned.shards if s.saved}
        saved = {p: offset for p, offset in saved.items() if p in self._granted}
        offsets.commit(self._consumer, self.stream, dict(saved.items() - self._committed.items()))
        self._committed = saved

    def _note_statistics(self, statistics: str) -> None:
        """Under KIP-848 a member that gets no partition gets no callback either. All that shows
        is that it has been talking to the coordinator for a while."""
        if json.loads(statistics).get("cgrp", {}).get("state") != "up":
            self._waiting_since = time.monotonic()
        elif time.monotonic() - self._waiting_since > _UNASSIGNED_SECONDS:
            self.assignment = Assignment(self._granted, joined=True)

    def _rebalance(
        self, handle: Callable[[frozenset[int]], None], _: Consumer, moved: list[TopicPartition]
    ) -> None:
        try:
            handle(frozenset(where.partition for where in moved))
        except BaseException as error:
            self.loops.fail(error)

    def _assigned(self, partitions: frozenset[int]) -> None:
        idle = [TopicPartition(self.stream.topic, p, OFFSET_END) for p in partitions]
        (self._consumer.incremental_assign if self._incremental else self._consumer.assign)(idle)
        self._consumer.pause(idle)
        if not self.loops.stopping:  # leaving the group can deliver one last assignment
            self._granted |= partitions
            self.assignment = Assignment(self._granted, joined=True)
            self._note("partitions assigned", partitions)

    def _revoked(self, partitions: frozenset[int]) -> None:
        if self.loops.stopping:  # the worker's last act hands over all that it holds
            return
        if not self.hand_over(partitions):
            log.warning(
                "the next owner must replay from an older checkpoint", partitions=sorted(partitions)
            )
        self._granted -= partitions
        if self._incremental:  # otherwise all are revoked, and most will come straight back
            self.assignment = Assignment(self._granted, joined=True)
        self._note("partitions revoked", partitions)

    def _lost(self, partitions: frozenset[int]) -> None:
        self._granted -= partitions
        self._waiting_since = time.monotonic()
        self.assignment = Assignment(self.assignment.partitions, joined=False)
        self._note("partitions lost", partitions)

    def _note(self, event: str, partitions: frozenset[int]) -> None:
        if partitions:
            self.metrics.rebalances.inc()
            log.info(event, partitions=sorted(partitions))
