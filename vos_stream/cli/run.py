from pathlib import Path
from typing import Any

import click

from vos_stream.cli.format_options import format_options
from vos_stream.cli.options import DURATION, address, connection_options, option, topic_options
from vos_stream.cli.sketch_options import sketch_options


@click.command()
@connection_options
@option("--group", default="vos", help="Workers of one group share the partitions.")
@topic_options("events", "queries", "replies", "dead_letters", "exchange")
@option("--create-topics", is_flag=True, help="Create missing topics with the right settings.")
@option("--partitions", type=click.IntRange(min=1), default=12, help="For --create-topics.")
@option(
    "--state-dir", type=click.Path(path_type=Path), default="./vos-state", help="For checkpoints."
)
@option("--checkpoint-interval", type=DURATION, default="30s", help="Time between checkpoints.")
@option(
    "--accept-partial-history",
    is_flag=True,
    help="With no checkpoint, start even if retention has deleted a partition's first events.",
)
@format_options
@sketch_options
@option(
    "--trust-keys",
    is_flag=True,
    help="Filter repeats under any key: you vouch that an edge's events share a partition.",
)
@option("--query-timeout", type=DURATION, default="30s", help="Then a query is `unavailable`.")
@option(
    "--reply-topic-prefix",
    show_default="the replies topic",
    help="What a reply topic named in a header must start with.",
)
@option("--http", type=address, default="127.0.0.1:9464", help="For /metrics, /healthz, /readyz.")
@option("--log-level", type=click.Choice(["debug", "info", "warning", "error"]), default="info")
@option(
    "--log-format",
    type=click.Choice(["auto", "json", "console"]),
    default="auto",
    help="auto is console on a terminal, and json elsewhere.",
)
def run(
    create_topics: bool,
    partitions: int,
    reply_topic_prefix: str | None,
    log_level: str,
    log_format: str,
    **rest: Any,
) -> None:
    """Run a worker: apply events, write checkpoints, answer queries."""
    from vos_stream.service.settings import Settings
    from vos_stream.service.telemetry import logs
    from vos_stream.service.worker import run_worker

    if not rest["group"]:
        raise click.UsageError("--group must not be empty.")
    settings = Settings(
        create_partitions=partitions if create_topics else None,
        reply_topic_prefix=rest["topics"].replies
        if reply_topic_prefix is None
        else reply_topic_prefix,
        **rest,
    )
    logs.configure(log_level, log_format, settings.redact)
    run_worker(settings)
