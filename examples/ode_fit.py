"""Fit a predator-prey model that SciPy integrates, with `optax.lbfgs` and with `least_squares`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import jaxsimplex as jsx

RATES = np.array([1.1, 0.4, 0.1, 0.4])
START = np.log([0.8, 0.3, 0.15, 0.6])
TIMES = np.linspace(0, 6, 25)


def populations(log_rates):
    birth, predation, growth, death = np.exp(log_rates)

    def change(_, state):
        prey, predators = np.exp(state)
        return [birth - predation * predators, growth * prey - death]

    run = solve_ivp(change, (0, TIMES[-1]), np.log([10, 5]), "DOP853", TIMES, rtol=1e-9, atol=1e-9)
    return run.y.ravel()


def with_scipy(observed):
    residuals = jsx.objective(lambda log_rates: populations(log_rates) - observed)
    found = least_squares(residuals.fun, START, jac=residuals.jac)
    return np.exp(found.x), residuals.evaluations


def with_optax(observed, steps):
    box = jsx.blackbox(lambda log_rates: np.mean((populations(log_rates) - observed) ** 2))
    tracker = jsx.tracker(box)
    # optax's default line search would differentiate the loss, and this one only evaluates it.
    optimizer = optax.lbfgs(
        linesearch=optax.scale_by_backtracking_linesearch(20, increase_factor=4)
    )

    def step(carry, _):
        params, inner, state = carry
        found, state = tracker.update(state, params)
        updates, inner = optimizer.update(
            found.gradient, inner, params, value=found.value, grad=found.gradient, value_fn=box
        )
        return (optax.apply_updates(params, updates), inner, state), None

    params = jnp.asarray(START)
    start = params, optimizer.init(params), tracker.init(params)
    (params, _, state), _ = jax.lax.scan(step, start, length=steps)
    return np.exp(params), state.evaluations


def main(steps=40):
    observed = populations(np.log(RATES))
    fits = {"least_squares": with_scipy(observed), "optax.lbfgs": with_optax(observed, steps)}
    print(f"{'true rates':14}{RATES}")
    for name, (rates, calls) in fits.items():
        print(f"{name:14}{rates.round(4)}, with {calls} calls for values and derivatives")
    return [rates for rates, _ in fits.values()]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
