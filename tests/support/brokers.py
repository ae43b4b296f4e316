"""Three real Kafka brokers on loopback, with replication."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from confluent_kafka import KafkaException
from confluent_kafka.admin import NewTopic

from tests.support.kafka import Kafka
from tests.support.waiting import wait_for
from vos_stream.kafka.settings import Connection
from vos_stream.kafka.topics import Cluster, Topics

_REPLICATED = {
    "default.replication.factor": 3,
    "offsets.topic.replication.factor": 3,
    "offsets.topic.num.partitions": 3,
    "transaction.state.log.replication.factor": 3,
    "replica.lag.time.max.ms": 10_000,
    "auto.leader.rebalance.enable": "false",
}


class Brokers(ExitStack):
    """Use it in a `with` block. `nodes[1]` to `nodes[3]` can be stopped, started and frozen.

    The first `voters` nodes are also controllers. With one, leaders move only while it runs.
    """

    def __init__(self, properties: Mapping[str, object] | None = None, *, voters: int = 1):
        super().__init__()
        self.nodes = {number: Kafka(heap="384m") for number in (1, 2, 3)}
        self.servers = ",".join(node.servers for node in self.nodes.values())
        quorum = ",".join(f"{n}@{self.nodes[n].controller}" for n in range(1, voters + 1))
        for number, node in self.nodes.items():
            node.cluster_id = self.nodes[1].cluster_id
            node.properties = {"node.id": number, "controller.quorum.voters": quorum}
            node.properties |= _REPLICATED | dict(properties or {})
            if number > voters:
                listener = f"PLAINTEXT://{node.servers}"
                node.properties |= {"process.roles": "broker", "listeners": listener}

    def __enter__(self):
        with ExitStack() as started:
            with ThreadPoolExecutor() as pool:  # together, since none is ready without a quorum
                starts = [pool.submit(started.enter_context, n) for n in self.nodes.values()]
            for start in starts:
                start.result()
            self.push(started.pop_all())
        self.admin = Connection(self.servers).admin()
        wait_for(lambda: len(self.admin.list_topics(timeout=30).brokers) == 3, "three brokers")
        return self

    def create_topics(
        self, topics: Topics, placed: Mapping[str, list[list[int]]] | None = None
    ) -> None:
        """`placed` gives each partition's replicas, leader first. Other topics are spread."""
        for spec in topics.specs(4):
            if replicas := (placed or {}).get(name := spec.topic):
                new = NewTopic(name, len(replicas), replica_assignment=replicas, config=spec.config)
                self.admin.create_topics([new])[name].result()
                wait_for(lambda name=name: self.in_sync(name), "a new topic")
        Cluster(Connection(self.servers), timeout=60).create_missing(topics, 4)

    def partitions(self, topic: str) -> list:
        """Each partition's `leader` and `isrs`, or nothing if no broker said."""
        try:
            found = self.admin.list_topics(topic, timeout=1).topics[topic].partitions
        except KafkaException:
            return []
        return [found[number] for number in sorted(found)]

    def in_sync(self, topic: str) -> bool:
        found = self.partitions(topic)
        return bool(found) and all(len(p.isrs) == len(p.replicas) for p in found)
