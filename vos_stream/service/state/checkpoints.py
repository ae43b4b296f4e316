"""The state folder: `partition-0003/<offset>-<unique>.vos`.

Any whole checkpoint of a partition is valid, whoever wrote it and whenever. Names are unique and
pruning spares every later offset, so workers share the folder with no locks.
"""

import contextlib
import re
import secrets
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec

from vos_stream.errors import VosError
from vos_stream.sketch import storage
from vos_stream.sketch.arrays import DamagedError, require
from vos_stream.sketch.params import Params
from vos_stream.sketch.state import SketchState

DAMAGED_SUFFIX = ".damaged"
_FOLDER = re.compile(r"partition-([0-9]{4,9})")
_FILE = re.compile(r"([0-9]{20})-[0-9a-f]{8}\.vos")


@dataclass(frozen=True)
class Source:
    """What a checkpoint's sketch was read from."""

    topic: str
    topic_id: str | None
    partition: int
    offset: int
    leader_epoch: int | None
    total_memory: int  # --memory, of which the sketch has one share in `first_partitions`
    first_partitions: int

    def __post_init__(self) -> None:
        in_range = 0 <= self.offset < 1 << 63 and 0 <= (self.leader_epoch or 0) < 1 << 31
        if not (in_range and self.first_partitions > 0):
            raise ValueError("a number is out of range")


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    source: Source
    params: Params  # as the worker was given them, with the total memory


def describe(path: Path, header: storage.Header) -> Checkpoint:
    try:
        source = msgspec.convert(header.source, Source)
        params = replace(header.params, memory=source.total_memory)
    except ValueError:
        raise DamagedError("it does not say which partition and offset it holds") from None
    folder = _FOLDER.fullmatch(path.parent.name)
    require(not folder or int(folder[1]) == source.partition, "it is another partition's")
    return Checkpoint(path, source, params)


def peek(path: Path) -> Checkpoint:
    return describe(path, storage.read_header(path))


def load(path: Path) -> tuple[Checkpoint, SketchState]:
    state, header = storage.read(path)
    return describe(path, header), state


def _offset(path: Path) -> int:
    return int(path.name[:20])


def outdated(files: list[Path], written: Path) -> list[Path]:
    """What may go once `written` is durable: all earlier ones but the latest, the fallback."""
    earlier = sorted((path for path in files if _offset(path) < _offset(written)), reverse=True)
    return earlier[1:]


class StateFolder:
    def __init__(self, root: Path) -> None:
        self.root = root

    def prepare(self) -> None:
        """Create the folder, and prove that it can be written."""
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.root):
                pass
        except OSError as error:
            raise VosError(
                f"Cannot write to the state folder {self.root}: {error.strerror}. "
                "Fix its permissions, or choose another with --state-dir."
            ) from None

    def _folder(self, partition: int) -> Path:
        return self.root / f"partition-{partition:04d}"

    def partitions(self) -> list[int]:
        found = (_FOLDER.fullmatch(path.name) for path in self.root.iterdir())
        return sorted(int(match[1]) for match in found if match)

    def files(self, partition: int) -> list[Path]:
        """The partition's checkpoints, newest first."""
        try:
            paths = list(self._folder(partition).iterdir())
        except FileNotFoundError:
            return []
        return sorted((path for path in paths if _FILE.fullmatch(path.name)), reverse=True)

    def write(self, state: SketchState, source: Source) -> Path:
        folder = self._folder(source.partition)
        if not folder.is_dir():
            folder.mkdir(parents=True, exist_ok=True)
            storage.sync_folder(self.root)
        path = folder / f"{source.offset:020d}-{secrets.token_hex(4)}.vos"
        storage.write(path, state, msgspec.to_builtins(source))
        for old in outdated(self.files(source.partition), path):
            old.unlink(missing_ok=True)
        return path

    def remove_leftovers(self, partition: int) -> None:
        """Remove half-written files. A former owner still writing one merely fails its rename."""
        for path in self._folder(partition).glob(f"*{storage.TEMPORARY_SUFFIX}"):
            with contextlib.suppress(OSError):
                path.unlink()

    def set_aside(self, path: Path) -> None:
        """Keep a damaged file for a post-mortem, where it cannot pass for the fallback."""
        with contextlib.suppress(OSError):
            path.rename(path.with_name(path.name + DAMAGED_SUFFIX))
