"""The last release, installed from git beside the checkout, together with this code."""

import json
import pickle
import subprocess
from pathlib import Path

import pytest

from tests.support.streams import churn, exact_sets
from tests.support.traffic import Traffic
from tests.support.workers import vos
from vos_stream import Sketch
from vos_stream.sketch.storage import content_hash

pytestmark = [pytest.mark.integration, pytest.mark.timeout(900)]
ROOT = Path(__file__).parents[2]
# Isolated, so that neither the working directory nor PYTHONPATH leads it to the checkout.
RELEASE = (ROOT / ".venv-release/bin/python", "-I")
EVENTS = churn(seed=5, length=20_000, users=200, items=3000)
KINDS = {
    "shared": {"memory": "1MiB"},
    "unfiltered": {"memory": "1MiB", "repeats": "off", "seed": 7},
    "paper": {"memory": "1MiB", "paper": True},
    "packed": {"store": "packed", "repeats": "exact"},
}
SAVE = """
import json, pickle, sys
from vos_stream import Sketch
from vos_stream.sketch.storage import VERSION, content_hash
assert VERSION == 1
kinds, events = json.load(sys.stdin)
facts = {}
for name, options in kinds.items():
    sketch = Sketch(**options)
    sketch.update(*map(list, zip(*events)))
    sketch.save(f"{name}.vos")
    results = sketch.similarity("u0", "u1"), sketch.similarities(["u0"], ["u1"])
    with open(f"{name}.pickle", "wb") as file:
        pickle.dump((sketch, *results), file)
    facts[name] = content_hash(sketch._state), results[0].common
print(json.dumps(facts))
"""
ASK = """
import json, sys
from vos_stream import Client
brokers, events, queries, replies = json.load(sys.stdin)
with Client(brokers, events_topic=events, queries_topic=queries, replies_topic=replies) as client:
    for item in range(30):
        client.follow("ann", f"pet{item}")
        client.follow("bob", f"pet{item}")
    client.unfollow("bob", "pet0")
    pair = client.similarity("ann", "bob")
    print(json.dumps([pair.user_items, pair.other_items, client.similar("ann", top=1)[0].other]))
"""


@pytest.fixture(scope="module", autouse=True)
def _installed():
    subprocess.run(["make", "--silent", ".venv-release/done"], cwd=ROOT, check=True)


def released(script, given, **options):
    command = [*RELEASE, "-c", script]
    return json.loads(subprocess.check_output(command, input=json.dumps(given).encode(), **options))


def start_released(service, *options):
    return service.start(*options, launcher=(*RELEASE, "-m", "vos_stream"))


def test_its_saved_sketches_and_pickles_open_whole_and_take_more_events(tmp_path):
    first, rest = EVENTS[:15_000], EVENTS[15_000:]
    for name, (digest, common) in released(SAVE, [KINDS, first], cwd=tmp_path).items():
        unbroken = Sketch(**KINDS[name])
        unbroken.update(*map(list, zip(*EVENTS, strict=True)))
        unpickled, pair, pairs = pickle.loads((tmp_path / f"{name}.pickle").read_bytes())
        assert pair.common == common
        assert pairs.tolist() == [pair]
        for sketch in (Sketch.load(tmp_path / f"{name}.vos"), unpickled):
            assert content_hash(sketch._state) == digest
            assert sketch.similarity("u0", "u1").user_items == len(exact_sets(first)["u0"])
            sketch.update(*map(list, zip(*rest, strict=True)))
            assert content_hash(sketch._state) == content_hash(unbroken._state)


@pytest.mark.usefixtures("kafka")
def test_its_checkpoints_open_whole_and_its_client_works(service):
    options = "--store=packed", "--repeats=exact"
    service.publish(EVENTS)
    service.finish([start_released(service, *options).ready()])
    command = [*RELEASE, "-m", "vos_stream", "inspect", service.state_dir, "--json"]
    theirs = json.loads(subprocess.check_output(command))
    ours = json.loads(vos("inspect", service.state_dir, "--json").stdout)
    for old, new in zip(theirs, ours, strict=True):
        del old["memory_bytes"]
        assert old.items() <= new.items()

    worker = service.start(*options).ready()
    assert len(worker.logged("restored from a checkpoint")) == 4
    assert worker.metric("vos_events_total") == 0
    assert released(ASK, [service.servers, *service.topics.names[:3]]) == [30, 29, "bob"]
    assert service.finish([worker]) == service.undisturbed(*options)


@pytest.mark.usefixtures("kafka")
def test_a_rolling_upgrade_and_a_rollback_answer_throughout(service):
    def search():
        """Enough of them that each worker takes some, and asks the other."""
        replies = service.ask(*[{"user": "left", "top": 1}] * 12)
        assert {reply["similar"][0]["other"] for reply in replies} == {"right"}

    often = "--checkpoint-interval=500ms"
    twins = [(user, f"shared{n}", True) for user in ("left", "right") for n in range(60)]
    service.publish(map(EVENTS[0]._make, twins))
    workers = service.balanced([start_released(service, often) for _ in range(2)])
    with Traffic(service, bursts=6000, burst=20, pause=0.1) as traffic:
        workers.pop().stop()
        old, new = service.balanced([*workers, service.start(often)])
        search()

        # Partitions go back to the old worker, which cannot read what the new one has written.
        new.stop()
        assert any(service.state_dir.glob("*/*.v2.vos"))
        replays = len(old.logged("no checkpoint"))
        service.balanced([old])
        traffic.answered_now()
        assert len(old.logged("no checkpoint")) == replays
        assert not old.logged("damaged")

        _, new = service.balanced([old, service.start(often)])
        old.stop()
        workers = service.balanced([new, service.start(often)])
        search()
    replies = traffic.check(outage=False)
    assert sum(worker.metric("vos_exchange_rejected_total") for worker in workers) == 0
    assert service.finish(workers) == service.undisturbed()
    print(f"\n{len(replies)} fresh queries during the upgrade, all answered; no shard differs")
