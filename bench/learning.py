"""What `zeroth_order` learns at its defaults, beside other tools, at equal numbers of calls."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure

from testbed.training import CALLS, MARKS, POPULATION, TASKS, Method, Task, failing, gains, ours

from .timing import machine

# The steps that are tried for the tuned methods.
STEPS = (1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0)
DRAWN = ("default", "best fixed step", "tuned SPSA", "OpenES", "PGPE", "optax.perturbations")


def _with_adam(task: Task, own: Any, gradient: Callable[..., Any]) -> Method:
    adam = optax.adam(task.learning_rate)

    def update(params: Any, state: Any, key: Any) -> Any:
        inner, count = state
        found = gradient(lambda x: task.loss(x, key), params, jax.random.fold_in(own, count))
        updates, inner = adam.update(found, inner)
        return optax.apply_updates(params, updates), (inner, count + 1), POPULATION * (count + 1)

    return Method(lambda params: (adam.init(params), jnp.int32(0)), update)


def spsa(task: Task, own: Any, step: Any) -> Method:
    """Spall's estimate, averaged over several directions."""

    def gradient(loss: Callable[[Any], Any], params: Any, key: Any) -> Any:
        x, unravel = ravel_pytree(params)
        signs = jax.random.rademacher(key, (POPULATION // 2, len(x)), x.dtype)
        plus, minus = jax.vmap(jax.vmap(lambda z: loss(unravel(x + step * z))))(
            jnp.stack([signs, -signs])
        )
        return unravel((plus - minus) @ signs / (POPULATION * step))

    return _with_adam(task, own, gradient)


def perturbed(task: Task, own: Any) -> Method:
    def gradient(loss: Callable[[Any], Any], params: Any, key: Any) -> Any:
        smoothed = optax.perturbations.make_perturbed_fun(loss, POPULATION - 1)
        return jax.grad(smoothed, 1)(key, params)

    return _with_adam(task, own, gradient)


def evolved(name: str, task: Task, own: Any) -> Method:
    from evosax import algorithms

    adam = optax.adam(task.learning_rate)
    strategy = getattr(algorithms, name)(POPULATION, task.initial(own), optimizer=adam)
    settings = strategy.default_params

    def update(_: Any, state: Any, key: Any) -> Any:
        ask, tell = jax.random.split(jax.random.fold_in(own, state.generation_counter))
        population, state = strategy.ask(ask, state, settings)
        losses = jax.vmap(task.loss, (0, None))(population, key)
        state = strategy.tell(tell, population, losses, state, settings)[0]
        return strategy.get_mean(state), state, POPULATION * state.generation_counter

    return Method(lambda params: strategy.init(own, params, settings), update)


def curves(task: Task, seeds: range) -> dict[str, np.ndarray]:
    """For each method, the gain of each seed at each mark."""

    def plain(method: Callable[..., Method], seen: Task = task) -> np.ndarray:
        run = jax.jit(functools.partial(gains, task, functools.partial(method, seen)))
        return np.array([run(seed) for seed in seeds])

    def tuned(method: Callable[..., Method]) -> np.ndarray:
        run = jax.jit(lambda seed, h: gains(task, lambda key: method(task, key, step=h), seed))
        tried = [np.array([run(seed, np.float32(h)) for seed in seeds]) for h in STEPS]
        return max(tried, key=lambda found: np.nan_to_num(found[:, -1].mean(), nan=-np.inf))

    return {
        "default": plain(ours),
        "10% failing": plain(ours, failing(task, 0.1)),
        "best fixed step": tuned(ours),
        "tuned SPSA": tuned(spsa),
        "OpenES": plain(functools.partial(evolved, "Open_ES")),
        "PGPE": plain(functools.partial(evolved, "PGPE")),
        "optax.perturbations": plain(perturbed),
    }


def draw(found: dict[str, dict[str, np.ndarray]], path: Path) -> None:
    figure = Figure((10, 5), layout="constrained")
    panels = figure.subplots(2, 4, sharex=True).flat
    for axes, (task, methods) in zip(panels, found.items(), strict=False):
        for name in DRAWN:
            style = {"color": "black", "linewidth": 2.2} if name == "default" else {"linewidth": 1}
            mean = np.r_[0, methods[name].mean(0)]
            axes.plot(np.linspace(0, CALLS, MARKS + 1), mean, label=name, **style)
        axes.set_title(task)
        axes.set_ylim(bottom=0)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(DRAWN))
    figure.supxlabel("calls of the loss")
    figure.supylabel("fall in the loss")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--picture", type=Path, help="where to draw the learning curves")
    options = parser.parse_args()
    print(f"{machine()}\nfall in the loss after {CALLS:,} calls, ± the mean's standard error")
    found = {}
    for name in options.tasks:
        found[name] = curves(TASKS[name], range(100, 100 + options.seeds))
        print(name + " (held out)" * TASKS[name].held_out)
        for method, runs in found[name].items():
            last, default = runs[:, -1], found[name]["default"]
            print(
                f"  {method:20}{last.mean():8.3f} ± {last.std() / len(last) ** 0.5:.3f}"
                f"   default over this {default[:, -1].mean() / last.mean():6.0%},"
                f" and on average along the curve {default.mean() / runs.mean():6.0%}",
                flush=True,
            )
    if options.picture:
        draw(found, options.picture)


if __name__ == "__main__":
    main()
