"""Delivers each reply at least once: where its query asked, or else to the replies topic."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message

from vos_stream.errors import VosError, quoted
from vos_stream.kafka.messages import Headers, headers_of
from vos_stream.kafka.topics import TOPIC_NAME, Topics
from vos_stream.messages.queries import Query, encode_reply, id_as_key, parse_query
from vos_stream.service.settings import Settings
from vos_stream.service.telemetry.logs import warn_sparingly
from vos_stream.service.telemetry.metrics import Metrics

ANY_PARTITION = -1
_CORRELATION_ID = "kafka_correlationId"
_SHUN_SECONDS = 5.0
_TOO_LARGE = {
    "status": "invalid",
    "error": "the reply is too large for its topic; ask for a smaller top, or shorten the key",
}

Route = tuple[str, int]


def route_of(headers: dict[str, Any], topics: Topics, prefix: str) -> Route:
    """The topic and partition that Spring's request-reply headers ask for, where allowed."""
    name = (headers.get("kafka_replyTopic") or topics.replies.encode()).decode(errors="replace")
    # Never one of the service's inputs, whatever the prefix: a reply would be read as a request.
    allowed = name.startswith(prefix) and TOPIC_NAME.fullmatch(name) and name not in topics.names
    if name != topics.replies and not allowed:
        warn_sparingly("ignored a reply topic outside --reply-topic-prefix", topic=quoted(name))
        return topics.replies, ANY_PARTITION
    partition = headers.get("kafka_replyPartition") or b""
    number = int.from_bytes(partition, "big", signed=True) if len(partition) == 4 else ANY_PARTITION
    return name, max(number, ANY_PARTITION)


@dataclass(slots=True)
class Request:
    """A query on its way to a delivered reply."""

    query: Query
    key: bytes | None
    headers: Headers
    route: Route
    done: Callable[[], None]
    read_at: float = field(default_factory=time.monotonic)
    shortened: bool = False


class Replies:
    """The event loop calls `send`. All else, delivery reports too, is on the queries thread."""

    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self._settings = settings
        self._metrics = metrics
        self._default: Route = settings.topics.replies, ANY_PARTITION
        # Short limits, so that replies to a bad topic soon fall back and free their places.
        self._producer = settings.connection.producer(
            {
                "linger.ms": 0,
                "topic.metadata.propagation.max.ms": 2000,
                "message.timeout.ms": 10_000,
            }
        )
        self._failed: deque[tuple[Request, bytes, KafkaError | None]] = deque()
        self._shunned: dict[Route, float] = {}
        self._refused_since: float | None = None

    def request(self, message: Message, done: Callable[[], None]) -> Request:
        query, key = parse_query(message.value()), message.key()
        headers = dict(headers_of(message))  # the last of a name wins
        echoed = [(_CORRELATION_ID, headers[_CORRELATION_ID])] if _CORRELATION_ID in headers else []
        route = route_of(headers, self._settings.topics, self._settings.reply_topic_prefix)
        if route in self._shunned:
            self._metrics.reply_failures.inc()
            route = self._default
        return Request(query, id_as_key(query) if key is None else key, echoed, route, done)

    def send(self, request: Request, body: dict[str, Any]) -> None:
        self._produce(request, encode_reply(request.query.id, body))
        self._metrics.queries.labels(body["status"]).inc()
        self._metrics.query_seconds.observe(time.monotonic() - request.read_at)

    def poll(self, seconds: float) -> None:
        self._producer.poll(seconds)
        for _ in range(len(self._failed)):
            self._try_again(*self._failed.popleft())
        if self._shunned:
            now = time.monotonic()
            self._shunned = {route: until for route, until in self._shunned.items() if until > now}

    def _produce(self, request: Request, value: bytes) -> None:
        topic, partition = request.route
        report = partial(self._delivered, request, value)
        try:
            self._producer.produce(
                topic, value, request.key, partition, on_delivery=report, headers=request.headers
            )
        except BufferError:
            self._failed.append((request, value, None))
        except KafkaException as error:
            self._failed.append((request, value, error.args[0]))

    def _delivered(
        self, request: Request, value: bytes, error: KafkaError | None, _: object
    ) -> None:
        if error:
            self._failed.append((request, value, error))
            return
        if request.route == self._default:
            self._refused_since = None
        request.done()

    def _try_again(self, request: Request, value: bytes, error: KafkaError | None) -> None:
        if error:
            self._metrics.reply_failures.inc()
            warn_sparingly("a reply was not delivered", topic=request.route[0], error=error.str())
            if error.code() == KafkaError.MSG_SIZE_TOO_LARGE:
                if request.shortened:  # the key or the correlation id is what does not fit
                    if request.key is None and not request.headers:
                        raise self._undeliverable(error)
                    request.key, request.headers = None, []
                request.shortened, value = True, encode_reply(request.query.id, _TOO_LARGE)
            elif request.route != self._default:
                self._shunned[request.route] = time.monotonic() + _SHUN_SECONDS
                request.route = self._default
            elif error.code() != KafkaError._MSG_TIMED_OUT:  # an outage is waited out
                self._refused_since = self._refused_since or time.monotonic()
                if time.monotonic() - self._refused_since > _SHUN_SECONDS:
                    raise self._undeliverable(error)
        self._produce(request, value)

    def _undeliverable(self, error: KafkaError) -> VosError:
        return VosError(
            f"Replies cannot be delivered to {self._default[0]}: {error.str()}. Create that topic "
            "or grant Write on it, then start the worker again: it will read the queries anew."
        )
