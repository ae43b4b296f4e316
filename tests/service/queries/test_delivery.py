"""Where replies go, and when their queries may be committed."""

import pytest

from vos_stream.kafka.topics import Topics
from vos_stream.service.queries.consumer import Ledger, Receipt
from vos_stream.service.queries.replies import route_of


def test_an_offset_is_settled_only_when_all_queries_before_it_are():
    ledger = Ledger()
    first = ledger.open(Receipt(2, 100, True, {0: 6, 1: 3}))
    search = ledger.open(Receipt(1, 50, False, {0: 8}))
    assert (ledger.pending, ledger.pending_bytes) == (2, 150)
    search()
    first()
    assert (ledger.settle(), ledger.pending, ledger.pending_bytes) == ({}, 1, 100)
    first()
    assert (ledger.settle(), ledger.pending, ledger.pending_bytes) == ({0: 8, 1: 3}, 0, 0)
    assert ledger.settle() == {}


def test_no_offset_is_settled_for_a_partition_that_was_given_up():
    ledger = Ledger()
    delivered = ledger.open(Receipt(1, 0, True, {0: 6, 1: 3}))
    ledger.forget(keep=lambda partition: partition == 1)
    delivered()
    assert ledger.settle() == {1: 3}


@pytest.mark.parametrize(
    ("topic", "partition", "route"),
    [
        (None, None, ("vos.replies", -1)),
        (b"vos.mine", b"\0\0\1\0", ("vos.mine", 256)),
        (b"vos.mine", b"1", ("vos.mine", -1)),
        (b"elsewhere", b"\0\0\0\1", None),
        (b"vos.queries", None, None),
        (b"vos.\xff\n", None, None),
    ],
)
def test_a_reply_goes_only_where_it_may(topic, partition, route):
    headers = {"kafka_replyTopic": topic, "kafka_replyPartition": partition}
    assert route_of(headers, Topics(), prefix="vos.") == route
