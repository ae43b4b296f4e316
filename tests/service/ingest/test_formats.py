"""Every topic format, and repeats, through a real worker. The registry is a stand-in."""

import json
import random

import pytest

from tests.support.encoders import ENCODINGS, make_encoder
from tests.support.registry import Registry
from tests.support.streams import churn, exact_sets
from tests.support.waiting import wait_for
from vos_stream import Sketch
from vos_stream.messages.events import Event

EVENTS = churn(seed=5, length=2000)
PAIRS = [(f"u{a}", f"u{b}") for a in range(10) for b in range(10)]


def assert_answers_are_those_of(events, service):
    clean = Sketch(store="packed", repeats="off")
    clean.update(*zip(*events, strict=True))
    replies = service.ask(*({"user": a, "other": b} for a, b in PAIRS))
    for reply, expected in zip(
        replies, clean.similarities(*zip(*PAIRS, strict=True)).tolist(), strict=True
    ):
        assert (reply["user_items"], reply["common"]) == (expected.user_items, expected.common)


@pytest.mark.parametrize("name", ENCODINGS)
def test_each_format_gives_the_same_answers(service, name):
    with Registry() as registry:
        encoder = make_encoder(name, registry.url, service.topics.events)
        service.send(service.topics.events, encoder.messages(EVENTS))
        worker = service.start("--store=packed", *encoder.arguments).ready()
        assert_answers_are_those_of(EVENTS, service)
        assert worker.metric("vos_dead_letters_total") == 0
        assert worker.metric("vos_unfiltered_events_total") == 0


def test_a_registry_outage_delays_events_and_loses_none(service):
    with Registry() as registry:
        encoder = make_encoder("avro", registry.url, service.topics.events)
        service.send(service.topics.events, encoder.messages(EVENTS))
        registry.down()
        worker = service.start("--store=packed", *encoder.arguments)
        wait_for(lambda: worker.metric("vos_decode_retries_total") >= 8, "retries")
        assert (worker.get("/readyz")[0], worker.get("/healthz")[0]) == (503, 200)
        registry.up()
        worker.ready()
        assert_answers_are_those_of(EVENTS, service)
        assert worker.metric("vos_dead_letters_total") == 0


@pytest.mark.parametrize(("name", "options"), [("json", ["--repeats=exact"]), ("debezium", [])])
def test_repeats_and_a_doubled_snapshot_equal_the_clean_stream(service, name, options):
    rng = random.Random(6)
    snapshot = [
        Event(u, i, True) for u, items in exact_sets(EVENTS[:1000]).items() for i in sorted(items)
    ]
    live = [copy for event in EVENTS[1000:] for copy in [event] * (1 + (rng.random() < 0.05))]
    encoder = make_encoder(name, None, service.topics.events)
    service.send(service.topics.events, encoder.messages(snapshot + snapshot + live))
    worker = service.start("--store=packed", *options, *encoder.arguments).ready()
    assert_answers_are_those_of(EVENTS, service)
    assert worker.metric("vos_repeats_dropped_total") == len(snapshot) + len(live) - 1000


def test_a_truncate_stops_the_worker(service):
    truncate = {"op": "t", "before": None, "after": None, "source": {"table": "follows"}}
    service.send(service.topics.events, [(None, json.dumps(truncate))])
    assert "truncate" in service.start("--format=debezium").failure().lower()
