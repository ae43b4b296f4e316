import pytest

from vos_stream.files import FileOptions, read_events


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as a file, into plain tuples."""

    def read(content, **options):
        path = tmp_path / "edges"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return [tuple(event) for event in read_events(path, FileOptions(**options))]

    return read
