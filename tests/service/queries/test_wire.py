"""What arrives on the exchange is checked before it reaches a kernel."""

import contextlib
import random

import numpy as np
import pytest
import zstandard

from tests.support.fuzz import damaged
from vos_stream.service.queries import wire
from vos_stream.service.queries.wire import Ask, Envelope, Part, Piece, Pieces
from vos_stream.sketch.columns import texts
from vos_stream.sketch.digests import Digests, Known, combine
from vos_stream.sketch.geometry import geometry_of
from vos_stream.sketch.params import Params
from vos_stream.sketch.scores import answers, compare
from vos_stream.sketch.state import SketchState

PARAMS = Params(memory=4096, repeats="off")
GEOMETRY = geometry_of(PARAMS)
ASK = Ask(1, {3: 10}, 5.0, ["a", "nobody", "b"])


def sample_part():
    state, yes = SketchState(PARAMS), np.ones(3, bool)
    state.apply(texts(["a", "a", "b"]), texts(["x", "y", "x"]), yes, yes)
    return Part(3, 10, state.read(texts(ASK.users).keys(0)), [])


def message(body):
    return wire.encode(Envelope(wire.VERSION, "g", "worker", "events", "id", PARAMS, body))


def use(part):
    digests = combine(3, GEOMETRY, [part.known] if part.known else [])
    return answers(compare(PARAMS, digests, np.array([0]), np.array([2])), ["a"], ["b"]).tolist()[0]


def test_a_part_survives_the_wire():
    (piece,) = wire.decode(message(Pieces(1, [sample_part().packed()]))).body.pieces
    assert use(Part.unpacked(piece, ASK, GEOMETRY)) == use(sample_part())
    assert round(use(sample_part()).common) == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"partition": 4}, "not asked for"),
        ({"offset": 9}, "not asked for"),
        ({"which": [0, 3]}, "users who were not"),
        ({"which": [2, 2]}, "users who were not"),
        ({"which": [0]}, "wrong size"),
        ({"digests": zstandard.compress(bytes(50 << 20))}, "wrong size"),
        ({"digests": zstandard.compress(b"\xff" * 16 * (3 + GEOMETRY.words))}, "impossible"),
        ({"digests": b"no frame"}, "decompressed"),
    ],
)
def test_a_piece_that_does_not_answer_the_ask_is_refused(change, cause):
    piece = sample_part().packed()
    for name, value in change.items():
        setattr(piece, name, value)
    with pytest.raises(ValueError, match=cause):
        Part.unpacked(piece, ASK, GEOMETRY)


@pytest.mark.parametrize("params", [PARAMS, Params(store="packed"), Params(paper=True, k=1 << 20)])
def test_the_largest_messages_fit_a_default_broker(params):
    geometry, rng = geometry_of(params), np.random.default_rng(0)
    size = wire.users_per_ask(geometry)
    words = rng.integers(0, 2**64, (size, geometry.words), np.uint64)
    known = Known(np.arange(size), Digests(words, np.arange(size), rng.random((size, 2))))
    names = ["x" * 1024] * (500 + wire.SPARE_NOMINEES)
    pieces = [Part(p, 0, known, []).packed() for p in range(3)] + [Piece(3, 0, nominees=names)]
    bodies = [Pieces(1, bundle) for bundle in wire.bundles(pieces)]
    assert [piece for body in bodies for piece in body.pieces] == pieces
    assert size >= 2
    for body in [*bodies, Ask(1, dict.fromkeys(range(10_000), 2**60), 1.0, names[:size])]:
        assert wire.decode(message(body)).body == body


def test_damaged_messages_are_refused_or_harmless():
    rng, used = random.Random(0), 0
    samples = [message(ASK), message(Pieces(1, [sample_part().packed()]))]
    for _ in range(30_000):
        with contextlib.suppress(ValueError):
            body = wire.decode(damaged(rng.choice(samples), rng)).body
            for piece in body.pieces if isinstance(body, Pieces) else ():
                part = Part.unpacked(piece, ASK, GEOMETRY)
                used += 1
                assert 0 <= use(part).jaccard <= 1
    assert used > 100
