"""The manual's backfill steps, against a real worker."""

import pytest
from click.testing import CliRunner

from tests.support.streams import churn, exact_sets
from vos_stream import Sketch
from vos_stream.cli import main

EVENTS = churn(seed=21, length=3000)
HELD_FROM, EXPORTED_AT = 1000, 2000


@pytest.mark.parametrize(
    ("repeats", "live_from", "ours", "theirs"),
    [
        ("recent", EXPORTED_AT, "murmur2", "murmur2_random"),
        ("exact", HELD_FROM, "crc32", "consistent_random"),
        ("exact", HELD_FROM, "fnv1a", "fnv1a_random"),
    ],
)
def test_an_export_and_a_live_stream_give_the_sketch_of_the_whole_history(
    service, tmp_path, repeats, live_from, ours, theirs
):
    worker = service.start("--store=packed", f"--repeats={repeats}").ready()
    rows = [f"{u},{i}\n" for u, items in exact_sets(EVENTS[:EXPORTED_AT]).items() for i in items]
    (export := tmp_path / "follows.csv").write_text("follower_id,followee_id\n" + "".join(rows))
    options = [f"--brokers={service.servers}", f"--events-topic={service.topics.events}"]
    options += [f"--partitioner={ours}", f"--journal-dir={tmp_path}"]
    loaded = CliRunner().invoke(main, ["load", str(export), *options])
    assert loaded.exit_code == 0, loaded.output
    service.producer = service.connection.producer({"partitioner": theirs})
    service.publish(EVENTS[live_from:])

    sets, clean = exact_sets(EVENTS), Sketch(store="packed", repeats="off")
    clean.update(*zip(*EVENTS, strict=True))
    replies = service.ask(*({"user": user, "other": "u0"} for user in sets))
    assert [(reply["user_items"], reply["common"]) for reply in replies] == [
        (len(items), clean.similarity(user, "u0").common) for user, items in sets.items()
    ]
    assert worker.metric("vos_edges") == sum(map(len, sets.values()))
    assert (worker.metric("vos_repeats_dropped_total") > 0) == (live_from < EXPORTED_AT)
