"""The benchmark command: timing, reports and refusals."""

import concurrent.futures
import json
import subprocess
import sys
import types

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import __main__ as cli
from benchmarks import _report, harness
from benchmarks.harness import Config, Table
from benchmarks.speed import tour

TABLE = Table("t", "Title", ["name", "x"], [["|v|", jnp.float32(0.5)], ["b", np.nan]], "Summary.")


def test_compare_interleaves_and_keeps_compilation_apart(monkeypatch):
    calls, clock = [], types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(harness, "time", types.SimpleNamespace(perf_counter=lambda: clock.now))

    class Pending:
        def __init__(self, label, seconds):
            self.seconds = seconds + 100 * (label not in calls)
            calls.append(label)

        def block_until_ready(self):
            clock.now += self.seconds

    thunks = {"a": lambda: Pending("a", 1), "b": lambda: Pending("b", 5)}
    timings = harness.compare(thunks, repeats=3, budget=8)
    assert "".join(calls) == "ab" + "ab" + "ba" + "a"
    assert [(t.seconds, t.compile_seconds) for t in timings.values()] == [(1, 100), (5, 100)]


def test_markdown():
    assert TABLE.markdown().splitlines()[2:6] == [
        "| name  | x   |",
        "| ----- | --- |",
        r"| \|v\| | 0.5 |",
        "| b     | nan |",
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--device", "gpu"], "finds no GPU"),
        (["--quick", "--update-docs"], "needs a full run"),
        (["--size", "0"], "positive factor"),
        (["--matrices", "absent.mtx"], "no file absent.mtx"),
        (["--problems", "absent"], "absent is not a folder"),
        (["--only", "harness"], "invalid choice"),
    ],
)
def test_bad_flags_are_refused(flags, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(flags)
    assert message in capsys.readouterr().err


def test_command_writes_json_and_only_its_own_section(tmp_path, monkeypatch):
    def run(config):
        return [TABLE, Table("s", "Seen", ["a", "b"], [[str(jnp.ones(1).dtype), config.scaled(8)]])]

    (tmp_path / "counts").mkdir()
    (tmp_path / "counts" / "evaluations.py").write_text("def run(config): ...")
    matrix, docs, out = tmp_path / "m.mtx", tmp_path / "counts.md", tmp_path / "out" / "r.json"
    matrix.touch()
    (tmp_path / "program_p.npz").touch()
    other = "\n<!-- begin other -->\nkept\n<!-- end other -->\n"
    docs.write_text(
        f"Method.\n<!-- begin evaluations -->\n{'stale ' * 999}\n<!-- end evaluations -->{other}"
    )
    monkeypatch.setitem(
        sys.modules, "benchmarks.counts.evaluations", types.SimpleNamespace(run=run)
    )
    monkeypatch.setattr(cli, "FOLDER", tmp_path)
    monkeypatch.setattr(cli, "DOCS", tmp_path)
    monkeypatch.setattr(cli.jax, "clear_caches", lambda: None)
    flags = ["--dtype", "float32", "--size", "0.5", "--update-docs"]
    cli.main([*flags, "--json", str(out), "--matrices", str(matrix), "--problems", str(tmp_path)])

    report, text = json.loads(out.read_text("utf-8")), docs.read_text("utf-8")
    rows = [table["rows"] for table in report["benchmarks"]["evaluations"]]
    assert rows == [[["|v|", 0.5], ["b", "nan"]], [["float32", 4]]]
    assert text.startswith("Method.\n") and text.endswith(other) and "stale" not in text
    assert "--only evaluations --dtype float32 --size 0.5 --matrices m.mtx`" in text
    assert report["hardware"] in text and f"numpy {np.__version__}" in text
    shared = out.with_suffix(".md").read_text("utf-8")
    assert TABLE.markdown() in shared and report["hardware"] in shared
    assert str(tmp_path) not in text + shared + json.dumps(report)


def test_simultaneous_updates_keep_each_other(tmp_path):
    docs = tmp_path / "docs.md"
    docs.write_text("# Benchmarks\n")
    names = [f"n{i}" for i in range(8)] * 2
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda name: _report.update_docs(docs, name, [TABLE], Config()), names))
    assert docs.read_text("utf-8").count("Summary.") == 8


def test_an_unpaired_mark_leaves_the_page_alone(tmp_path):
    docs = tmp_path / "docs.md"
    docs.write_text("<!-- begin toy -->\nProse.\n")
    with pytest.raises(ValueError, match="Restore the pair"):
        _report.update_docs(docs, "toy", [TABLE], Config())
    assert docs.read_text() == "<!-- begin toy -->\nProse.\n"


def test_the_tour_needs_none_of_the_peers_that_it_does_not_time():
    program = """
import sys
sys.modules.update(dict.fromkeys(["optuna", "mpax", "qpax", "matplotlib"]))  # As if not installed.
import benchmarks.gpu, benchmarks.speed.tour
"""
    assert subprocess.call([sys.executable, "-c", program], cwd=cli.FOLDER.parent) == 0


def test_a_job_that_fails_does_not_cost_the_others(monkeypatch):
    def broken(config):
        raise ValueError("No such thing.\nMore.")

    monkeypatch.setattr(tour, "JOBS", (broken, lambda config: ["a row"]))
    (table,) = tour.run(Config(quick=True))
    assert table.rows == [["a row"]]
    assert table.summary.endswith("The job `broken` failed with ValueError: No such thing.")
