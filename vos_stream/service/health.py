"""What /healthz and /readyz answer: nothing if all is well, or else the reason."""

from vos_stream.service.loops import Loops
from vos_stream.service.state.shard import OwnedShards


def why_unhealthy(loops: Loops) -> str | None:
    return f"stalled: {', '.join(stalled)}" if (stalled := loops.stalled()) else None


def why_not_ready(loops: Loops, owned: OwnedShards) -> str | None:
    if loops.stopping:
        return "stopping"
    if not owned.joined:
        return "not yet in the consumer group"
    if behind := owned.not_ready():
        return f"restoring or catching up: partitions {', '.join(map(str, behind))}"
    return None
