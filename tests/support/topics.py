"""Topic names that no other test uses."""

import uuid
from dataclasses import asdict

from vos_stream.kafka.topics import Topics


def unique_topics() -> Topics:
    prefix = f"t{uuid.uuid4().hex[:10]}"
    return Topics(**{role: f"{prefix}.{name}" for role, name in asdict(Topics()).items()})
