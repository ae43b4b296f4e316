"""The time from losing a worker to the next good answer, with default settings."""

import statistics
import time

from benchmarks.cluster import deployment, passes, real_kafka, start
from benchmarks.graphs import Graph
from benchmarks.report import Report


def run(graphs: list[Graph], report: Report) -> None:
    user = graphs[0].largest(1)[0]
    query, rows = {"user": f"user{user}", "other": "nobody"}, []
    with real_kafka() as kafka:
        for count, setting in (
            (3, "one of three workers"),
            (1, "the only worker, started again at once"),
        ):
            with deployment(kafka) as service:
                service.send(service.topics.events, passes(graphs[0], 1))
                workers = service.balanced([start(service) for _ in range(count)])
                times = {"stop": [], "kill": []}
                for fault in list(times) * 3:
                    service.ask(*[query] * 50)
                    started = time.perf_counter()
                    getattr(workers.pop(0), fault)()
                    if count == 1:
                        workers.append(start(service))
                    (reply,) = service.ask(query)
                    times[fault].append(time.perf_counter() - started)
                    if reply.get("user_items") != len(graphs[0].sets[user]):
                        raise RuntimeError(f"a wrong answer: {reply}")
                    workers = service.balanced(
                        workers + [start(service) for _ in range(count - len(workers))]
                    )
                rows.append([setting, *map(statistics.median, times.values())])
    report.table("Seconds to the next good answer", ["Lost", "SIGTERM", "kill -9"], rows)
