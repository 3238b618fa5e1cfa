"""When the user's functions are traced and compiled, and when their compilations are released."""

import collections
import dataclasses
import gc
import math
import re
import weakref

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import megjax
from megjax._core import staging

START = np.ones(2)
H = megjax.Hyperparams(0.1, 0.0, 0.0)


def by_solve(field, *args):
    return 1 / megjax.solve(field, START, H, args=args).params[0]


def by_sweep(field, *args):
    result = megjax.sweep(field, START, optax.sgd, {"learning_rate": [0.1]}, args=args)
    return 1 / result.solutions.params[0, 0]


def by_autotune(field, *args):
    return megjax.autotune(field, START, args=args).extrapolation


def by_check_nash(field, *args):
    return megjax.check_nash(field, START, args=args).residual / 2**0.5 + 1


def slope_finder(call):
    """Returns a function that finds the slope of a field `slope * w - 1`, through `call`."""
    if call is not by_autotune:
        return call
    # The extrapolation is inversely proportional to the slope.
    return lambda *given: 2 * call(lambda w: 2.0 * w - 1) / call(*given)


CALLS = [by_solve, by_sweep, by_autotune, by_check_nash]


class Line:
    def __init__(self, slope):
        self.slope = slope

    def __call__(self, w):
        return self.slope * w - 1


@dataclasses.dataclass
class Settings:
    slope: object


def executables():
    gc.collect()
    return len(jax.extend.backend.get_backend().live_executables())


@pytest.mark.parametrize("call", CALLS)
class TestEveryEntryPoint:
    def test_new_functions_and_objects_of_one_form_share_a_compilation(self, call, caplog):
        find = slope_finder(call)
        find(lambda w, slope=jnp.full(2, 2.0): slope * w - 1)  # noqa: B008
        slopes = [jnp.full(2, slope) for slope in (3.0, 4.0)]
        with jax.log_compiles():
            first = find(lambda w: slopes[0] * w - 1)
            second = find(lambda w, settings: settings.slope * w - 1, Settings(slopes[1]))
        # Each new function compiles one empty program, by which its trace is recalled.
        assert set(re.findall(r"XLA compilation of (\S+)", caplog.text)) == {"jit(trace)"}
        assert (first, second) == pytest.approx((3, 4), rel=1e-3)

    def test_a_changed_callable_object_gives_the_new_answer(self, call):
        find, line, field = slope_finder(call), Line(None), lambda w, line: line(w)
        for slope in (2.0, 3.0):
            line.slope = np.full(2, slope)
            assert (find(field, line), find(line)) == pytest.approx((slope, slope), rel=1e-3)
        line.slope[:] = 4
        assert find(field, line) == pytest.approx(4, rel=1e-3)

    def test_compilations_go_with_their_functions(self, call, monkeypatch):
        monkeypatch.setattr(staging, "_MOST_SPARE", 1)
        monkeypatch.setattr(staging, "_caches", collections.OrderedDict())
        monkeypatch.setattr(staging, "_jitted", collections.OrderedDict())
        counts = []
        for slope in (5.0, 6.0, 7.0):  # A Python number is compiled in, so each is a new program.
            field = lambda w, slope=slope: slope * w - 1
            call(field)
            alive = weakref.ref(field)
            del field
            counts.append(executables())
            assert alive() is None
        assert counts[2] <= counts[1]

    @pytest.mark.parametrize(
        ("field", "advice"),
        [
            (lambda w: np.sin(w), "`field` passes a traced array to NumPy.*jax.numpy.*callback"),
            (megjax.vector_field(lambda w: np.exp(w).sum()), "`losses` passes a traced array"),
            (lambda w: w * math.exp(w[0]), "`field` needs the Python value.*jax.numpy"),
            (lambda w: w if w[0] > 0 else -w, "`field` needs the Python value.*jnp.where"),
        ],
    )
    def test_a_field_that_cannot_be_traced_gets_advice(self, call, field, advice):
        with pytest.raises(TypeError, match=advice):
            call(field)


def test_numpy_in_a_projection_or_in_a_step_gets_advice():
    with pytest.raises(TypeError, match="`projection` passes a traced array to NumPy"):
        megjax.solve(lambda w: w, START, H, projection=lambda w: np.maximum(w, 0))
    optimizer = optax.sgd(0.1)
    with pytest.raises(TypeError, match="`field` passes a traced array to NumPy"):
        jax.jit(lambda w: megjax.step(optimizer, lambda w: np.sin(w), w, optimizer.init(w)))(START)


def test_a_function_that_is_kept_outlasts_others(monkeypatch, caplog):
    monkeypatch.setattr(staging, "_MOST_SPARE", 1)
    kept = lambda w: 8.0 * w - 1
    by_solve(kept)
    for slope in (9.0, 10.0, 11.0):
        by_solve(lambda w, slope=slope: slope * w - 1)
    with jax.log_compiles():
        assert by_solve(kept) == pytest.approx(8)
    assert "XLA compilation" not in caplog.text


def test_equal_values_with_different_derivatives_share_no_program():
    def program(slope):
        identity = jax.custom_jvp(lambda w: w)
        identity.defjvps(lambda tangent, *_: slope * tangent)
        return staging.stage(lambda function, w: function(w), identity, START).program

    first = program(1.0)
    assert program(1.0) is first and program(2.0) is not first
