"""`run.py` explains mistakes before it installs anything."""

import pytest

import run


@pytest.mark.parametrize(
    ("words", "advice"),
    [(["tests"], "no command 'tests'"), (["example"], "kuhn_poker"), (["example", "x"], "ridge")],
)
def test_mistakes_get_advice(words, advice, monkeypatch):
    monkeypatch.setattr(run, "set_up", pytest.fail)
    with pytest.raises(SystemExit, match=advice):
        run.main(*words)
