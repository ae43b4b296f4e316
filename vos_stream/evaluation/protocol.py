"""What a user can vary in an evaluation."""

from collections.abc import Collection
from dataclasses import dataclass


@dataclass(frozen=True)
class Protocol:
    parts: Collection[str]  # of `deletions`, `memory` and `speed`
    seeds: int
    pairs: int  # the most in a group; beyond it they are sampled
    deletion_every: int | None  # the paper's 1/q; None scales it to the graph
    deletion_share: float  # the paper's d
    paper_k: int  # the positions of the paper's odd sketch
