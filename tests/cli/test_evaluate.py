import json
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from vos_stream.cli import main

ACCURACY = ("--part", "deletions", "--part", "memory")


@pytest.fixture
def evaluate(tmp_path):
    def run(rows, *arguments, code=0):
        (path := tmp_path / "graph.csv").write_text("\n".join(["user,item,op", *rows]))
        result = CliRunner().invoke(main, ["evaluate", str(path), "--seeds", "1", *arguments])
        assert result.exit_code == code, result.output
        return result

    return run


def figures(result):
    return json.loads(result.stdout, parse_constant=pytest.fail)


def follows():
    rng = np.random.default_rng(0)
    sizes = rng.integers(5, 80, 150)
    return [f"u{u},{i},+" for u, n in enumerate(sizes) for i in rng.choice(400, n, replace=False)]


def test_json_holds_every_experiment_and_progress_goes_to_standard_error(evaluate):
    result = evaluate(follows(), "--json", "--pairs", "1000")
    found = figures(result)
    assert "Mass deletions: minhash" in result.stderr
    assert (found["users"], found["edges"], found["own_deletions"]) == (150, len(follows()), None)

    course = found["mass_deletions"]
    assert (course["pairs"], course["memory_bytes"]) == (1000, 32 * 100 * 150 // 8)
    assert course["live_edges"][-1] == pytest.approx(len(follows()) * 31 / 80, rel=0.05)
    rmse = {name: each["mean"]["rmse"] for name, each in course["methods"].items()}
    assert 0 == rmse["adaptive"] < rmse["packed"] < rmse["default"] < rmse["paper"]
    assert rmse["oph"] < rmse["zero"]
    assert course["methods"]["zero"]["all_tracked"]["rmse"] < rmse["zero"]

    settings = [each for each in found["by_memory"]["settings"] if each["method"] == "default"]
    user_table = found["by_memory"]["exact_bytes"] - 4
    assert user_table > 30 * 150 / found["edges"]
    totals = [each["total_bytes"] for each in settings]
    assert totals == pytest.approx([array + user_table for array in (4, 16, 64)], abs=0.01)
    errors = [each["scores"]["typical"]["rmse"] for each in settings]
    assert errors[0] > errors[1] > errors[2]
    assert all(0.92 < each["scores"]["largest"]["coverage"] < 1 for each in settings)
    pairs = found["by_memory"]["pairs"]
    assert pairs["1-2"] + pairs["2-10"] + pairs["10-100"] == pairs["typical"] == 1000

    assert found["update_time"]["k"] == [1, 10, 100, 1000, 10_000, 100_000]
    assert found["update_time"]["ratios"].keys() == rmse.keys() - {"zero"}


def test_repeats_change_no_figure(evaluate):
    arguments = ("--json", "--pairs", "300", *ACCURACY)
    once, twice = (figures(evaluate(follows() * times, *arguments)) for times in (1, 2))
    assert twice == once | {"dropped_events": len(follows())}


def test_paper_k_changes_the_papers_sketch_and_no_other(evaluate):
    arguments = ("--json", "--pairs", "300", "--part", "deletions", "--paper-k")
    usual, tuned = (
        figures(evaluate(follows(), *arguments, k))["mass_deletions"]["methods"]
        for k in ("6400", "400")
    )
    assert tuned.pop("paper")["mean"]["rmse"] < usual.pop("paper")["mean"]["rmse"]
    assert tuned == usual


def test_a_files_own_deletions_are_played_in_its_order(evaluate):
    unfollows = [row.replace("+", "-") for row in follows()[::2]]
    found = figures(evaluate(follows() + unfollows, "--json", "--pairs", "300", *ACCURACY))
    own = found["own_deletions"]
    assert own["events"][-1] == len(follows()) + len(unfollows)
    assert own["live_edges"][-1] == found["edges"] == len(follows()) - len(unfollows)
    assert own["methods"]["packed"]["end"]["rmse"] < 0.005 < own["methods"]["oph"]["end"]["rmse"]


@pytest.mark.parametrize(
    ("rows", "note", "plots"),
    [
        (["a,x,+"], "no pair to track", {"memory", "update-time"}),
        (["a,x,+", "b,x,+"], "fewer than 100 pairs", {"mass-deletions", "memory"}),
        (["a,x,+", "b,x,+", "a,x,-", "b,x,-"], "every edge", {"mass-deletions", "own-deletions"}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_tiny_files_give_tables_plots_and_strict_json(evaluate, tmp_path, rows, note, plots):
    parts = () if "update-time" in plots else ACCURACY
    assert note in evaluate(rows, *parts, "--plots", str(tmp_path / "plots")).stdout
    drawn = {path.name: path.read_bytes()[:4] for path in (tmp_path / "plots").iterdir()}
    assert drawn == {f"accuracy-{name}.png": b"\x89PNG" for name in plots}
    assert note in figures(evaluate(rows, *ACCURACY, "--json"))["notes"][0]


def test_the_table_shows_the_figures_of_the_json(evaluate):
    arguments = ("--part", "memory", "--pairs", "300")
    packed = figures(evaluate(follows(), *arguments, "--json"))["by_memory"]["settings"][-1]
    lines = evaluate(follows(), *arguments).stdout.splitlines()
    cells = next(line for line in lines if line.startswith("VOS, packed")).split()
    scores = packed["scores"]
    assert cells[5::2] == [f"{scores[group]['rmse']:.4f}" for group in ("largest", "typical")]


@pytest.mark.parametrize("rows", [[], ["a,x,-"]])
def test_a_file_with_no_follows_is_refused(evaluate, rows):
    assert "holds no follows" in evaluate(rows, code=1).stderr


def test_plots_that_cannot_be_drawn_are_refused_before_any_work(evaluate, tmp_path, monkeypatch):
    under_a_file = evaluate(follows(), "--plots", str(tmp_path / "graph.csv" / "x"), code=1)
    assert under_a_file.stderr.startswith("Error: Cannot write plots")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    no_extra = evaluate(follows(), "--plots", str(tmp_path), code=1)
    assert no_extra.stderr.startswith("Error: --plots needs matplotlib")


def test_listing_the_commands_imports_nothing_heavy():
    code = "import sys, vos_stream.cli.evaluate, vos_stream.cli.plan; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numba", "numpy", "matplotlib"} & set(loaded)
