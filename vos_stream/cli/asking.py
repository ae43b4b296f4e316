"""What `vos query` and `vos similar` share."""

import json
from typing import Any

import click
import msgspec

from vos_stream.cli.options import DURATION, connection_options, option, options, topic_options
from vos_stream.kafka.settings import Connection
from vos_stream.kafka.topics import Topics
from vos_stream.sketch.ids import id_text

asking_options = options(
    option("--fresh/--no-fresh", default=True, help="Cover every event now in the topic."),
    option("--json", "as_json", is_flag=True, help="Print the reply as it came."),
    option("--timeout", type=DURATION, default="45s", help="How long to wait for the reply."),
    connection_options,
    topic_options("queries", "replies"),
)

WARNINGS = {
    "saturated": "The sketch holds no usable signal here. Give it more memory, or pack it.",
    "inconsistent": "A user has more unfollows than follows: history is missing or on its way.",
}


def user(value: str) -> str:
    return id_text(value, "the id")


def ask(
    query: dict[str, Any],
    fresh: bool,
    as_json: bool,
    timeout: float,
    connection: Connection,
    topics: Topics,
) -> dict[str, Any] | None:
    """The reply, or `None` once it is printed as JSON. Fails if it holds no answer."""
    from vos_stream.client import Client, answered

    with Client(
        connection.brokers,
        queries_topic=topics.queries,
        replies_topic=topics.replies,
        kafka_config=connection.properties,
        timeout=timeout,
    ) as client:
        reply = client._ask(query | {"fresh": fresh})
    if as_json:
        click.echo(json.dumps(reply))
    answered(reply)
    if warning := WARNINGS.get(reply["status"]):
        click.echo(f"{reply['status']}: {warning}", err=True)
    if reply["lag"]:
        click.echo(f"{reply['lag']:,} messages were not yet applied.", err=True)
    return None if as_json else reply


def print_pairs(replies: list[dict[str, Any]]) -> None:
    from vos_stream.cli.tables import interval, print_table
    from vos_stream.sketch.results import Similarity

    print_table(
        ["user", "items", "other", "items", "common [95%]", "jaccard [95%]", "cosine"],
        [
            [
                pair.user,
                f"{pair.user_items:,}",
                pair.other,
                f"{pair.other_items:,}",
                interval(pair, "common", 1),
                interval(pair, "jaccard", 3),
                f"{pair.cosine:.3f}",
            ]
            for pair in msgspec.convert(replies, list[Similarity])
        ],
    )
