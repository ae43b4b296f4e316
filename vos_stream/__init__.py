"""How alike two users are, in real time, while they follow and unfollow things."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from vos_stream.client import Client
    from vos_stream.errors import VosError, VosWarning
    from vos_stream.sketch.api import Sketch
    from vos_stream.sketch.results import Similarities, Similarity

__all__ = ["Client", "Similarities", "Similarity", "Sketch", "VosError", "VosWarning"]

# Loaded on first use: a Client must not pay for numba, nor a Sketch for Kafka.
_HOMES = {
    "Client": "client",
    "Similarities": "sketch.results",
    "Similarity": "sketch.results",
    "Sketch": "sketch.api",
    "VosError": "errors",
    "VosWarning": "errors",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
