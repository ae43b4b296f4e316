"""This worker's end of the exchange topic. It lets through only peers with its own parameters."""

import secrets
import socket
import threading
import time
from collections.abc import Callable

from confluent_kafka import KafkaException, Message, TopicPartition

from vos_stream.errors import VosError, printable
from vos_stream.kafka.messages import fetch
from vos_stream.service.queries import wire
from vos_stream.service.queries.wire import Ask, Body, Envelope, Hello, Pieces, Refusal
from vos_stream.service.settings import Settings
from vos_stream.service.state.history import EventsTopic
from vos_stream.service.telemetry.logs import consumer_error, warn_sparingly
from vos_stream.service.telemetry.metrics import Metrics

_PARTITION = 0  # one log, so that all workers see hellos in the same order
_REMEMBER_SECONDS = 60.0

Delivery = tuple[str, Ask | Pieces]


class Exchange:
    """`step` runs on the exchange thread; any thread may `send`. A lost message is asked again."""

    def __init__(self, settings: Settings, stream: EventsTopic, metrics: Metrics, end: int) -> None:
        self.name = f"{socket.gethostname()[:200]}-{secrets.token_hex(4)}"
        self.heard_itself = threading.Event()
        self.failure: str | None = None  # why the last message was not delivered
        self._stranger: tuple[float, str] | None = None
        self._group = settings.group
        self._topic = settings.topics.exchange
        self._stream = stream
        self._metrics = metrics
        self._producer = settings.connection.producer(
            {"linger.ms": 0, "compression.type": "none", "queue.buffering.max.kbytes": 64 << 10},
            {"message.timeout.ms": 10_000, "enable.idempotence": False},
        )
        self._consumer = settings.connection.consumer(
            f"{settings.group}.exchange",
            {"queued.max.messages.kbytes": 16 << 10},
            {"auto.offset.reset": "latest"},
        )
        self._consumer.assign([TopicPartition(self._topic, _PARTITION, end)])

    @property
    def stranger(self) -> str | None:
        """The worker with other parameters that was heard lately, if any."""
        heard = self._stranger
        return heard[1] if heard and time.monotonic() - heard[0] < _REMEMBER_SECONDS else None

    def send(self, body: Body, to: str | None = None) -> None:
        stream = self._stream
        envelope = Envelope(
            wire.VERSION, self._group, self.name, stream.topic, stream.topic_id, stream.params, body
        )
        try:
            self._producer.produce(
                self._topic, wire.encode(envelope), to, _PARTITION, on_delivery=self._delivered
            )
        except BufferError:
            self._metrics.exchange_rejected.labels("overload").inc()
        except KafkaException as error:
            self._delivered(error.args[0], None)

    def _delivered(self, error: object, _: Message | None) -> None:
        self.failure = None if error is None else f"cannot write to {self._topic}: {error}"
        if self.failure:
            warn_sparingly("an exchange message was not delivered", why=self.failure)

    def step(self, deliver: Callable[[list[Delivery]], None]) -> None:
        self._producer.poll(0)
        arrivals = [self._open(message) for message in fetch(self._consumer, 64)]
        if deliveries := [arrival for arrival in arrivals if arrival]:
            deliver(deliveries)

    def close(self) -> None:
        self._consumer.close()

    def reject(self, error: ValueError) -> None:
        self._metrics.exchange_rejected.labels("malformed").inc()
        warn_sparingly("ignored a malformed exchange message", why=str(error)[:200])

    def _open(self, message: Message) -> Delivery | None:
        if problem := message.error():
            consumer_error(problem, self._topic)
            return None
        if message.key() not in (None, self.name.encode()):  # the key is the addressee
            return None
        try:
            envelope = wire.decode(message.value())
        except ValueError as error:
            self.reject(error)
            return None
        if envelope.sender == self.name:
            self.heard_itself.set()
        elif envelope.group != self._group:
            pass
        elif differences := self._differences(envelope):
            self._refuse(envelope, differences)
        elif isinstance(envelope.body, Ask | Pieces):
            return envelope.sender, envelope.body
        return None

    def _differences(self, envelope: Envelope) -> str:
        ours = self._stream
        if envelope.topic != ours.topic:
            return f"the events topic {printable(envelope.topic)} instead of {ours.topic}"
        if envelope.topic_id and ours.topic_id and envelope.topic_id != ours.topic_id:
            return f"another events topic of the name {ours.topic}"
        return ours.params.differences(envelope.params)

    def _refuse(self, envelope: Envelope, differences: str) -> None:
        stranger = f"worker {printable(envelope.sender)} runs with {differences}"
        if isinstance(envelope.body, Refusal):
            raise VosError(
                f"The group {self._group} refuses this worker: {stranger}. "
                "Give every worker of a group the same parameters, or use another --group."
            )
        if isinstance(envelope.body, Hello):
            if not self.heard_itself.is_set():
                return  # it came first, and will refuse us
            self.send(Refusal(), to=envelope.sender)
        self._stranger = time.monotonic(), stranger
        self._metrics.exchange_rejected.labels("parameters").inc()
        warn_sparingly("refused a worker with other parameters", why=stranger)
