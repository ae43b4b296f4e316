"""Which partitions of the queries topic have a worker reading them.

A query in a dead worker's partition waits for the group's session timeout. Asking again elsewhere
avoids that, but would double the work of a service that is only slow. So a late query is followed
by a probe, which a worker refuses at no cost, and is asked again only if its partition leaves that
unanswered while others answer.
"""

import math
import random
from collections.abc import Mapping

LATE = 0.3  # seconds without a reply before a partition is probed
SILENT = 0.4  # and then before the others are
GRACE = 0.1  # a worker that wakes from a pause answers its partitions one after another
REPROBE = 5.0  # a probe waits in Kafka for the next reader, so it is seldom lost


class Liveness:
    def __init__(self, partitions: int) -> None:
        self._heard_at = [-math.inf] * partitions
        self._probed_at = [-math.inf] * partitions
        self._unanswered: dict[int, float] = {}  # since when
        self._outlived: dict[int, float] = {}  # when another partition first broke the silence
        self._turn = random.SystemRandom().randrange(partitions)

    def pick(self) -> int:
        """The next partition in turn, passing over those that owe an answer to a probe."""
        count = len(self._heard_at)
        self._turn = (self._turn + 1) % count
        while self._turn in self._unanswered and len(self._unanswered) < count:
            self._turn = (self._turn + 1) % count
        return self._turn

    def heard(self, partition: int, now: float) -> None:
        if partition < len(self._heard_at):  # or it is from before the topic was recreated
            self._heard_at[partition] = now
            self._unanswered.pop(partition, None)
            self._outlived.pop(partition, None)
            for other, since in self._unanswered.items():
                if now - since >= SILENT:
                    self._outlived.setdefault(other, now)

    def probes(self, waiting: Mapping[int, float], now: float) -> list[int]:
        """The partitions to probe now. `waiting` says since when each has had a query."""
        due = {p for p, since in waiting.items() if now - max(since, self._heard_at[p]) >= LATE}
        silent_at = [self._unanswered[p] + SILENT for p in waiting if p in self._unanswered]
        if passed := [at for at in silent_at if at <= now]:
            due.update(p for p, at in enumerate(self._heard_at) if at < max(passed))
        due.difference_update(self._unanswered)
        due.update(p for p in self._unanswered if now - self._probed_at[p] >= REPROBE)
        for partition in due:
            self._unanswered.setdefault(partition, now)
            self._probed_at[partition] = now
        return sorted(due)

    def is_abandoned(self, partition: int, now: float) -> bool:
        """Whether a query there is better asked again in the partition that `pick` gives."""
        has_alternative = len(self._unanswered) < len(self._heard_at)
        return has_alternative and now - self._outlived.get(partition, now) >= GRACE
