"""`make chaos`: random kills, pauses and stops under load. CHAOS_SEED and CHAOS_FAULTS vary it."""

import os
import random
import signal
import time
from collections import Counter

import pytest

from tests.support.traffic import Traffic
from tests.support.waiting import wait_for

SEED = int(os.environ.get("CHAOS_SEED", 1))
FAULTS = int(os.environ.get("CHAOS_FAULTS", 70))


@pytest.mark.chaos
@pytest.mark.timeout(120 + 20 * FAULTS)
@pytest.mark.parametrize(
    "options", [["--store=shared"], ["--store=packed", "--repeats=exact"]], ids=" ".join
)
def test_random_faults_change_no_bit(kafka, service, options):
    def start():
        return service.start("--checkpoint-interval=300ms", *options)

    rng, faults = random.Random(f"{SEED}{options}"), Counter()
    workers = service.balanced([start() for _ in range(3)])
    with Traffic(service, SEED, bursts=50 * FAULTS, burst=400, pause=0.1) as traffic:
        for _ in range(FAULTS):
            # The sleeps are the faults' random timing. A victim may still be restoring.
            time.sleep(rng.uniform(0, 2))
            worker = workers[victim := rng.randrange(3)]
            wait_for(lambda w=worker: w.get("/healthz")[0] and w.logged("started"), "a start")
            fault = rng.choices(["kill", "short pause", "long pause", "stop"], [5, 2, 2, 1])[0]
            faults[fault] += 1
            if "pause" in fault:
                worker.process.send_signal(signal.SIGSTOP)
                time.sleep(rng.uniform(3.5, 5) if "long" in fault else rng.uniform(0.1, 2))
                worker.process.send_signal(signal.SIGCONT)
            else:
                worker.kill() if fault == "kill" else worker.stop()
                workers[victim] = start()
    statuses = Counter(reply["status"] for reply in traffic.check())
    events = sum(service.cluster.end_offsets(service.topics.events, range(4)).values())
    assert service.finish(service.balanced(workers)) == service.undisturbed(*options)
    print(f"\n{dict(faults)} over {events:,} events: no shard differs; replies {dict(statuses)}")
