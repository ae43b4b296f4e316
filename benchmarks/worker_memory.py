"""A worker's peak resident memory against the formula of docs/accuracy.md."""

from benchmarks.cluster import PARTITIONS, caught_up, deployment, passes, real_kafka
from benchmarks.graphs import Graph, generated
from benchmarks.memory import status
from benchmarks.report import Report
from tests.support.waiting import wait_for
from vos_stream.planning.sizing import WORKER_BASE_BYTES


def run(_: list[Graph], report: Report) -> None:
    rows = []
    with real_kafka() as kafka:
        for edges, memory in ((1_000_000, "256MiB"), (10_000_000, "2560MiB")):
            with deployment(kafka) as service:
                service.producer = service.connection.producer({"linger.ms": 100})
                service.send(service.topics.events, passes(generated(edges * 2 // 25, edges), 1))
                for option in (f"--memory={memory}", "--store=packed"):
                    with caught_up(service, edges, option, "--checkpoint-interval=1s") as (
                        worker,
                        _,
                    ):
                        wait_for(
                            lambda: worker.metric("vos_checkpoint_seconds_count") >= PARTITIONS,
                            "a round",
                        )
                        shards = [sample.value for sample in worker.samples("vos_memory_bytes")]
                        formula = WORKER_BASE_BYTES + sum(shards) + max(shards)
                        peak = status("VmHWM", worker.process.pid)
                    rows.append([edges, option, formula / 2**20, peak / 2**20, peak / formula])
    headings = ["Edges", "Store", "Formula, MiB", "Peak resident, MiB", "Ratio"]
    report.table("A worker's memory, through a replay and a checkpoint", headings, rows)
    report.at_most(
        "worker memory: largest departure from the formula", max(abs(r[-1] - 1) for r in rows), 0.2
    )
