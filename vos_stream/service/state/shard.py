"""A shard: the sketch of a prefix of one partition, and the offset at which that prefix ends."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field

from vos_stream.messages.batches import Batch
from vos_stream.sketch.jit import Bools
from vos_stream.sketch.state import Applied, SketchState


@dataclass(frozen=True, slots=True)
class Position:
    offset: int  # of the next message
    leader_epoch: int | None = None  # of the message before it


@dataclass(eq=False)
class Shard:
    """Only the ingesting thread changes `state` and `position`, together and under `lock`."""

    partition: int
    state: SketchState
    position: Position
    caught_up_at: int  # where the partition ended when the shard was restored
    saved: Position | None = None  # what the newest checkpoint holds
    saved_at: float = 0.0  # when that was last known to be all of the shard
    lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def ready(self) -> bool:
        return self.position.offset >= self.caught_up_at

    def apply(self, batch: Batch, trusted: Bools, position: Position) -> Applied:
        with self.lock:
            applied = self.state.apply(batch.users, batch.items, batch.follows, trusted)
            self.position = position
            return applied

    def skip_to(self, offset: int) -> None:
        """Pass transaction markers at the end of the log, whose epoch is not known."""
        if offset > self.position.offset:
            with self.lock:
                self.position = Position(offset)

    def snapshot(self) -> tuple[SketchState, Position]:
        with self.lock:
            return self.state.copy(), self.position


class OwnedShards:
    """The partitions that this worker owns; a shard is `None` until it is restored.

    The ingesting thread replaces the mapping and never changes one, so any thread may read it.
    """

    def __init__(self) -> None:
        self.joined = False
        self.partitions: Mapping[int, Shard | None] = {}

    @property
    def shards(self) -> list[Shard]:
        return [shard for shard in self.partitions.values() if shard]

    def not_ready(self) -> list[int]:
        return sorted(p for p, shard in self.partitions.items() if not (shard and shard.ready))

    def put(self, partition: int, shard: Shard | None) -> None:
        self.partitions = {**self.partitions, partition: shard}

    def drop(self, partitions: list[int]) -> None:
        self.partitions = {p: shard for p, shard in self.partitions.items() if p not in partitions}
