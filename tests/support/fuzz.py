"""Seeded damage to bytes."""

import random

_TOKENS = [
    *(bytes([c]) for c in b'{}[]",:\\ -0.e\0\xff\xc4\n'),
    b"null",
    b"true",
    b"9" * 25,
    b'"op"',
]


def damaged(data: bytes, rng: random.Random) -> bytes:
    """The data with one to three bytes or stretches changed, dropped, added or doubled."""
    for _ in range(rng.choice([1, 1, 2, 3])):
        start = rng.randrange(len(data) + 1)
        end = start + rng.choice([0, 1, 1, rng.randrange(12)])
        filler = rng.choice(
            [b"", rng.randbytes(end - start), rng.choice(_TOKENS), data[start:end] * 2]
        )
        data = data[:start] + filler + data[end:]
    return data
