import pytest

from tests.support.registry import Registry


@pytest.fixture
def registry(monkeypatch, tmp_path_factory):
    # Every client would otherwise parse the public authorities, which is most of a test's time.
    monkeypatch.delenv("SSL_CERT_FILE", raising=False)
    monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path_factory.getbasetemp()))
    with Registry() as running:
        yield running
