"""Saved solutions: .npz archives with no pickle. docs/learned-policies.md lists the entries."""

import io
import json
import os
import zipfile
import zlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import as_arrays, as_box
from .._errors import InputError
from .._files import atomic_writer
from .._results import RESULTS
from ..control._model import gives, possible_jumps
from ..control._problem import AbstractPeriodicProblem, AbstractProblem
from ..control._solution import Solution, as_pointwise, make_solution
from ..control._time import changes_with_time, frozen_at
from ..simulation._dynamics import Dynamics, Held, clip
from ._functions import Frame, LearnedPolicy, LearnedValue
from ._greedy import greedy
from ._network import Packed, ShallowNetwork, TerminalNetwork, TimedNetwork, pack

_FORMAT = "jaxprice learned solution"
_VERSION = 2
_RESULTS = (
    "successful",
    "invalid_parameter",
    "unbounded",
    "not_converged",
    "nonfinite",
    "state_leaves_region",
    "diverged",
    "limit_binds",
)
_FRAME = ("centre", "width", "pace", "terminal")
_NUMBERS = {"value": ("scale", "flow", "levels"), "policy": ("centre", "width")}
_NETWORKS = {"default": ShallowNetwork, "timed": TimedNetwork, "terminal": TerminalNetwork}
_PROBES = 4


def save_solution(path: str | os.PathLike[str], solution: Solution) -> None:
    """Write a solution of `NeuralHJB` or `PolicyGradient` to a file, with its training history.

    The file is a NumPy `.npz` archive with a format version. It holds numbers and no code.
    """
    learned = isinstance(solution, Solution) and "history" in solution.stats
    if learned and np.ndim(solution.residual):
        raise InputError(
            "This is a batch of solutions made under `vmap`. Save one at a time: "
            "`jax.tree.map(lambda leaf: leaf[i], solutions)`."
        )
    value = as_pointwise(solution.value) if learned else None
    if not isinstance(value, LearnedValue):
        raise InputError(
            "Only a solution of `NeuralHJB` or `PolicyGradient` can be saved, as in "
            "`save_solution(path, solution)`. Other solvers are quick to run again."
        )
    functions: dict[str, Any] = {"value": value}
    if isinstance(policy := as_pointwise(solution.policy), LearnedPolicy):
        functions["policy"] = policy
    codes = (name for name in _RESULTS if solution.result == getattr(RESULTS, name))
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "result": next(codes, "invalid_parameter"),
        "horizon": None if value.frame.horizon is None else float(value.frame.horizon),
        "networks": {name: _kind(function) for name, function in functions.items()},
        "fade": value.frame.fade,
        "sign": value.sign,
    }
    stats = dict(solution.stats)
    arrays = {"header": np.array(json.dumps(header)), "residual": solution.residual}
    arrays |= {f"history/{name}": column for name, column in stats.pop("history").items()}
    arrays |= {f"stats/{name}": entry for name, entry in stats.items()}
    for name, function in functions.items():
        arrays |= {f"{name}/{field}": getattr(function, field) for field in _NUMBERS[name]}
        arrays |= {f"{name}/frame/{field}": getattr(function.frame, field) for field in _FRAME}
        weights = [*function.network.floats, *function.network.integers]
        arrays |= {f"{name}/network/{index}": leaf for index, leaf in enumerate(weights)}
    points = _probe_points(value)
    arrays |= {"probe/states": points[0], "probe/controls": points[1]}
    arrays |= {f"probe/{name}": seen for name, seen in _probe(functions, *points).items()}
    with atomic_writer(path) as stream:
        np.savez(
            stream,
            allow_pickle=False,
            **{k: np.asarray(v) for k, v in arrays.items() if v is not None},
        )


def _kind(function: LearnedValue | LearnedPolicy) -> str:
    design = type(function.network.open())
    return next((kind for kind, known in _NETWORKS.items() if design is known), "user")


