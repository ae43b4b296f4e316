import pytest

from tests.support.registry import Registry
from vos_stream.messages.events import BadMessageError
from vos_stream.messages.records import REASONS, FormatSettings, make_reader
from vos_stream.messages.records.reasons import MAX_DETAIL


class Reading:
    """A reader, with every refusal checked against what a dead letter may carry."""

    def __init__(self, settings=None, **options):
        self._read = make_reader(settings or FormatSettings(**options), "vos.events")

    def __call__(self, value, headers=None):
        try:
            return self._read(value, lambda: headers)
        except BadMessageError as error:
            assert error.reason in REASONS  # noqa: PT017
            assert error.detail.isprintable()  # noqa: PT017
            assert 0 < len(error.detail) <= MAX_DETAIL  # noqa: PT017
            raise

    def refusal(self, value, headers=None):
        with pytest.raises(BadMessageError) as caught:
            self(value, headers)
        return caught.value


@pytest.fixture
def reading():
    return Reading


@pytest.fixture
def registry(monkeypatch, tmp_path_factory):
    # Every client would otherwise parse the public authorities, which is most of a test's time.
    monkeypatch.delenv("SSL_CERT_FILE", raising=False)
    monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path_factory.getbasetemp()))
    with Registry() as running:
        yield running
