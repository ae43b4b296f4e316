"""One load, from the first event to the last acknowledgement or to a point to resume from."""

import hashlib
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

from confluent_kafka import KafkaException
from msgspec.structs import replace

from vos_stream.errors import VosError, printable
from vos_stream.kafka.settings import Connection
from vos_stream.kafka.topics import Cluster
from vos_stream.loading.delivered import MessagesDeletedError, find_delivered
from vos_stream.loading.journal import Entry, Journal, default_folder, journal_name
from vos_stream.loading.sender import DeliveryError, Sender
from vos_stream.messages.events import Event, encode_event

# Our names, and librdkafka's.
PARTITIONERS = {"murmur2": "murmur2_random", "crc32": "consistent_random", "fnv1a": "fnv1a_random"}


@dataclass(frozen=True)
class LoadOptions:
    partitioner: str = "murmur2"
    resume: bool = False
    journal_dir: Path = field(default_factory=default_folder)
    timeout: float = 60.0
    window: int = 50_000  # events between journal entries: the most that is ever in doubt


class _InterruptedError(VosError):
    def __init__(self) -> None:
        super().__init__("Interrupted.")


class Loader:
    """Publishes one input. `interrupt` is for a signal handler; the rest is for one thread."""

    def __init__(
        self,
        connection: Connection,
        topic: str,
        options: LoadOptions,
        tell: Callable[[str], None] = lambda _: None,
    ) -> None:
        self.count = 0  # the events so far that were sent, or found to be in the topic
        self._connection = connection
        self._topic = topic
        self._options = options
        self._tell = tell
        self._partitioner = connection.properties.get(
            "partitioner", PARTITIONERS[options.partitioner]
        )
        self._digest = hashlib.blake2b(digest_size=16)
        self._delivered: dict[int, int] = {}
        self._stopping = False
        self._awaiting_input = True  # so an exception can cut in without spoiling the count
        self._sender: Sender | None = None

    def interrupt(self) -> None:
        """Stop after what was sent is acknowledged; called again, stop without waiting."""
        if self._stopping and self._sender:
            self._sender.stop_waiting = True
        self._stopping = True
        if self._awaiting_input:  # waiting for input, perhaps for ever
            self._awaiting_input = False
            raise _InterruptedError

    def run(self, events: Iterable[Event]) -> int:
        """Return the number of events published by this run, once all are acknowledged."""
        try:
            cluster = Cluster(self._connection, min(self._options.timeout, 10.0))
            cluster.partition_count(self._topic)
            source = self._interruptible(iter(events))
            if (first := next(source, None)) is None:
                if self._options.resume:
                    raise VosError("The input has no events, so there is nothing to resume.")
                return 0
            sender = Sender(self._connection, self._topic, self._partitioner, self._options.timeout)
            self._sender = sender
            with closing(sender):
                name = journal_name(sender.cluster_id(), self._topic, encode_event(first))
                with Journal(self._options.journal_dir / name) as journal:
                    source = chain([first], source)
                    entry = self._starting_point(cluster, journal, source)
                    self._publish(source, entry, cluster, sender, journal)
                    journal.remove()
            return sender.acknowledged
        except KafkaException as error:
            raise VosError(_kafka_failed(error)) from None
        finally:
            self._awaiting_input = False

    def _interruptible(self, events: Iterator[Event]) -> Iterator[Event]:
        while True:
            self._awaiting_input = True
            try:
                self._check_stop()
                event = next(events, None)
            finally:
                self._awaiting_input = False
            if event is None:
                return
            yield event

    def _check_stop(self) -> None:
        if self._stopping:
            raise _InterruptedError

    def _starting_point(self, cluster: Cluster, journal: Journal, source: Iterator[Event]) -> Entry:
        """A new load's first entry, or an unfinished one's last, with `source` moved up to it."""
        entry = journal.last()
        try:
            topic_id = cluster.topic_id(self._topic, timeout=2.0)
        except KafkaException:  # not every broker tells
            topic_id = None
        if entry and entry.topic_id and topic_id and entry.topic_id != topic_id:
            entry = None  # its events went with the deleted topic

        if entry is None:
            if self._options.resume:
                raise VosError(
                    f"{journal.path.parent} has no unfinished load of this input into "
                    f"{self._topic}. Either it finished or never began, or it ran with other "
                    "reading options or another --journal-dir. Nothing was sent."
                )
            digest = self._digest.hexdigest()
            return Entry(secrets.token_hex(6), topic_id, self._partitioner, 0, digest, None)
        if not self._options.resume:
            raise VosError(
                f"An earlier load of this input into {self._topic} did not finish, and starting "
                "again would double its events. Add --resume to go on with it. To start again "
                f"regardless, delete {journal.path}."
            )
        if entry.partitioner != self._partitioner:
            raise VosError(
                f"The load began with the partitioner {printable(entry.partitioner)}. "
                "Resume it with the same one, so that a user's events stay in one partition."
            )
        for event in islice(source, max(entry.events, 0)):
            self._digest.update(encode_event(event))
            self.count += 1
        if self._digest.hexdigest() != entry.digest:
            raise _changed(f"its first {entry.events:,} events are not those that were published")
        if entry.offsets is not None:
            self._delivered = self._find_delivered(cluster, entry, entry.offsets, journal)
        self._tell(
            f"Resuming: {self.count + len(self._delivered):,} events are in the topic already."
        )
        return entry

    def _find_delivered(
        self, cluster: Cluster, entry: Entry, offsets: dict[int, int], journal: Journal
    ) -> dict[int, int]:
        starts = {p: offsets.get(p, 0) for p in range(cluster.partition_count(self._topic))}
        try:
            found = find_delivered(
                self._connection,
                self._topic,
                starts,
                entry.load_id,
                self._options.timeout,
                self._check_stop,
            )
        except MessagesDeletedError:
            raise VosError(
                f"{self._topic} no longer holds the messages that would show how far the load got "
                f"beyond event {entry.events:,}. Delete {journal.path}, and load the whole input "
                "into a new topic, or into this one if its workers run with --repeats exact."
            ) from None
        # The offsets are a lower bound, so events from before the entry may turn up too.
        return {number: value for number, value in found.items() if number >= entry.events}

    def _publish(
        self,
        source: Iterator[Event],
        entry: Entry,
        cluster: Cluster,
        sender: Sender,
        journal: Journal,
    ) -> None:
        def record(offsets: dict[int, int] | None) -> None:
            digest = self._digest.hexdigest()
            journal.append(replace(entry, events=self.count, digest=digest, offsets=offsets))

        delivered, before = self._delivered, self.count + len(self._delivered)
        # While events found in the topic lie ahead, the entry that led to them must stand.
        window_end = self.count
        begun = self._options.resume
        try:
            try:
                for event in source:
                    value = encode_event(event)
                    if self.count >= window_end and not delivered:
                        sender.flush()
                        partitions = range(cluster.partition_count(self._topic))
                        record(cluster.end_offsets(self._topic, partitions))
                        window_end, begun = self.count + self._options.window, True
                    if self.count not in delivered:
                        sender.send(event.user, value, f"{entry.load_id}:{self.count}")
                    elif delivered[self.count] == hash(value):
                        del delivered[self.count]
                    else:
                        raise _changed(f"event {self.count + 1:,} is not the one published")
                    self._digest.update(value)
                    self.count += 1
                if delivered:
                    raise _changed("it ends before the last event that was published")
            except DeliveryError:
                raise
            except (VosError, KafkaException):
                sender.flush()
                if begun and not delivered:
                    record(None)
                raise
            sender.flush()
        except (VosError, KafkaException) as error:
            cause = _kafka_failed(error) if isinstance(error, KafkaException) else str(error)
            if not begun:
                raise VosError(f"{cause} Nothing was sent.") from None
            doubt = "At least " if isinstance(error, DeliveryError) else ""
            raise VosError(
                f"{cause} {doubt}{before + sender.acknowledged:,} events are in {self._topic}. "
                "To send the rest, and none twice, run the command again with --resume."
            ) from None


def _changed(how: str) -> VosError:
    return VosError(
        f"The input has changed since the load began: {how}. Resume with the same rows, in the "
        "same order, and the same reading options; only rows not yet published may be edited."
    )


def _kafka_failed(error: KafkaException) -> str:
    return f"A request to Kafka failed: {printable(error.args[0].str())}. Check the brokers."
