"""Every metric. docs/metrics.md follows this file. No label holds text from a message."""

import bisect
from collections.abc import Callable, Iterator, Mapping

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from vos_stream.messages.queries import STATUSES
from vos_stream.messages.records import REASONS
from vos_stream.service.state.shard import OwnedShards, Shard
from vos_stream.sketch.state import Applied

_QUERY_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_CHECKPOINT_BUCKETS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)

_SHARD_GAUGES: dict[str, tuple[str, Callable[[Shard], float]]] = {
    "vos_beta": ("Share of ones in the shared array.", lambda s: s.state.store.beta),
    "vos_users": ("Users ever seen.", lambda s: len(s.state.users)),
    "vos_edges": ("Follows less unfollows.", lambda s: s.state.edges),
    "vos_negative_users": (
        "Users with more unfollows than follows.",
        lambda s: s.state.users.negative,
    ),
    "vos_memory_bytes": ("Store, user table and repeat filter.", lambda s: s.state.nbytes),
    "vos_checkpoint_timestamp_seconds": (
        "When the newest checkpoint last held the whole shard.",
        lambda s: s.saved_at,
    ),
}


class Metrics(Collector):
    def __init__(self, owned: OwnedShards) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.ends: Callable[[], Mapping[int, int]] = dict  # until the topic is being watched
        self._owned = owned
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)

        events = self._counter("events", "Events applied.", op=("follow", "unfollow"))
        self._follows, self._unfollows = events.labels("follow"), events.labels("unfollow")
        self._repeats = self._counter("repeats_dropped", "Events dropped by the repeat filter.")
        self._tombstones = self._counter("tombstones", "Messages with no value, skipped.")
        self.unfiltered = self._counter("unfiltered_events", "Events that bypassed the filter.")
        self.dead_letters = self._counter("dead_letters", "Bad messages.", reason=tuple(REASONS))
        self.decode_retries = self._counter("decode_retries", "Batches put off for the registry.")
        self.queries = self._counter("queries", "Queries answered.", status=STATUSES)
        self.reply_failures = self._counter("reply_failures", "Replies not delivered as asked.")
        self.spare_parts = self._counter("spare_parts", "Parts of answers from another replica.")
        self.exchange_rejected = self._counter(
            "exchange_rejected",
            "Exchange messages not used.",
            reason=("malformed", "parameters", "overload"),
        )
        self.checkpoint_failures = self._counter("checkpoint_failures", "Checkpoints not written.")
        self.rebalances = self._counter("rebalances", "Changes to the partitions owned.")
        self.query_seconds = Histogram(
            "vos_query_seconds",
            "From reading a query to sending its reply.",
            buckets=_QUERY_BUCKETS,
            registry=self.registry,
        )
        self.checkpoint_seconds = Histogram(
            "vos_checkpoint_seconds",
            "Time to write one shard's checkpoint.",
            buckets=_CHECKPOINT_BUCKETS,
            registry=self.registry,
        )

    def _counter(self, name: str, text: str, **labels: tuple[str, ...]) -> Counter:
        counter = Counter(f"vos_{name}", text, list(labels), registry=self.registry)
        for values in labels.values():  # from zero, so that a rate shows the first increase
            for value in values:
                counter.labels(value)
        return counter

    def count(self, applied: Applied, tombstones: int) -> None:
        for counter, amount in (
            (self._follows, applied.follows),
            (self._unfollows, applied.unfollows),
            (self._repeats, applied.dropped),
            (self._tombstones, tombstones),
        ):
            if amount:
                counter.inc(amount)

    def count_replies(self, statuses: list[str], seconds: float) -> None:
        """Replies sent together. prometheus_client can only observe them one by one."""
        for status in set(statuses):
            self.queries.labels(status).inc(statuses.count(status))
        self.query_seconds._sum.inc(seconds * len(statuses))
        self.query_seconds._buckets[bisect.bisect_left(_QUERY_BUCKETS, seconds)].inc(len(statuses))

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """Read at each scrape, so a partition's series go when the partition does."""
        owned, ends = self._owned.partitions, self.ends()
        shards = {partition: shard for partition, shard in owned.items() if shard}
        for name, (text, read) in _SHARD_GAUGES.items():
            yield _by_partition(name, text, {p: read(shard) for p, shard in shards.items()})
        lags = {p: max(ends.get(p, 0) - shard.position.offset, 0) for p, shard in shards.items()}
        yield _by_partition("vos_consumer_lag", "Messages not yet applied.", lags)
        ready = {p: float(bool(shard and shard.ready)) for p, shard in owned.items()}
        yield _by_partition("vos_shard_ready", "1 once restored and caught up.", ready)
        if ends:
            yield GaugeMetricFamily("vos_partitions", "Partitions of the events topic.", len(ends))


def _by_partition(name: str, text: str, values: Mapping[int, float]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(name, text, labels=["partition"])
    for partition, value in sorted(values.items()):
        family.add_metric([str(partition)], value)
    return family
