"""A sketch straight from edge files."""

import pytest

from vos_stream import Sketch, VosError


@pytest.fixture
def follows(tmp_path):
    path = tmp_path / "follows.csv"
    path.write_text("user,item\nann,cats\nann,dogs\nann,dogs\nbob,dogs\n")
    return path


def test_repeated_rows_and_repeated_files_are_harmless(follows):
    (again := follows.with_name("again.csv")).write_text(follows.read_text())
    sketch = Sketch.from_file([follows, again])
    assert sorted(sketch.users()) == ["ann", "bob"]
    assert "ann" in sketch
    assert "cats" not in sketch
    assert [(hit.other, hit.jaccard) for hit in sketch.similar("ann")] == [("bob", 0.5)]


def test_it_takes_the_sketchs_arguments_and_the_reading_options(follows):
    sketch = Sketch.from_file(str(follows), store="packed", user_column="item", item_column="user")
    assert sorted(sketch.users()) == ["cats", "dogs"]
    with pytest.raises(VosError, match="the packed store"):
        sketch.pairs()


def test_paper_mode_needs_no_store_named(follows):
    assert "ann" in Sketch.from_file(follows, paper=True)
