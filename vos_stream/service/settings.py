"""What a worker is told."""

from dataclasses import dataclass
from pathlib import Path

from vos_stream.kafka.settings import Connection
from vos_stream.kafka.topics import Topics
from vos_stream.messages.records import FormatSettings
from vos_stream.sketch.params import Params


@dataclass(frozen=True)
class Settings:
    connection: Connection
    topics: Topics
    formats: FormatSettings
    params: Params  # its memory is the sum over the partitions
    group: str
    state_dir: Path
    checkpoint_interval: float
    query_timeout: float
    reply_topic_prefix: str
    http: tuple[str, int]
    create_partitions: int | None  # None: create no topics
    trust_keys: bool
    accept_partial_history: bool

    def redact(self, text: str) -> str:
        return self.formats.redact(self.connection.redact(text))
