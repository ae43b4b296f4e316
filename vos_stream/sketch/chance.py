"""Whether a search's list can be taken at face value.

A hit's interval is that of one pair, but a search picks the luckiest of all users. So each hit is
weighed by how many of them would look as good with nothing in common.
"""

import numpy as np

from vos_stream.sketch.estimator import Estimates
from vos_stream.sketch.jit import F64
from vos_stream.sketch.params import Params

_TOLERATED = 0.03  # the share of a list that chance may be expected to fill
# Among a handful of users lists are short, and a fraction of a false hit is not worth a warning.
_HANDFUL, _NEGLIGIBLE = 32, 0.15


def warning(
    params: Params, hits: Estimates, *, users: int, given: bool = False, spread: bool = False
) -> str | None:
    """One sentence with the cause and the remedy, if the list may mislead.

    `hits` are the pairs that are listed. `users` is how many they were picked from by an estimate,
    which leaves out those compared exactly. `given` says that the caller named the candidates.
    `spread` says that the user or a nominee has events in several shards.
    """
    # A candidate is listed whatever it scores, so only an interval above zero claims a match.
    chances = hits.chance[hits.low > 0] if given else hits.chance
    tolerated = max(_TOLERATED * len(chances), _NEGLIGIBLE if users <= _HANDFUL else 0)
    if _by_chance(chances, users) > tolerated:
        remedy = "use the adaptive store, which searches exactly"
        if params.store == "adaptive":
            remedy = "raise min_common, or check these hits against your own data"
        return (
            "some hits may share nothing with the user, because among this many users chance "
            f"alone gives matches as good on the {params.store} store; {remedy}"
        )
    if spread and not given and params.store != "adaptive":
        return (
            "users' events are spread over partitions, so this list may miss better matches; "
            "key the events by user, or use the adaptive store"
        )
    return None


def _by_chance(chances: F64, users: int) -> float:
    """A bound on the hits that are expected to share nothing.

    Wherever the list is cut, those who look as good as the hits above the cut number `users` times
    the weakest one's chance, and at worst every hit below it is false as well.
    """
    above = users * np.sort(chances)
    below = np.arange(len(chances))[::-1]
    return float(np.min(above + below, initial=len(chances)))
