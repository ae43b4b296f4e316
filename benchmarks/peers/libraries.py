"""Each peer library taking a stream of follows, a batch at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import datasketch
import datasketches
import pyroaring
import rensa

Batches = list[tuple[list[Any], list[Any]]]
PERMUTATIONS = 128


def python_sets(batches: Batches) -> object:
    sets = defaultdict(set)
    for users, items in batches:
        for user, item in zip(users, items, strict=True):
            sets[user].add(item)
    return sets


def roaring(batches: Batches) -> object:
    bitmaps, numbers = defaultdict(pyroaring.BitMap), {}
    for users, items in batches:
        if isinstance(items[0], str):  # a bitmap holds only integers
            items = [numbers.setdefault(item, len(numbers)) for item in items]
        for user, item in zip(users, items, strict=True):
            bitmaps[user].add(item)
    return bitmaps


def theta(batches: Batches) -> object:
    sketches = defaultdict(lambda: datasketches.update_theta_sketch(7))
    for users, items in batches:
        for user, item in zip(users, items, strict=True):
            sketches[user].update(item)
    return sketches


def _by_user(batches: Batches) -> Iterator[tuple[Any, list[bytes]]]:
    """The MinHash libraries take a list of tokens in a call, so give them all that a batch has."""
    for users, items in batches:
        groups = defaultdict(list)
        for user, item in zip(users, items, strict=True):
            groups[user].append(str(item).encode())
        yield from groups.items()


def rensa_minhash(batches: Batches) -> object:
    sketches = defaultdict(lambda: rensa.RMinHash(PERMUTATIONS, 0))
    for user, tokens in _by_user(batches):
        sketches[user].update(tokens)
    return sketches


def datasketch_minhash(batches: Batches) -> object:
    sketches = defaultdict(datasketch.MinHash(PERMUTATIONS).copy)
    for user, tokens in _by_user(batches):
        sketches[user].update_batch(tokens)
    return sketches


PEERS: dict[str, Callable[[Batches], object]] = {
    "Python sets": python_sets,
    "pyroaring": roaring,
    "DataSketches Theta": theta,
    "rensa": rensa_minhash,
    "datasketch": datasketch_minhash,
}
