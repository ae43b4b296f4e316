import gzip
import io
import sys
from decimal import Decimal

import pyarrow
import pyarrow.parquet
import pytest

from vos_stream.errors import VosError


def parquet(**columns):
    file = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), file, row_group_size=1)
    return file.getvalue()


@pytest.mark.parametrize("wrap", [bytes, gzip.compress])
@pytest.mark.parametrize("kind", [int, str, Decimal, lambda n: b"%d" % n])
def test_ids_of_every_exact_type_are_read(read, kind, wrap):
    data = parquet(at=[0.5, 1.5], item=["007", "b"], user=[kind(2**60 + 1), kind(7)], op=["+", "-"])
    assert read(wrap(data)) == [(str(2**60 + 1), "007", True), ("7", "b", False)]


def test_a_null_is_a_bad_row(read):
    data = parquet(user=[1, None, 3], item=[4, 5, 6])
    with pytest.raises(VosError, match=r"row 2: .*not null"):
        read(data)
    assert read(data, skip_bad_rows=True) == [("1", "4", True), ("3", "6", True)]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (parquet(user=[1.0], item=[2]), "floating-point"),
        (parquet(user=[1], item=[2], kind=["unfollow"]), "--op-column 'kind'"),
        (parquet(user=[1], item=[2])[:-9], "damaged"),
    ],
    ids=["floats", "operations", "truncated"],
)
def test_what_would_be_misread_is_refused(read, data, cause):
    with pytest.raises(VosError, match=cause):
        read(data)


def test_the_missing_extra_is_named(read, monkeypatch):
    data = parquet(user=[1], item=[2])
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(VosError, match=r"\.\[parquet\]"):
        read(data)
