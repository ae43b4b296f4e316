"""Several full copies of the state."""

import pytest

from tests.support.admin import add_partitions
from tests.support.streams import churn
from tests.support.traffic import Traffic
from tests.support.workers import vos

pytestmark = [pytest.mark.integration, pytest.mark.usefixtures("kafka")]
OFTEN = "--checkpoint-interval=200ms"
EVERY_PARTITION = {0, 1, 2, 3}


def test_a_running_service_gains_a_replica_in_its_folder_and_restarts_in_turn(service):
    def start(*replica):
        return service.start(OFTEN, "--store=adaptive", *replica).ready()

    first = start()
    with Traffic(service) as traffic:
        traffic.answered_now()
        spare = start("--replica=b")
        assert first.partitions() == spare.partitions() == EVERY_PARTITION
        assert first.metric("vos_rebalances_total") == 1
        first.stop()
        first = start("--replica=a")
        spare.stop()
        spare = start("--replica=b")
        traffic.answered_now()
    traffic.check(outage=False)
    assert not any(worker.logged("checkpoint failed") for worker in service.workers)
    groups = {f"{service.group}.replica.{name}" for name in "ab"}
    assert groups <= service.cluster.groups()
    assert service.finish([first, spare]) == service.undisturbed("--store=adaptive")


def test_a_new_replica_sizes_its_shards_as_the_others_did_before_the_topic_grew(service):
    def finish(replica):
        folder = service.folder / replica
        worker = service.start(f"--replica={replica}", f"--state-dir={folder}")
        return service.finish(service.balanced([worker]), [folder])

    service.publish(churn(seed=5, length=500))
    before = finish("a")
    add_partitions(service, 6)
    after = finish("b")
    assert len(after) == 6
    assert before.items() <= after.items()


@pytest.mark.parametrize("name", ["a b", "x" * 65])
def test_a_replicas_name_must_suit_a_consumer_group(name):
    refused = vos("run", f"--replica={name}", "--brokers=")
    assert refused.returncode == 2
    assert "letters, digits" in refused.stderr
