"""A producer that keeps count of acknowledgements and gives up in good order."""

import time

from confluent_kafka import KafkaError, KafkaException, Message

from vos_stream.errors import VosError, printable
from vos_stream.kafka.settings import Connection
from vos_stream.loading.delivered import HEADER

_POLL_EVERY = 1000


class DeliveryError(VosError):
    """Some events may be in the topic and some not."""


class Sender:
    def __init__(self, connection: Connection, topic: str, partitioner: str, timeout: float):
        self.acknowledged = 0
        self.stop_waiting = False  # may be set by a signal handler
        self._topic = topic
        self._timeout = timeout
        self._sent = 0
        self._failure: KafkaError | None = None
        self._last_error: KafkaError | None = None
        # An event that failed while a later one arrived would be resumed out of order, which
        # changes what the repeat filter does. So no message expires alone, and a gap is fatal.
        self._producer = connection.producer(
            {
                "partitioner": partitioner,
                "linger.ms": 20,
                "message.timeout.ms": 0,
                "socket.timeout.ms": 60_000,  # full batches take long on a slow uplink
            },
            {
                "enable.gapless.guarantee": True,
                "on_delivery": self._on_delivery,
                "error_cb": self._on_error,
            },
        )

    def cluster_id(self) -> str | None:
        found: str | None = self._producer.list_topics(self._topic, self._timeout).cluster_id
        return found

    def send(self, key: str, value: bytes, label: str) -> None:
        while True:
            try:
                self._producer.produce(self._topic, value, key, headers=[(HEADER, label)])
                break
            except BufferError:
                if self.acknowledged == self._sent:  # waiting would free nothing
                    raise DeliveryError(
                        "The producer's queue cannot hold one event. "
                        "Raise queue.buffering.max.kbytes."
                    ) from None
                self._wait_for(self.acknowledged + 1)
            except KafkaException as error:
                if error.args[0].code() == KafkaError._FATAL:
                    self.flush()  # the cause comes with the event that failed
                raise self._refused(error.args[0]) from None
        self._sent += 1
        if self._sent % _POLL_EVERY == 0:
            self._poll(0)

    def flush(self) -> None:
        """Return once every event sent so far is acknowledged."""
        self._wait_for(self._sent)

    def close(self) -> None:
        """Drop what is still queued, so that nothing arrives after the load has given up."""
        self._producer.purge(blocking=False)
        # The callbacks make a reference cycle, which would keep the client connected.
        del self._producer

    def _wait_for(self, count: int) -> None:
        seen, since = self.acknowledged, time.monotonic()
        while self.acknowledged < count:
            self._poll(0.05)
            if self.stop_waiting:
                raise DeliveryError("Interrupted while waiting for the broker.")
            if self.acknowledged > seen:
                seen, since = self.acknowledged, time.monotonic()
            elif time.monotonic() - since > self._timeout:
                cause = f" ({printable(self._last_error.str())})" if self._last_error else ""
                raise DeliveryError(
                    f"Kafka acknowledged nothing for {self._timeout:g} s{cause}. "
                    "Check the brokers, or raise --timeout."
                )

    def _poll(self, seconds: float) -> None:
        try:
            self._producer.poll(seconds)
        except KafkaException as error:
            raise self._refused(error.args[0]) from None
        if self._failure:
            raise self._refused(self._failure)

    def _refused(self, error: KafkaError) -> DeliveryError:
        return DeliveryError(
            f"Kafka did not take an event: {printable((self._failure or error).str())}. "
            f"Check the brokers, and the settings and ACLs of {self._topic}."
        )

    def _on_delivery(self, error: KafkaError | None, _: Message) -> None:
        if error is None:
            self.acknowledged += 1
        elif self._failure is None:
            self._failure = error

    def _on_error(self, error: KafkaError) -> None:
        self._last_error = error
