"""Seeded streams of events, and the exact sets that they leave."""

import json
import random
from collections import defaultdict

from vos_stream.messages.events import Event


def churn(seed: int, length: int, users: int = 40, items: int = 150) -> list[Event]:
    """Follows and unfollows in which no edge repeats its last operation."""
    rng, held, events = random.Random(seed), set(), []
    for _ in range(length):
        edge = f"u{int(users * rng.random() ** 2)}", f"i{int(items * rng.random() ** 2)}"
        events.append(Event(*edge, edge not in held))
        held ^= {edge}
    return events


def follow_then_unfollow_half(edges: list[Event], seed: int) -> list[Event]:
    rng = random.Random(seed)
    follows = rng.sample(edges, len(edges))
    return follows + [Event(u, i, False) for u, i, _ in rng.sample(edges, len(edges) // 2)]


def exact_sets(events) -> dict[str, set[str]]:
    sets = defaultdict(set)
    for user, item, follow in events:
        (sets[user].add if follow else sets[user].discard)(item)
    return sets


def as_json(event: Event) -> bytes:
    op = "follow" if event.follow else "unfollow"
    return json.dumps({"user": event.user, "item": event.item, "op": op}).encode()