def load_solution(
    path: str | os.PathLike[str],
    problem: AbstractProblem,
    *,
    network: Any = None,
    critic: Any = None,
) -> Solution:
    """Read what `save_solution` wrote.

    The file holds no code, so pass the problem again. It is an error if the problem, or a network
    of your own, does not behave as it did in training.

    Args:
        path: The file.
        problem: The problem that was solved.
        network: If you trained your own `network`, one of the same design, with any weights.
        critic: Likewise for your own `critic`.
    """
    if not isinstance(problem, AbstractProblem):
        raise InputError(f"`problem` must be the problem solved, not {type(problem).__name__}.")
    header, arrays = _read(path)
    try:
        return _rebuild(header, arrays, as_arrays(problem), network, critic)
    except InputError as error:
        raise InputError(f"Cannot load {path}: {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Train and save it again.") from error


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with open(path, "rb") as stream:
            content = io.BytesIO(stream.read())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    try:
        arrays = dict(np.lib.npyio.NpzFile(content, allow_pickle=False))
        header = json.loads(str(arrays.pop("header")))
        ours, version = header["format"] == _FORMAT, header["version"]
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
        RuntimeError,
    ):
        ours, version, header, arrays = False, None, {}, {}
    if not ours:
        raise InputError(f"{path} is damaged, or was not written by `save_solution`.")
    if version not in range(1, _VERSION + 1):
        raise InputError(
            f"{path} has format version {version!r}, and this jaxprice reads up to version "
            f"{_VERSION}. Upgrade jaxprice."
        )
    return header, arrays


