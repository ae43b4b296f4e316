import itertools
import random
import runpy

import pytest

from tests.deploy.kit import DEPLOY, SERVICES, parse


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(DEPLOY / "traffic.py"))


def test_the_script_takes_the_command_that_compose_gives_it(script):
    service = SERVICES["traffic"]
    settings = parse(script["traffic"], service["command"], service["environment"])
    assert settings["brokers"] == SERVICES["worker"]["environment"]["VOS_BROKERS"]
    assert service["volumes"] == [f"./deploy/traffic.py:{service['entrypoint'][1]}:ro"]


def test_no_edge_is_followed_or_unfollowed_twice_even_across_a_restart(script):
    runs = [itertools.islice(script["events"](random.Random(0)), 50_000) for _ in range(2)]
    live, unfollows = set(), 0
    for user, item, follows in itertools.chain(*runs):
        assert follows == ((user, item) not in live)
        live ^= {(user, item)}
        unfollows += not follows
    assert unfollows > 1000
