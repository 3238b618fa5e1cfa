"""Derivatives of `solve` where JAX's own are missing or wrong, against closed forms.

Most cases replace the iteration of the tangent system by a dense solve, which compiles far sooner.
"""

import functools

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import megjax
from megjax._geometry import projection_derivative
from megjax._geometry.projection_derivative import projection_derivatives
from megjax._solver import implicit

H = megjax.Hyperparams(0.5, 0.5, 0.0)
TARGET = np.array([0.5, 0.3, 0.1])


def dense_root(method, forward, affine, rhs, transposed, precondition):
    zero, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, rhs))
    function = lambda x: ravel_pytree(affine(unravel(x)))[0]
    points = jnp.eye(zero.size + 1, zero.size, -1, zero.dtype) + zero[None]
    values = jax.lax.map(function, points)
    return unravel(-jnp.linalg.pinv((values[1:] - values[:1]).T, 1e-5) @ values[0])


@pytest.fixture
def dense(monkeypatch):
    monkeypatch.setattr(implicit, "_root", dense_root)


def nearest(projection, target, start=None):
    """The equilibrium of `w - target` is the projection of the target."""
    start = jnp.zeros_like(target) if start is None else start
    return megjax.solve(lambda w, a: w - a, start, H, args=(target,), projection=projection).params


def bisect(loop, x, total=1.0, tolerance=1e-6):
    """Projects onto a simplex, by a search for the level at which to cut."""

    def halve(bracket):
        middle = sum(bracket) / 2
        over = jnp.maximum(x - middle, 0).sum() > total
        return jnp.where(over, middle, bracket[0]), jnp.where(over, bracket[1], middle)

    bracket = x.min() - total, x.max()
    if loop == "while":
        bracket = jax.lax.while_loop(lambda b: b[1] - b[0] > tolerance, halve, bracket)
    elif loop == "fori":
        bracket = jax.lax.fori_loop(0, 60, lambda _, b: halve(b), bracket)
    else:
        bracket = functools.reduce(lambda b, _: halve(b), range(24), bracket)
    return jnp.maximum(x - sum(bracket) / 2, 0)


def simplex_derivatives(x, total):
    used = x > max((np.cumsum(np.sort(x)[::-1]) - total) / np.arange(1, x.size + 1))
    return np.diag(used) - np.outer(used, used) / used.sum(), used / used.sum()


def on_host(function, *arrays):
    like = jax.ShapeDtypeStruct(arrays[0].shape, arrays[0].dtype)
    wrapped = lambda *arrays: function(*map(np.asarray, arrays))
    return jax.pure_callback(wrapped, like, *arrays, vmap_method="sequential")


def with_pullback(function, pullback):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (function(x), x), lambda x, g: (pullback(x, g),))
    return wrapped


