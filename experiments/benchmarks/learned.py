"""Value lost against training time: policy gradient, neural HJB and Stable-Baselines3's PPO.

All learn the linear market, and `grade` judges each. Grading is never timed.
"""

import math
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _harness import Row, main, speedup

import jaxprice as jp

# Importing the harness puts the experiments on the path.
from _common import save  # isort: skip
from learned_policies import build  # isort: skip

GOAL = 0.005
PPO_SECONDS = 40
MARKET = build("linear")


def share_lost(policy):
    return float(jp.grade(MARKET, policy, key=jax.random.key(0), paths=64).share_lost)


def timed(function):
    """The result, and its wall and CPU seconds."""
    wall, processor = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - wall, time.process_time() - processor


def learning_curve(solver, budgets, **options):
    """(seconds, share lost) for a whole `solve` at each budget, and the time to compile."""
    train = lambda steps: jp.solve(
        MARKET, solver(key=jax.random.key(0), steps=steps, **options), throw=False
    )
    first = timed(lambda: train(budgets[0]))[1]
    runs = [timed(lambda steps=steps: train(steps)) for steps in budgets]
    return [(wall, share_lost(found)) for found, wall, _ in runs], first - runs[0][1]


class Actor(eqx.Module):
    """PPO's mean action, with its weights copied to JAX."""

    layers: list
    mean: np.ndarray
    deviation: np.ndarray
    top: float

    def __call__(self, state):
        hidden = jnp.clip((state - self.mean) / self.deviation, -10, 10)
        for weight, bias in self.layers[:-1]:
            hidden = jnp.tanh(weight @ hidden + bias)
        weight, bias = self.layers[-1]
        return self.top * (jnp.clip(weight @ hidden + bias, -1, 1)[0] + 1) / 2


def ppo_curve():
    """PPO as its authors advise: scaled actions, running normalisation, several environments.

    It gets two advantages: a narrow range of prices, and a `gamma` cut to the market's memory.
    """
    import torch
    from gymnasium.wrappers import RescaleAction
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    torch.set_num_threads(1)
    top, one = 2.0, np.ones(1, np.float32)
    make = lambda: RescaleAction(
        jp.gymnasium_environment(MARKET, dt=0.25, start=0.65, action_bounds=(0, top)), -one, one
    )
    environments = VecNormalize(DummyVecEnv([make] * 8), gamma=0.98)
    settings = {"n_steps": 256, "batch_size": 256, "gamma": 0.98, "gae_lambda": 0.9}
    settings |= {"learning_rate": 1e-3, "policy_kwargs": {"log_std_init": -1.5}}
    model = PPO("MlpPolicy", environments, **settings, seed=0, device="cpu")
    environments.reset()
    environments.step(np.zeros((8, 1), np.float32))

    curve, spent = [], 0.0
    while spent < PPO_SECONDS and sum(lost <= GOAL / 5 for _, lost in curve) < 2:
        spent += timed(lambda: model.learn(2048, reset_num_timesteps=not curve) and None)[1]
        layers = [*model.policy.mlp_extractor.policy_net[::2], model.policy.action_net]
        weights = [[np.array(p.detach(), float) for p in layer.parameters()] for layer in layers]
        seen = environments.obs_rms
        actor = Actor(weights, seen.mean.copy(), np.sqrt(seen.var + environments.epsilon), top)
        curve.append((spent, share_lost(actor)))
    return curve


def first_within_goal(curve):
    return next((seconds for seconds, lost in curve if lost <= GOAL), math.inf)


def draw(curves, folder):
    figure, ax = plt.subplots(figsize=(6.4, 4))
    for name, curve in curves.items():
        seconds, lost = np.array(curve).T
        ax.loglog(seconds, np.maximum(lost, 1e-7), marker=".", label=name)
    ax.axhline(GOAL, color="0.5", linestyle=":", label="99.5% of the best value")
    ax.set(xlabel="training time, compilation apart (s)", ylabel="share of the best value lost")
    ax.legend(frameon=False)
    save(figure, folder, "learning-curves")


def run(options):
    budgets = [16, 64] if options.quick else [16, 32, 64, 128, 256, 512, 1024]
    pathwise, compiling = learning_curve(jp.PolicyGradient, budgets, polish=False)
    curves, ours = {"PolicyGradient, pathwise": pathwise}, first_within_goal(pathwise)
    yield Row(
        "Pathwise policy gradient to 99.5%", f"{ours:.3g} s, after {compiling:.1f} s to compile"
    )
    if not options.quick:
        score = {"estimator": "score", "polish": False}
        curves["PolicyGradient, score"] = learning_curve(jp.PolicyGradient, budgets, **score)[0]
        curves["NeuralHJB"] = learning_curve(jp.NeuralHJB, budgets[1:], polish=False)[0]
        curves["PPO"] = ppo_curve()
        theirs = first_within_goal(curves["PPO"])
        name = "Time to 99.5% of the best value, against PPO"
        if math.isinf(theirs):
            theirs = curves["PPO"][-1][0]
            name += f" (which never got there, and was stopped at {theirs:.0f} s)"
        yield speedup(name, ours, theirs, 20)
        yield Row("The same, counting compilation", f"{theirs / (ours + compiling):.1f}x")
        for problem, label, limit in (("linear", "1 product", 60), ("50", "50 products", 300)):
            for solver in (jp.NeuralHJB, jp.PolicyGradient):
                jax.clear_caches()
                market, method = build(problem), solver(key=jax.random.key(0))
                _, wall, processor = timed(lambda: jp.solve(market, method))  # noqa: B023
                measured = f"{wall:.1f} s ({processor:.1f} CPU s)"
                name = f"{solver.__name__}, {label}, default settings, with compilation"
                yield Row(name, measured, f"under {limit} s", wall < limit)
    draw(curves, options.output)


if __name__ == "__main__":
    main(run, __doc__)
