"""The longest that a caller waits while the workers of two replicas die, freeze and restart."""

import itertools
import signal
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from http.client import HTTPException

from benchmarks.cluster import deployment, events_of, passes, real_kafka, start
from benchmarks.graphs import Graph
from benchmarks.report import Report
from tests.support.api import request
from tests.support.service import Service
from tests.support.waiting import free_port
from vos_stream import VosError

REPLICAS = "aabb"  # of each worker
OUTAGE_SECONDS = 15.0  # past the groups' session timeout, so that the takeover is included
BALANCER_SECONDS = 1.0

Ask = Callable[[str, str, bool], dict]


class Fleet:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._apis = [f"127.0.0.1:{free_port()}" for _ in REPLICAS]
        self._turns = itertools.cycle(self._apis)
        self._workers = [self._start(number) for number in range(len(REPLICAS))]
        self._settle()

    def through_a_balancer(self, user: str, other: str, fresh: bool) -> dict:
        """Each worker in turn, and the next after a broken connection or a second's silence."""
        path = f"/v1/similarity?user={user}&other={other}&fresh={fresh}"
        for api in itertools.islice(self._turns, 60):
            try:
                return request(api, path, timeout=BALANCER_SECONDS)[1]
            except (OSError, HTTPException):
                continue
        raise VosError("no worker answered")

    def kill(self) -> None:
        self._workers[0].kill()
        time.sleep(OUTAGE_SECONDS)
        self._workers[0] = self._start(0)
        self._settle()

    def freeze(self) -> None:
        self._workers[-1].process.send_signal(signal.SIGSTOP)
        time.sleep(OUTAGE_SECONDS)
        self._workers[-1].process.send_signal(signal.SIGCONT)
        time.sleep(3)  # until it learns that it has lost its partitions
        self._settle()

    def roll(self) -> None:
        for number, worker in enumerate(self._workers):
            worker.stop()
            self._workers[number] = self._start(number)
            self._settle()

    def _start(self, number: int):
        options = f"--replica={REPLICAS[number]}", f"--api={self._apis[number]}"
        return start(self._service, "--store=adaptive", *options)

    def _settle(self) -> None:
        for name in set(REPLICAS):
            copy = [w for w, of in zip(self._workers, REPLICAS, strict=True) if of == name]
            self._service.balanced(copy)


def _keep_asking(ask: Ask, truth: dict, stop: threading.Event) -> list[float]:
    """The number of queries, the longest wait, and how many were unanswered or wrong."""
    waits, unanswered, wrong = [], 0, 0
    for number, (pair, counts) in enumerate(itertools.cycle(truth.items())):
        started = time.monotonic()
        try:
            reply = ask(*pair, bool(number % 2))
        except VosError as error:
            reply = {"error": error}
        waits.append(time.monotonic() - started)
        if "error" in reply:
            unanswered += 1
        else:
            wrong += (reply["user_items"], reply["other_items"], reply["common"]) != counts
        if stop.wait(0.02):
            break
    return [len(waits), max(waits), unanswered, wrong]


def run(graphs: list[Graph], report: Report) -> None:
    graph, sets, rows = graphs[0], defaultdict(set), []
    for event in events_of(graph):
        sets[event.user].add(event.item)
    pairs = [(f"user{a}", f"user{b}") for a, b in graph.pairs(1000).T.tolist()]
    truth = {
        (a, b): (len(sets[a]), len(sets[b]), len(sets[a] & sets[b]))
        for a, b in pairs
        if max(len(sets[a]), len(sets[b])) < 2048  # the store is exact for these
    }
    with real_kafka() as kafka, deployment(kafka) as service, ThreadPoolExecutor(2) as pool:
        service.send(service.topics.events, passes(graph, 1))
        fleet, client = Fleet(service), service.client()
        callers: dict[str, Ask] = {
            "Client": lambda user, other, fresh: asdict(
                client.similarity(user, other, fresh=fresh)
            ),
            "HTTP": fleet.through_a_balancer,
        }
        faults = {"kill -9": fleet.kill, "frozen": fleet.freeze, "rolling restart": fleet.roll}
        for fault, cause in faults.items():
            stop = threading.Event()
            asking = {
                name: pool.submit(_keep_asking, a, truth, stop) for name, a in callers.items()
            }
            try:
                time.sleep(1)
                cause()
            finally:
                stop.set()
            rows += [[fault, name, *found.result()] for name, found in asking.items()]
    headings = ["Fault", "Through", "Queries", "Longest wait, s", "Unanswered", "Wrong"]
    report.table("Two replicas of two workers", headings, rows)
    report.at_most("longest wait as a worker fails, s", max(row[3] for row in rows), 2)
    report.at_most("unanswered or wrong as a worker fails", sum(sum(row[4:]) for row in rows), 0.5)
