"""Brings a partition's shard back: from its newest whole checkpoint, or empty for a replay."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from confluent_kafka import KafkaException

from vos_stream.errors import VosError
from vos_stream.kafka.topics import Cluster
from vos_stream.service.state import checkpoints
from vos_stream.service.state.checkpoints import Checkpoint, StateFolder
from vos_stream.service.state.history import EventsTopic
from vos_stream.service.state.shard import Position, Shard
from vos_stream.service.telemetry.logs import log, warn_sparingly
from vos_stream.sketch.arrays import DamagedError
from vos_stream.sketch.state import SketchState


@dataclass(frozen=True)
class Restorer:
    folder: StateFolder
    stream: EventsTopic
    cluster: Cluster
    accept_partial_history: bool

    def restore(self, partition: int, wanted: Callable[[], bool]) -> Shard | None:
        """Runs off the ingesting thread. Gives up, with `None`, once it is no longer `wanted`."""
        if not wanted():
            return None
        self.folder.remove_leftovers(partition)
        saved, saved_at = None, time.time()
        if found := self._newest_whole(partition):
            checkpoint, state, saved_at = found
            self.stream.check_checkpoint(checkpoint)
            saved = Position(checkpoint.source.offset, checkpoint.source.leader_epoch)
        else:
            state = SketchState(self.stream.shard_params)
        while wanted():
            try:
                position, end = self.locate(partition, saved)
            except KafkaException as error:
                warn_sparingly("cannot read a partition's offsets", error=error.args[0].str())
                time.sleep(0.5)
                continue
            event = "restored from a checkpoint" if saved else "no checkpoint; replaying"
            log.info(event, partition=partition, offset=position.offset, end=end)
            return Shard(partition, state, position, end, saved, saved_at)
        return None

    def locate(self, partition: int, saved: Position | None) -> tuple[Position, int]:
        """Where to read on from, and where the partition ends."""
        first = self.cluster.first_offsets(self.stream.topic, [partition])[partition]
        end = self.cluster.end_offsets(self.stream.topic, [partition])[partition]
        accept = self.accept_partial_history
        return self.stream.starting_point(partition, saved, first, end, accept), end

    def _newest_whole(self, partition: int) -> tuple[Checkpoint, SketchState, float] | None:
        tried = set()
        try:
            # Listed anew each time, since a former owner may still be writing and pruning.
            while paths := [path for path in self.folder.files(partition) if path not in tried]:
                tried.add(paths[0])
                try:
                    written_at = paths[0].stat().st_mtime
                    return *checkpoints.load(paths[0]), written_at
                except FileNotFoundError:
                    continue
                except DamagedError as error:
                    log.warning("damaged checkpoint set aside", file=str(paths[0]), why=str(error))
                    self.folder.set_aside(paths[0])
        except OSError as error:
            raise VosError(
                f"Cannot read {error.filename or self.folder.root}: {error.strerror}. "
                "Check the disk and the state folder's permissions."
            ) from None
        return None
