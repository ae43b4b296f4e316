"""Reading messages without the client's surprises."""

import contextlib

from confluent_kafka import Consumer, KafkaException, Message

Headers = list[tuple[str, str | bytes | None]]


def fetch(consumer: Consumer, limit: int, linger: float = 0.0) -> list[Message]:
    """Wait briefly for one message, then take what else arrives within `linger` seconds.

    `consume` alone would sit out its whole timeout unless it got all `limit` messages.
    """
    first = consumer.poll(0.05)
    return [] if first is None else [first, *consumer.consume(limit - 1, linger)]


def find_leaders(consumer: Consumer, topic: str) -> None:
    """After a first assignment. The client would otherwise wait for its scan, once a second."""
    with contextlib.suppress(KafkaException):
        consumer.list_topics(topic, timeout=0.2)


def headers_of(message: Message) -> Headers:
    """The message's headers; none if a name is not UTF-8, which the client cannot return."""
    try:
        return list(message.headers() or ())  # type: ignore[arg-type]
    except (UnicodeDecodeError, SystemError):
        return []
