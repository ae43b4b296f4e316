"""The worker, from its first check to its last checkpoint.

Threads, and what each owns:

- main: the events consumer and every change to a shard (ingest/consumer.py)
- restore, checkpoint: load and write files, one shard at a time
- monitor: the topic's end offsets and identity (state/topic_monitor.py)
- queries, exchange: one consumer each (queries/consumer.py, queries/exchange.py)
- answers: the event loop with every pending query (queries/server.py); scan: searches for it
"""

import gc
import os
import signal
import sys
from contextlib import ExitStack, closing
from pathlib import Path

from confluent_kafka import KafkaException

from vos_stream.errors import VosError
from vos_stream.kafka.topics import Cluster
from vos_stream.service.ingest.applier import Applier
from vos_stream.service.ingest.consumer import BATCH, Ingest, events_consumer
from vos_stream.service.ingest.dead_letters import DeadLetters
from vos_stream.service.loops import Loops
from vos_stream.service.queries.exchange import Exchange
from vos_stream.service.queries.server import QueryServer
from vos_stream.service.settings import Settings
from vos_stream.service.state.checkpoint_writer import CheckpointWriter
from vos_stream.service.state.checkpoints import StateFolder
from vos_stream.service.state.preflight import survey
from vos_stream.service.state.restorer import Restorer
from vos_stream.service.state.shard import OwnedShards
from vos_stream.service.telemetry import probes
from vos_stream.service.telemetry.logs import log
from vos_stream.service.telemetry.metrics import Metrics
from vos_stream.service.warmup import warm_up


def run_worker(settings: Settings) -> None:
    """Serve until SIGTERM or Ctrl-C. Raises `VosError` if the worker had to stop."""
    loops = Loops()
    _stop_on_signals(loops)
    try:
        with ExitStack() as stack:
            _serve(settings, loops, stack)
    except KafkaException as error:
        loops.fail(VosError(f"Kafka failed: {error.args[0].str()}. Check the brokers' health."))
    except Exception as error:
        loops.fail(error)
    if loops.failure:
        raise VosError(settings.redact(str(loops.failure)))
    log.info("stopped")


def _serve(settings: Settings, loops: Loops, stack: ExitStack) -> None:
    owned, folder = OwnedShards(), StateFolder(Path(settings.state_dir))
    metrics = Metrics(owned)
    address = stack.enter_context(probes.serving(settings.http, metrics, loops, owned))
    folder.prepare()
    cluster = Cluster(settings.connection)
    consumer = stack.enter_context(closing(events_consumer(settings, owned)))
    stream, monitor = survey(settings, cluster, consumer, folder)
    metrics.ends = lambda: monitor.ends
    dead_letters = DeadLetters(settings, metrics, loops)
    applier = Applier(settings, dead_letters, metrics)
    warm_up(settings.params)
    _tune_interpreter()

    stack.callback(loops.start("monitor", monitor.step))
    exchange_end = cluster.end_offsets(settings.topics.exchange, [0])[0]
    exchange = Exchange(settings, stream, metrics, exchange_end)
    queries = QueryServer(settings, owned, exchange, monitor, metrics, loops)
    stack.enter_context(queries.serving_peers())
    queries.await_admission()
    if loops.stopping:
        return

    restorer = Restorer(folder, stream, cluster, settings.accept_partial_history)
    checkpoint_writer = CheckpointWriter(
        folder, stream, dead_letters.wait_until_delivered, metrics, settings.checkpoint_interval
    )
    parts = restorer, applier, checkpoint_writer, monitor, metrics, loops
    ingest = Ingest(consumer, owned, *parts, on_progress=queries.gather.shards_moved)
    stack.callback(consumer.close)  # leave the group as soon as the checkpoints are written
    stack.callback(ingest.close)
    ingest.join(settings)
    stack.enter_context(queries.serving_queries())
    log.info("started", worker=exchange.name, http=address, **settings.params.in_effect())

    def step() -> None:
        ingest.step()
        dead_letters.poll()

    loops.repeat("ingest", step, until=lambda: loops.stopping)


def _stop_on_signals(loops: Loops) -> None:
    """A handler never raises: an exception inside a fetch would lose its messages."""
    interrupted = False

    def stop(number: int, _: object) -> None:
        nonlocal interrupted
        if number == signal.SIGINT:
            if interrupted:  # a second Ctrl-C; this is as safe as any crash
                os._exit(1)
            interrupted = True
        # Python drops its handlers as it exits, when a repeated SIGTERM would kill the process.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        loops.stop()

    signal.signal(signal.SIGINT, stop)
    signal.signal(signal.SIGTERM, stop)


def _tune_interpreter() -> None:
    # The collector would otherwise walk each batch of messages many times while it is built.
    gc.freeze()
    gc.set_threshold(10 * BATCH)
    sys.setswitchinterval(0.0005)  # a query should not wait 5 ms for the GIL at each step
