"""The demo's story: stream, ask, compare, and perhaps stay up."""

import os
import shlex
import sys
import time
from collections.abc import Iterable
from pathlib import Path

import click
from rich.console import Console
from rich.progress import Progress

from vos_stream.cli.tables import interval, print_table
from vos_stream.client import Client
from vos_stream.demo.deployment import PARTITIONS, Stage, staged
from vos_stream.demo.exact import Truth
from vos_stream.errors import VosError, printable
from vos_stream.messages.events import Event
from vos_stream.sketch.results import Similarity
from vos_stream.units import format_size


def show(events: Iterable[Event], worker_options: list[str], serve: bool) -> None:
    truth = Truth(events)
    if not (pairs := truth.pairs_to_show()):
        raise VosError("The demo needs at least two users who follow something.")
    if truth.repeats:
        _note(f"Left out {truth.repeats:,} rows that change no set, such as repeats.")
    _note("Starting a broker and a worker. The first run also compiles the kernels...")
    # The user's own VOS_* settings are for their service, not for this one.
    environment = {name: v for name, v in os.environ.items() if not name.startswith("VOS_")}
    with staged(worker_options, environment) as stage:
        _stream(stage, truth)
        with Client(stage.servers) as client:
            click.echo("\nPairs, asked through the topics, beside the exact answers:\n")
            _compare(truth, [client.similarity(*pair) for pair in pairs])
            user = pairs[len(pairs) // 2][0]
            click.echo(f"\nWho is most like {printable(user)}?\n")
            _compare(truth, client.similar(user, top=5))
        if serve:
            _serve(stage, *pairs[0])


def _note(text: str) -> None:
    click.echo(text, err=True)


def _stream(stage: Stage, truth: Truth) -> None:
    events, started = truth.events, time.perf_counter()
    with Progress(
        console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task("Streaming", total=len(events))
        stage.stream(events, lambda sent: bar.update(task, completed=sent))
    rate = len(events) / (time.perf_counter() - started)
    unfollows = sum(not event.follow for event in events)
    click.echo(
        f"Streamed {len(events) - unfollows:,} follows and {unfollows:,} unfollows of "
        f"{len(truth.sets):,} users at {rate:,.0f} events/s, publishing included.\n"
        f"The sketch takes {format_size(sum(stage.metric('vos_memory_bytes')))} in {PARTITIONS} "
        f"shards, and β = {max(stage.metric('vos_beta')):.5f}."
    )


def _compare(truth: Truth, answers: list[Similarity]) -> None:
    print_table(
        ["user", "other", "items", "common [95%]", "exact", "jaccard [95%]", "exact"],
        [
            [
                answer.user,
                answer.other,
                f"{answer.user_items:,} / {answer.other_items:,}",
                interval(answer, "common", 1),
                f"{truth.common(str(answer.user), str(answer.other)):,}",
                interval(answer, "jaccard", 3),
                f"{truth.jaccard(str(answer.user), str(answer.other)):.3f}",
            ]
            for answer in answers
        ],
    )


def _serve(stage: Stage, user: str, other: str) -> None:
    program = Path(sys.argv[0])
    vos = shlex.join(
        [sys.argv[0]] if program.stem == "vos" else [sys.executable, "-m", "vos_stream"]
    )
    users = printable(shlex.join(["--"] * user.startswith("-") + [user, other]))
    click.echo(
        "\nThe service is up. In another terminal, try:\n\n"
        f"  export VOS_BROKERS={stage.servers}\n"
        f"  {vos} query {users}\n"
        f"  {vos} similar {printable(shlex.quote(other))}\n"
        f"  printf 'user,item\\nann,cats\\nann,dogs\\nbob,cats\\n' | {vos} load -\n"
        f"  {vos} query ann bob\n"
        f"  {vos} inspect {shlex.quote(str(stage.state_dir))}\n"
        f"  curl http://{stage.http}/metrics\n\n"
        "Ctrl-C stops it and removes its files."
    )
    try:
        stage.worker.wait()
    except KeyboardInterrupt:
        return
    stage.check()