class TestProjectionsThatSearch:
    def test_bisection_in_single_precision(self):
        with jax.enable_x64(False):
            first = lambda a: nearest(functools.partial(bisect, "while"), a)[0]
            gradient = jax.jit(jax.grad(first))(TARGET)
        np.testing.assert_allclose(gradient, np.array([2, -1, -1]) / 3, atol=2e-4)

    def test_each_shard_has_its_own_gradient(self, dense):
        gradient = jax.grad(lambda a: nearest(functools.partial(bisect, "fori"), a)[0])
        with jax.set_mesh(jax.make_mesh((2,), ("i",), devices=jax.devices("cpu"))):
            targets = jax.device_put(np.array([*TARGET, 0.5, 0.4, -1]), jax.P("i"))
            found = jax.jit(jax.shard_map(gradient, out_specs=jax.P("i")))(targets)
        np.testing.assert_allclose(found, np.array([4, -2, -2, 3, -3, 0]) / 6, atol=1e-7)

    def test_unrolled_bisection(self):
        project = lambda x, _: bisect("python", x)
        product = jax.jit(lambda x, u: projection_derivatives(project, x, [])[0](u))
        np.testing.assert_allclose(product(TARGET, np.eye(3)[0]), np.eye(3)[0] - 1 / 3, atol=2e-4)

    @staticmethod
    @jax.jit
    def by_target_and_total(target, total):
        def answer(target, total):
            return nearest(lambda x: bisect("while", x, total, 1e-10 * total), target)

        return jax.jacrev(answer, (0, 1))(target, total)

    @hypothesis.given(st.integers(0, 1000), st.sampled_from([1e-6, 1.0, 1e6]))
    def test_a_loose_search_on_any_face_in_any_units(self, seed, total):
        target = total * np.random.default_rng(seed).normal(size=6) / 2
        found = self.by_target_and_total(target, total)
        for a, b in zip(found, simplex_derivatives(target, total), strict=True):
            np.testing.assert_allclose(a, b, atol=1e-6)

    def test_a_callback_onto_a_ball_beside_a_large_free_player(self, dense, monkeypatch):
        monkeypatch.setattr(projection_derivative, "_MOST_MEASURED", 10)
        ball = lambda x: on_host(lambda x: x / max(1, np.linalg.norm(x)), x)

        def answer(a):
            field = lambda p: (p[0] - a, p[1] - 1)
            start = jnp.zeros(2), jnp.zeros(11)
            return megjax.solve(field, start, H, projection=(ball, None)).params[0]

        found = jax.jit(jax.jacrev(answer))(np.array([3.0, 4.0]))
        np.testing.assert_allclose(found, np.array([[16, -12], [-12, 9]]) / 125, atol=1e-6)

    def test_too_large_to_check_is_a_warning(self, dense):
        first = lambda a: nearest(functools.partial(bisect, "fori"), a * jnp.ones(1001))[0]
        with pytest.warns(UserWarning, match="derivative of `projection` may be wrong"):
            jax.eval_shape(jax.grad(first), 1.0)

    @pytest.mark.filterwarnings("error")
    def test_a_large_loop_without_a_search_is_transposed_by_symmetry(self, dense, monkeypatch):
        monkeypatch.setattr(projection_derivative, "_MOST_MEASURED", 10)

        def clip(x):
            step = lambda c: (c[0] + 1, jnp.clip(c[1], 0, 1))
            return jax.lax.while_loop(lambda c: c[0] < 2, step, (0, x))[1]

        target = np.linspace(-1.001, 2, 11)
        gradient = jax.jit(jax.grad(lambda a: nearest(clip, a).sum()))(target)
        np.testing.assert_allclose(gradient, (target > 0) & (target < 1), atol=1e-9)

    def test_second_derivatives_are_exact_if_jax_is_right_and_else_nan(self, dense):
        def projection(x, wrong):
            def shrink(_, y):
                length = jnp.linalg.norm(y)
                length = jnp.where(wrong, jnp.round(length * 2**48) / 2**48, length)
                return jnp.where(length > 1 + 1e-12, y / length, y)

            return jax.lax.fori_loop(0, 20, shrink, x)

        # The answer is (t, 4) / √(t² + 16).
        first = lambda t, wrong: nearest(lambda x: projection(x, wrong), jnp.array([t, 4.0]))[0]
        both = jax.jit(lambda w: jax.jvp(lambda t: jax.jacfwd(first)(t, w), (3.0,), (1.0,)))
        np.testing.assert_allclose(both(False), (16 / 125, -144 / 3125), rtol=1e-6)
        np.testing.assert_allclose(both(True), (16 / 125, np.nan), rtol=1e-6)


CUBES = {
    "plain pullback": with_pullback(lambda w: w**3, lambda w, g: 3 * w**2 * g),
    "callbacks": with_pullback(
        lambda w: on_host(lambda w: w**3, w), lambda w, g: on_host(lambda w, g: 3 * w**2 * g, w, g)
    ),
}
CUBED = np.array([8.0, 27.0])