def _rebuild(
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
    problem: AbstractProblem,
    network: Any,
    critic: Any,
) -> Solution:
    def under(prefix: str) -> dict[str, Array]:
        entries = {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
        return jax.device_put(entries)

    probes, kinds = under("probe/"), header["networks"]
    points = probes["states"], probes["controls"]
    other_problem = InputError("it was trained on another problem. Pass the same one, or retrain.")
    if [point.shape[1:] for point in points] != [problem.state_shape, problem.control_shape]:
        raise other_problem
    horizon = header["horizon"]
    last = None if horizon is None else jnp.asarray(horizon, points[0].dtype)
    arguments = {"policy": "network", "value": "critic" if "policy" in kinds else "network"}
    functions: dict[str, Any] = {}
    for name, kind in kinds.items():
        template = network if arguments[name] == "network" else critic
        weights = _network(under(f"{name}/network/"), kind, template, arguments[name])
        entries = under(f"{name}/")
        if header["version"] == 1:
            entries["levels"] = jnp.zeros(0, points[0].dtype)
        scaling = {field: entries[f"frame/{field}"] for field in _FRAME[:3]}
        fade = header["fade"] if header["version"] > 1 else 0
        frame = Frame(**scaling, horizon=last, terminal=entries.get("frame/terminal"), fade=fade)
        numbers: dict[str, Any] = {field: entries[field] for field in _NUMBERS[name]}
        build = LearnedValue if name == "value" else LearnedPolicy
        functions[name] = build(weights, frame, **numbers, problem=pack(problem))
    value = functions["value"] = functions["value"].replace(sign=header.get("sign", 0))
    seen = _probe(functions, *points)
    facts = [name for name in seen if name not in functions]
    if not all(name in probes and _agree(seen[name], probes[name]) for name in facts):
        raise other_problem
    for name in functions:
        if not _agree(seen[name], probes[name]):
            raise InputError(
                f"`{arguments[name]}` does not give the outputs saved. Pass one of the design that "
                "was trained, with the same activation."
            )
    return make_solution(
        functions.get("policy", greedy(value)),
        value,
        state_shape=problem.state_shape,
        horizon=last,
        residual=jnp.asarray(arrays["residual"]),
        result=getattr(RESULTS, header["result"]),
        stats=under("stats/") | {"history": under("history/")},
    )


def _network(entries: dict[str, Array], kind: str, template: Any, argument: str) -> Packed:
    weights = [entries[str(index)] for index in range(len(entries))]
    if kind in _NETWORKS:
        return pack(_NETWORKS[kind](*weights))
    if template is None:
        raise InputError(
            f"it holds weights for your own network. Pass one like it as `{argument}`."
        )
    packed = pack(as_arrays(template))
    shapes = [
        [leaf.shape for leaf in leaves] for leaves in (weights, packed.floats + packed.integers)
    ]
    if shapes[0] != shapes[1]:
        raise InputError(f"`{argument}` needs weights of the shapes {shapes[0]}, not {shapes[1]}.")
    count = len(packed.floats)
    return Packed(weights[:count], weights[count:], packed.structure, packed.slots)


@eqx.filter_jit
def _probe_points(value: LearnedValue) -> tuple[Array, Array]:
    """A few typical states, with controls on both sides of each."""
    problem, frame = value.problem.open(), value.frame
    spread = lambda shape: np.random.default_rng(0).uniform(size=(_PROBES, *shape))
    states = frame.centre + frame.width * (2 * spread(frame.centre.shape) - 1)
    states = clip(states.reshape(_PROBES, *problem.state_shape), problem.state_limits())
    low, high = jax.vmap(lambda state: problem.control_window(state))(states)
    shares = (spread(problem.control_shape).T + np.arange(_PROBES)).T ** 2 / _PROBES**2
    return states.astype(frame.centre.dtype), (low + (high - low) * shares).astype(frame.pace.dtype)


@eqx.filter_jit
def _probe(functions: dict[str, Any], states: Array, controls: Array) -> dict[str, Array]:
    """What the problem and the networks give at a few points. It outlasts any renamed field."""
    problem, times = functions["value"].problem.open(), jnp.zeros(_PROBES, states.dtype)
    if changes_with_time(problem):
        times = functions["value"].frame.horizon * jnp.linspace(0, 0.87, _PROBES, dtype=times.dtype)
        times = jnp.floor(times) if isinstance(problem, AbstractPeriodicProblem) else times

    def at(state: Array, control: Array, time: Array) -> dict[str, Array]:
        dynamics, now = Dynamics(problem, Held(control)), frozen_at(problem, time)
        seen = {"value": functions["value"](state, time)}
        if "policy" in functions:
            seen["policy"] = clip(functions["policy"].wanted(state, time), problem.control_bounds)
        seen |= {
            "reward": dynamics.reward(state, time),
            "terminal_reward": jnp.asarray(problem.terminal_reward(state), state.dtype),
            "discount_rate": jnp.asarray(problem.discount_rate),
            "control_bounds": jnp.stack(as_box(problem.control_bounds)),
        }
        if isinstance(problem, AbstractPeriodicProblem):
            shocks = jnp.zeros_like(state), jnp.ones_like(state)
            if gives(problem, "shocks"):
                shocks, seen["chances"] = map(jnp.asarray, problem.shocks())  # pyright: ignore
            moves = [now.transition(state, control, shock) for shock in shocks]
            return seen | {"transition": jnp.stack(moves)}
        if gives(problem, "jumps"):
            jumps = possible_jumps(now, state, control)
            seen |= {"rates": jumps.rates, "targets": jumps.states, "payments": jumps.rewards}
        return seen | {
            "drift": dynamics.drift(state, time),
            "variance": dynamics.variances(state, time),
        }

    return jax.vmap(at)(states, controls, times)


def _agree(first: Array, second: Array) -> bool:
    """Whether two results are equal but for rounding, which may be that of float32."""
    now, then = np.asarray(first), np.asarray(second)
    slack = 1e-5 * np.abs(then[np.isfinite(then)]).max(initial=0)
    close = lambda: np.allclose(now, then, rtol=1e-4, atol=slack, equal_nan=True)
    return now.shape == then.shape and close()
