from collections import Counter

import pytest

from tests.support.graphs import graph_path
from vos_stream.files import FileOptions, read_events


@pytest.mark.parametrize(
    ("name", "options", "events", "users", "largest"),
    [
        ("youtube", FileOptions(user_column=2), 293_360, 94_238, 1_035),
        ("github", FileOptions(undirected=True), 2 * 289_003, 37_700, 9_458),
    ],
)
def test_set_sizes_are_the_published_ones(name, options, events, users, largest, caplog):
    sizes = Counter(event.user for event in read_events(graph_path(name), options))
    assert (sizes.total(), len(sizes), max(sizes.values())) == (events, users, largest)
    assert not caplog.text


def test_slashdot_keeps_its_self_links():
    links = Counter(event.user == event.item for event in read_events(graph_path("slashdot")))
    assert (links.total(), links[True]) == (948_464, 78_303)