def cube_root(cube, a, **options):
    method = megjax.Hyperparams(0.02, 0.0, 0.0)
    return megjax.solve(lambda w: cube(w) - a, 2.5 * jnp.ones(2), method, **options).params


def looped_cube(w):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * w), (0, w))[1]


class TestCustomRules:
    @pytest.mark.parametrize("name", CUBES)
    def test_jacrev_of_a_field(self, name):
        found = jax.jit(jax.jacrev(functools.partial(cube_root, CUBES[name])))(CUBED)
        np.testing.assert_allclose(found, np.diag([1 / 12, 1 / 27]), atol=1e-8)

    @pytest.mark.parametrize("name", CUBES)
    @pytest.mark.parametrize("order", ["vmap(grad)", "grad(vmap)"])
    def test_a_batch_with_a_rule_on_the_data_and_in_the_projection(self, name, order, dense):
        cube = CUBES[name]
        cap = with_pullback(lambda x: jnp.minimum(x, 2.5), lambda x, g: jnp.clip(g * (x < 2.5), -9))
        total = lambda b: cube_root(cube, cube(b) + 7, projection=cap).sum()
        if order == "vmap(grad)":
            gradient = jax.vmap(jax.grad(total))
        else:
            gradient = jax.grad(lambda b: jax.vmap(total)(b).sum())
        found = jax.jit(gradient)(np.array([[1.0, 3.0], [3.0, 1.0]]))
        np.testing.assert_allclose(found, np.eye(2) / 4, atol=1e-7)

    @pytest.mark.parametrize("cube", [CUBES["plain pullback"], looped_cube])
    def test_forward_mode(self, cube, dense):
        found = jax.jit(jax.jacfwd(functools.partial(cube_root, cube)))(CUBED)
        np.testing.assert_allclose(found, np.diag([1 / 12, 1 / 27]), atol=1e-8)

    @pytest.mark.parametrize(
        ("cube", "transform", "advice"),
        [
            (
                lambda w: on_host(lambda w: w**3, w),
                jax.jacrev,
                "`field`.*pure_callback.*custom_vjp",
            ),
            (looped_cube, jax.jacrev, "`field` in reverse mode.*jacfwd"),
            (CUBES["callbacks"], jax.jacfwd, "`field` in forward mode.*jax.grad"),
            (
                CUBES["callbacks"],
                lambda f: jax.jacrev(jax.jacrev(f)),
                "no second derivative.*`field`",
            ),
        ],
    )
    def test_a_missing_derivative_names_the_field_and_the_mend(
        self, cube, transform, advice, dense
    ):
        with pytest.raises(TypeError, match=advice):
            jax.jit(transform(functools.partial(cube_root, cube))).lower(CUBED)


@pytest.mark.parametrize("box", [lambda x: jnp.clip(x, 0, 1), megjax.sets.Box(0, 1)])
def test_exactly_on_a_bound_the_derivative_is_that_of_one_side(box, dense):
    """An entry that is pushed inward, however weakly, is free. The others are held."""
    corner = np.array([0.0, 1.0] * 3)

    def answer(push):
        return megjax.solve(lambda w: w - corner - push, corner, H, projection=box).params

    found = jax.jit(jax.jacrev(answer))(np.array([1e-30, -1e-30, 0, 0, -1e-30, 1e-30]))
    np.testing.assert_allclose(found, np.diag([1.0, 1, 0, 0, 0, 0]), atol=1e-12)


def test_complex_params_in_both_modes(dense):
    answer = lambda a: megjax.solve(lambda z: (1 + 0.5j) * z - a, 0j, H).params
    size = lambda a: abs(answer(a)) ** 2 + answer(a).imag
    exact = lambda a: abs(a / (1 + 0.5j)) ** 2 + (a / (1 + 0.5j)).imag
    both = lambda f: jax.jit(lambda a: (jax.grad(f)(a), jax.jvp(f, (a,), (1j,))[1]))(1 + 2j)
    np.testing.assert_allclose(both(size), both(exact), rtol=1e-6)
