"""The arguments that `sweep_loop` and `sweep_training` share, and their checks."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.checks import as_key, check_callable, check_count, check_real_scalar
from megjax._sweep.data import check_data
from megjax._sweep.points import Points, as_static
from megjax._sweep.storage import as_place
from megjax._sweep.workers import check_concrete


class Options(NamedTuple):
    """The shared arguments, as the user gave them or once they are checked."""

    num_steps: Any
    data: Any
    seeds: Any
    key: Any
    by: Any
    maximize: Any
    keep: Any
    subject_to: Any
    static: Any
    record: Any
    halving: Any
    first_cut: Any
    checkpoint: Any
    callback: Any
    progress: Any
    batch_size: Any
    max_bytes: Any
    devices: Any

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        return cls(**{name: arguments[name] for name in cls._fields})


def check_scores(metric: Any, evaluate: Any, argument: str) -> None:
    """Raises unless there is a way to score a run. The functions take `argument`."""
    if metric is None and evaluate is None:
        raise TypeError(
            f"A sweep needs a score. Give `metric({argument})`, which is compiled, or "
            f"`evaluate({argument})`, which is plain Python."
        )
    for name, function in {"metric": metric, "evaluate": evaluate}.items():
        if function is not None:
            check_callable(name, function, f"{name}({argument})")


def _as_seeds(seeds: Any) -> np.ndarray:
    if not isinstance(seeds, Sequence | np.ndarray) or isinstance(seeds, str):
        check_count("seeds", seeds, 1)
        return np.arange(seeds, dtype=np.uint32)
    for seed in seeds:
        check_count("seeds[i]", seed, 0)
    if not len(seeds) or len(set(seeds)) < len(seeds) or max(seeds) > np.iinfo(np.uint32).max:
        raise ValueError(
            f"`seeds` must be a count, or list at least one seed below 2**32 and each once, got "
            f"{seeds}."
        )
    return np.array(seeds, np.uint32)


def _as_free_key(key: Any) -> jax.Array:
    """Returns the key without the mesh that it may have been made under."""
    key = as_key(key, " For more, use `seeds`.")
    check_concrete(key)
    bits = jnp.asarray(np.asarray(jax.random.key_data(key)))
    return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(key))


def _as_limits(subject_to: Any) -> dict[str, float]:
    if subject_to is None:
        return {}
    if not isinstance(subject_to, Mapping) or not all(isinstance(n, str) for n in subject_to):
        raise TypeError(
            "`subject_to` must be a dict from the names of metrics to their limits, such as "
            f"`{{'gap': 0.05}}`, got {subject_to!r:.80}."
        )
    for name, limit in subject_to.items():
        check_real_scalar(f"subject_to[{name!r}]", limit)
        if not math.isfinite(limit):
            raise ValueError(f"`subject_to[{name!r}]` must be finite, got {limit}. Leave it out.")
    return {name: float(limit) for name, limit in subject_to.items()}


def _check_schedule(given: Options) -> None:
    check_count("num_steps", given.num_steps, 1)
    if given.num_steps > np.iinfo(np.int32).max:
        raise ValueError(
            f"`num_steps` must be below 2**31, as optax counts are, got {given.num_steps}."
        )
    check_count("record", given.record, 0)
    if not isinstance(given.keep, str) or given.keep not in ("last", "best"):
        raise ValueError(f"`keep` must be 'last' or 'best', got {given.keep!r}.")
    if given.keep == "best" and not given.record:
        raise ValueError(
            "`keep='best'` chooses among the recorded steps, so it needs, say, `record=20`."
        )
    if given.halving is not None:
        check_count("halving", given.halving, 2)
    if given.first_cut is not None:
        check_count("first_cut", given.first_cut, 1)
        if given.halving is None or given.first_cut >= given.num_steps:
            raise ValueError(
                f"`first_cut` is the step at which `halving` first stops points, so it needs, say, "
                f"`halving=2`, and must be below `num_steps`, {given.num_steps}. Got "
                f"`first_cut={given.first_cut}` and `halving={given.halving}`."
            )


def checked(points: Points, given: Options) -> Options:
    """Returns the options in plain types. The last three are checked with the devices."""
    _check_schedule(given)
    if given.by is not None and not isinstance(given.by, str):
        raise TypeError(f"`by` must be the name of one metric, got {given.by!r}.")
    if not isinstance(given.maximize, bool | np.bool):
        raise TypeError(f"`maximize` must be True or False, got {given.maximize!r}.")
    if given.callback is not None:
        check_callable("callback", given.callback, "callback(rows)")
    if given.data is not None:
        check_data(given.data)
    return given._replace(
        num_steps=int(given.num_steps),
        seeds=_as_seeds(given.seeds),
        key=_as_free_key(given.key),
        maximize=bool(given.maximize),
        subject_to=_as_limits(given.subject_to),
        static=as_static(given.static, points),
        record=int(min(given.record, given.num_steps)),
        halving=given.halving and int(given.halving),
        first_cut=given.first_cut and int(given.first_cut),
        checkpoint=as_place(given.checkpoint),
    )
