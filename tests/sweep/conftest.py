"""What the tests of training sweeps share."""

import pytest

from megjax._sweep import engine, waves, workers


@pytest.fixture
def layouts(monkeypatch):
    """The layouts of blocks that sweeps choose, in order."""
    found, lay_out = [], engine.lay_out
    monkeypatch.setattr(engine, "lay_out", lambda *args: found.append(lay_out(*args)) or found[-1])
    return found


@pytest.fixture
def steps(monkeypatch):
    """Holds the steps of all runs in each stretch."""
    taken, begin = [], waves.Wave.begin

    def counted(wave, last, chunk):
        taken.append((last - wave.steps) * wave.runs.size)
        begin(wave, last, chunk)

    monkeypatch.setattr(waves.Wave, "begin", counted)
    return taken


@pytest.fixture(autouse=True)
def one_stream(monkeypatch):
    """The order of a sweep's work follows the machine's cores, unless a test sets them."""
    monkeypatch.setattr(workers, "cores_each", lambda devices: 1)
