"""Waiting for conditions, and ports to wait on."""

import random
import socket
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# Below the range from which any common system draws the ports of outgoing connections.
_PORTS = range(20_000, 32_000)
_claims: list[socket.socket] = []


def wait_for(condition: Callable[[], T | None], what: str, timeout: float = 60.0) -> T:
    """Call `condition` until it returns something true, and return that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() >= deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what}")
        time.sleep(0.05)
    return result


def free_port() -> int:
    """A loopback TCP port that no other caller, in any process, gets while this one lives.

    The claim is a UDP socket on the same number, which leaves the TCP port free to be bound,
    released and bound again.
    """
    for port in random.SystemRandom().sample(_PORTS, 200):
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind(("127.0.0.1", port))
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", port))
        except OSError:
            claim.close()
        else:
            _claims.append(claim)
            return port
    raise OSError(f"no free port in {_PORTS}")
