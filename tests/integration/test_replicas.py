"""Callers notice nothing while a service gains a replica, and its workers fail and restart."""

import itertools
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict
from http.client import HTTPException

import pytest

from tests.support.api import request
from tests.support.streams import churn, exact_sets
from tests.support.waiting import free_port, wait_for
from vos_stream.messages.events import Event

pytestmark = [pytest.mark.integration, pytest.mark.timeout(900)]
EVENTS = churn(seed=4, length=5000)
SETS = exact_sets(EVENTS)
# The events group never gives up on a dead worker here, so only the other replica can answer.
PATIENT = ("-Xsession.timeout.ms=280000", "-Xheartbeat.interval.ms=100")


class Fleet:
    def __init__(self, service):
        self.service, self.apis, self.rounds = service, [], {}

    def start(self, *options):
        self.apis.append(f"127.0.0.1:{free_port()}")
        own = f"--state-dir={self.service.folder / str(len(self.apis))}", f"--api={self.apis[-1]}"
        return self.service.start("--store=adaptive", *own, *options, quick=PATIENT)

    def over_http(self, user, other):
        """As a load balancer would: on to the next worker after a refusal or a silence."""
        for api in itertools.islice(itertools.cycle(self.apis), 100):
            try:
                return request(
                    api, f"/v1/similarity?user={user}&other={other}&fresh=true", timeout=3
                )[1]
            except (OSError, HTTPException):
                self.apis = [*(each for each in self.apis if each != api), api]
        raise AssertionError("no worker answered")

    @contextmanager
    def being_asked(self):
        client, stop = self.service.client(), threading.Event()
        ways = {"http": self.over_http, "client": lambda *pair: asdict(client.similarity(*pair))}

        def keep_asking(name):
            for count in range(1, 100_000):
                self.service.publish([Event(name, f"x{count}", True)], key=lambda event: event.item)
                own, pair = ways[name](name, "u0"), ways[name]("u0", "u1")
                assert (own["status"], own["user_items"]) == ("ok", count), own
                assert (pair["status"], pair["common"]) == ("ok", len(SETS["u0"] & SETS["u1"]))
                self.rounds[name] = count
                if stop.wait(0.1):
                    return

        with ThreadPoolExecutor() as pool:
            self._callers = [pool.submit(keep_asking, name) for name in ways]
            try:
                yield
            finally:
                stop.set()
        for caller in self._callers:
            caller.result()

    def still_answers(self):
        goal = {name: self.rounds.get(name, 0) + 5 for name in ("http", "client")}

        def reached():
            for caller in filter(lambda each: each.done(), self._callers):
                caller.result()
            return all(self.rounds.get(name, 0) >= count for name, count in goal.items())

        wait_for(reached, "more answers", timeout=120)


def test_no_caller_notices_a_first_replica_a_restart_a_freeze_or_a_kill(kafka, service):
    service.publish(EVENTS)
    fleet = Fleet(service)
    unnamed = fleet.start().ready()
    with fleet.being_asked():
        fleet.still_answers()
        spare = service.balanced([fleet.start("--replica=b"), fleet.start("--replica=b")])
        fleet.still_answers()

        unnamed.stop()
        fleet.still_answers()
        restarted = fleet.start("--replica=a").ready()  # with an empty folder, so it replays
        fleet.still_answers()

        spare[0].process.send_signal(signal.SIGSTOP)
        fleet.still_answers()
        spare[0].process.send_signal(signal.SIGCONT)
        fleet.still_answers()

        spare[0].kill()
        fleet.still_answers()
        api = spare[1].logged("serving the API")[0]["api"]
        assert request(api, "/v1/similar?user=u0&top=3")[1]["status"] == "ok"
        assert spare[1].metric("vos_spare_parts_total") > 0

        spare[1].kill()
        fleet.still_answers()
    assert restarted.metric("vos_queries_total", status="unavailable") == 0
