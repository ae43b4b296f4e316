"""The demo's events, and the exact answers to compare the service's with."""

from collections import defaultdict
from collections.abc import Iterable

from vos_stream.evaluation.synthetic import follow_graph, with_unfollows
from vos_stream.messages.events import Event


def generated_events() -> Iterable[Event]:
    stream = with_unfollows(*follow_graph(users=5000, edges=250_000), share=0.2)
    for user, item, follow in zip(*(column.tolist() for column in stream), strict=True):
        yield Event(f"user{user}", f"item{item}", follow)


class ExactSets:
    """Exact sets. `events` are those that changed a set; the others are only counted."""

    def __init__(self, events: Iterable[Event]) -> None:
        self.sets: dict[str, set[str]] = defaultdict(set)
        self.events: list[Event] = []
        self.repeats = 0
        for event in events:
            items = self.sets[event.user]
            if event.follow == (event.item in items):
                self.repeats += 1
            else:
                (items.add if event.follow else items.remove)(event.item)
                self.events.append(event)

    def common(self, user: str, other: str) -> int:
        return len(self.sets[user] & self.sets[other])

    def jaccard(self, user: str, other: str) -> float:
        common = self.common(user, other)
        return common / max(len(self.sets[user]) + len(self.sets[other]) - common, 1)

    def pairs_to_show(self) -> list[tuple[str, str]]:
        """Users from the largest down to modest ones, each with the user most like them."""
        by_size = sorted((u for u in self.sets if self.sets[u]), key=lambda u: -len(self.sets[u]))
        pairs: list[tuple[str, str]] = []
        for rank in (0, 1, 3, 10, 30, 100, 300, 1000):
            if rank < len(by_size) > 1:
                user = by_size[rank]
                other = max((u for u in by_size if u != user), key=lambda u: self.jaccard(user, u))
                if (other, user) not in pairs:
                    pairs.append((user, other))
        return pairs
