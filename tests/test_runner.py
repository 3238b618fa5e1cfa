"""`run.py` explains mistakes before it installs anything, and its main example holds."""

import pytest

import run
from examples import ridge


@pytest.mark.parametrize(
    ("words", "advice"),
    [(["tests"], "no command 'tests'"), (["example"], "kuhn_poker"), (["example", "x"], "ridge")],
)
def test_mistakes_get_advice(words, advice, monkeypatch):
    monkeypatch.setattr(run, "set_up", pytest.fail)
    with pytest.raises(SystemExit, match=advice):
        run.main(*words)


def test_the_main_example(tmp_path):
    counts = ridge.main(["--quick", "--out", str(tmp_path)])
    assert min(counts, key=counts.get) == "MEG, self-tuned" and len(counts) == 5
    assert (tmp_path / "ridge.png").is_file()
