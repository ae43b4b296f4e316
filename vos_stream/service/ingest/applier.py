"""One partition's messages into its shard: decode, set bad ones aside, filter, flip."""

from typing import Any

import numpy as np
from confluent_kafka import Message

from vos_stream.kafka.messages import headers_of
from vos_stream.messages.batches import Batch, BatchDecoder
from vos_stream.messages.events import StreamBrokenError
from vos_stream.service.ingest.dead_letters import DeadLetters
from vos_stream.service.settings import Settings
from vos_stream.service.state.shard import Position, Shard
from vos_stream.service.telemetry.logs import log
from vos_stream.service.telemetry.metrics import Metrics
from vos_stream.sketch.jit import Bools

_offset: Any = Message.offset  # never None for a message that was consumed


def unseen(messages: list[Message], offset: int) -> list[Message]:
    """The messages from `offset` on, each once. A rebalance can deliver some again."""
    first, last = _offset(messages[0]), _offset(messages[-1])
    if first == offset and last - first + 1 == len(messages):
        return messages
    kept = []
    for message in messages:
        if _offset(message) >= offset:
            offset = _offset(message) + 1
            kept.append(message)
    return kept


class Applier:
    def __init__(self, settings: Settings, dead_letters: DeadLetters, metrics: Metrics) -> None:
        self._settings = settings
        self._decoder = BatchDecoder(settings.formats, settings.topics.events)
        self._dead_letters = dead_letters
        self._metrics = metrics
        self._warned = False

    def apply(self, shard: Shard, messages: list[Message], partitions: int) -> None:
        """Apply all the messages or, on `TryAgainError`, none."""
        if not (messages := unseen(messages, shard.position.offset)):
            return
        values = list(map(Message.value, messages))
        try:
            batch = self._decoder.decode(values, lambda index: headers_of(messages[index]))
        except StreamBrokenError as error:
            where = f"Partition {shard.partition}, from offset {_offset(messages[0])}"
            raise StreamBrokenError(f"{where}: {error}") from None
        for index, problem in batch.rejected:
            self._dead_letters.send(messages[index], problem)
        epoch = messages[-1].leader_epoch()
        position = Position(
            _offset(messages[-1]) + 1, None if epoch is None or epoch < 0 else epoch
        )
        applied = shard.apply(batch, self._trusted(batch, messages, partitions), position)
        self._metrics.count(applied, batch.tombstones)

    def _trusted(self, batch: Batch, messages: list[Message], partitions: int) -> Bools:
        """The repeat filter may judge an event only if all events of its edge come this way."""
        settings = self._settings
        if settings.trust_keys or partitions == 1 or settings.params.repeats == "off":
            return np.ones(len(batch.follows), np.bool_)
        keys = list(map(Message.key, messages))
        trusted = (
            batch.keyed(keys) if settings.formats.is_change_stream else batch.keyed_by_user(keys)
        )
        if bypassed := len(trusted) - int(np.count_nonzero(trusted)):
            self._metrics.unfiltered.inc(bypassed)
            if not self._warned:
                self._warned = True
                log.warning(
                    "some events are not keyed by their user, so their repeats cannot be dropped",
                    remedy="key events by user id, or pass --trust-keys if an edge has one key",
                )
        return trusted
