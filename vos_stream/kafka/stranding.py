"""Noticing a Kafka client that will never reach a broker again.

While a cluster's last broker shuts down, its metadata lists no broker. librdkafka 2.16 then forgets
every broker, raises no error, and does not go back to the bootstrap list. No setting prevents it,
and only a new client helps.
"""

import re
from collections.abc import Callable
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer

_A_BROKER = re.compile(r'"source":\s*"(learned|configured)"')
_PATIENCE = 4.0  # twice the longest wait between a client's attempts to connect


def watched(config: dict[str, Any], on_stranded: Callable[[], None]) -> dict[str, Any]:
    """For a client that is polled all the time. In any other, its statistics would pile up."""
    also, had_none = config.get("stats_cb"), False

    def check(statistics: str) -> None:
        nonlocal had_none
        has_none = not _A_BROKER.search(statistics)
        if has_none and had_none:
            on_stranded()
        had_none = has_none
        if also:
            also(statistics)

    return {"statistics.interval.ms": 2000, **config, "stats_cb": check}


def is_stranded(client: Producer | Consumer, topic: str) -> bool:
    """Ask this only just after another client has reached the brokers."""
    try:
        client.list_topics(topic, timeout=_PATIENCE)
    except KafkaException as error:
        return bool(error.args[0].code() == KafkaError._TRANSPORT)
    return False
