import gzip

import pytest

from vos_stream.errors import VosError
from vos_stream.files import EdgeFile, read_events


def folder_of(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return root


def test_a_folder_is_its_parts_in_the_order_of_their_numbers(tmp_path):
    parts = {
        "part-10.csv": "item,user\n3,c\n",
        "part-2.csv.gz": gzip.compress(b"user,item\nb,2\n"),
        "day=1/part-0.csv": "user,item\na,1\n",
        "part-3.csv": "",
        "_SUCCESS": "1 2",
        ".part-2.csv.gz.crc": "1 2",
        "README.md": "Some follows",
    }
    warnings = []
    edges = EdgeFile(folder_of(tmp_path, parts), warn=warnings.append)
    assert list(edges) == [("a", "1", True), ("b", "2", True), ("c", "3", True)]
    assert ["README.md is not read" in warning for warning in warnings] == [True]
    assert edges.share_read == pytest.approx(1)


def test_files_are_read_in_the_order_given_and_a_fault_names_its_file(tmp_path):
    folder_of(tmp_path, {"a": "1 2\n3 NULL\n", "b": "5 6\n"})
    events = read_events([tmp_path / "b", tmp_path / "a"])
    assert [next(events).user, next(events).user] == ["5", "1"]
    with pytest.raises(VosError, match="/a, line 2"):
        next(events)


@pytest.mark.parametrize(
    ("files", "given", "cause"),
    [
        ({"a": "1 2\n"}, ["a", "absent"], "Cannot read .*absent"),
        ({"a": "1 2\n"}, ["a", "."], "given twice"),
        ({"_SUCCESS": ""}, ["."], "no files of data"),
        ({"a": "1 2\n", "_delta_log/0.json": "{}"}, ["."], "not all files beside it are current"),
        ({"op=unfollow/a": "1 2\n"}, ["."], "operation in its name"),
    ],
)
def test_what_would_lose_or_double_events_is_refused_before_the_first(
    tmp_path, files, given, cause
):
    folder_of(tmp_path, files)
    with pytest.raises(VosError, match=cause):
        next(read_events([tmp_path / name for name in given]))


def test_a_piece_that_was_cut_from_under_a_header_is_not_read_in_another_order(tmp_path):
    with pytest.raises(VosError, match="xab: it has no header"):
        list(read_events(folder_of(tmp_path, {"xaa": "item,user\n1,2\n", "xab": "3,4\n"})))
    pieces = folder_of(tmp_path, {"xaa": "user,item\n1,2\n"})
    assert list(read_events(pieces)) == [("1", "2", True), ("3", "4", True)]
