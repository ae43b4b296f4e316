"""Under `--repeats rows` the topic may be compacted, and a slow reader may then miss a delete.

Kafka keeps a tombstone for `delete.retention.ms`. Whatever a shard has yet to read was written, or
first cleaned, after the shard was last complete. So it can have missed a tombstone only if that
was longer ago, and only where offsets are absent from the log.
"""

import time
from dataclasses import dataclass

from vos_stream.errors import VosError
from vos_stream.kafka.topics import End
from vos_stream.service.state.history import EventsTopic
from vos_stream.service.state.shard import Shard
from vos_stream.service.state.topic_monitor import TopicMonitor
from vos_stream.service.telemetry.logs import log

_KAFKA_DEFAULT = 86_400.0
# However short the setting, a shard is known to be complete only as often as the ends are read,
# and a replay needs some time. A tombstone goes in a second cleaning at the earliest.
_LEAST_SECONDS, _LEAST_REPLAY_SECONDS = 2.0, 15.0


@dataclass
class _Progress:
    replaying: bool
    goal: End | None = None  # once the shard gets there, it was complete when that was the end


class CompactionGuard:
    def __init__(self, stream: EventsTopic, monitor: TopicMonitor) -> None:
        self._stream = stream
        self._monitor = monitor
        self._progress: dict[int, _Progress] = {}

    def admit(self, shard: Shard) -> None:
        self._progress[shard.partition] = _Progress(replaying=shard.saved is None)

    def note_progress(self, shards: list[Shard]) -> None:
        readings = self._monitor.readings
        for shard in shards:
            progress, latest = self._progress[shard.partition], readings.get(shard.partition)
            for end in (progress.goal, latest):
                if end and shard.position.offset >= end.offset:
                    shard.complete_at = max(shard.complete_at, end.read_at)
                    progress.replaying, progress.goal = False, None
            if latest and shard.position.offset < latest.offset:
                progress.goal = progress.goal or latest

    def is_overtaken(self, shard: Shard) -> bool:
        """Whether the absent offsets that the shard has come to may have held a tombstone."""
        policy, replaying = self._monitor.policy, self._progress[shard.partition].replaying
        if self._stream.params.repeats != "rows" or (policy and not policy.compacted):
            return False
        kept = policy.tombstone_seconds if policy else _KAFKA_DEFAULT
        least = _LEAST_REPLAY_SECONDS if replaying else _LEAST_SECONDS
        if time.time() - shard.complete_at <= max(kept, least):
            return False
        if replaying:
            raise VosError(
                f"Reading partition {shard.partition} of {self._stream.topic} from its start takes "
                f"longer than its delete.retention.ms ({kept:g} s), so compaction may remove "
                "deletes before they are read. Raise that setting, and start the worker again."
            )
        log.warning(
            "compaction may have removed deletes that were not read; reading from the start",
            partition=shard.partition,
            delete_retention_seconds=kept,
        )
        return True
