"""Whether a search's list can be taken at face value."""

from vos_stream.sketch.estimator import Estimates
from vos_stream.sketch.params import Params


def warning(
    params: Params, hits: Estimates, *, users: int, given: bool = False, spread: bool = False
) -> str | None:
    """One sentence with the cause and the remedy, if the list may mislead.

    `hits` are the pairs that are listed. `users` is how many they were picked from by an estimate,
    which leaves out those compared exactly. `given` says that the caller named the candidates.
    `spread` says that the user or a nominee has events in several shards.
    """
    if spread and not given and params.store != "adaptive":
        return (
            "users' events are spread over partitions, so this list may miss better matches; "
            "key the events by user, or use the adaptive store"
        )
    return None
