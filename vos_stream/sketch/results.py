"""What a similarity query returns. The attributes are named as in a reply."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vos_stream.sketch.ids import Id


@dataclass(frozen=True, slots=True)
class Similarity:
    """An estimate for one pair. `_low` and `_high` bound 95% intervals.

    `status` is `ok`, `saturated` (no usable signal) or `inconsistent` (a user has more unfollows
    than follows). `lag` counts the messages that a service had not yet applied.
    """

    status: str
    user: Id
    other: Id
    user_items: int
    other_items: int
    common: float
    common_low: float
    common_high: float
    jaccard: float
    jaccard_low: float
    jaccard_high: float
    cosine: float
    beta: float
    lag: int = 0


@dataclass(frozen=True, slots=True, eq=False)
class Similarities:
    """The attributes of `Similarity`, each an array with one entry a pair."""

    status: NDArray[np.str_]
    user: NDArray[Any]
    other: NDArray[Any]
    user_items: NDArray[np.int64]
    other_items: NDArray[np.int64]
    common: NDArray[np.float64]
    common_low: NDArray[np.float64]
    common_high: NDArray[np.float64]
    jaccard: NDArray[np.float64]
    jaccard_low: NDArray[np.float64]
    jaccard_high: NDArray[np.float64]
    cosine: NDArray[np.float64]
    beta: NDArray[np.float64]
    lag: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.status)

    def tolist(self) -> list[Similarity]:
        columns = (getattr(self, field.name).tolist() for field in fields(Similarity))
        return [Similarity(*row) for row in zip(*columns, strict=True)]
