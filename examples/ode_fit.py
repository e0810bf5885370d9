"""Fit a predator-prey model that SciPy integrates, with the stock `optax.lbfgs`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.integrate import solve_ivp

import jaxsimplex as jsx

RATES = np.array([1.1, 0.4, 0.1, 0.4])
TIMES = np.linspace(0, 6, 25)


def populations(log_rates):
    birth, predation, growth, death = np.exp(log_rates)

    def change(_, state):
        prey, predators = np.exp(state)
        return [birth - predation * predators, growth * prey - death]

    run = solve_ivp(change, (0, TIMES[-1]), np.log([10, 5]), "DOP853", TIMES, rtol=1e-9, atol=1e-9)
    return run.y


def main(steps=40, **options):
    observed = populations(np.log(RATES))
    box = jsx.blackbox(populations, on_error="nan", result_shape=observed.shape)
    model = jsx.differentiable(box, **options)

    def loss(log_rates):  # JAX differentiates this part exactly
        return jnp.mean((model(log_rates) - observed) ** 2)

    optimizer = optax.lbfgs()

    @jax.jit
    def step(params, state):
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state, value

    params = jnp.log(jnp.array([0.8, 0.3, 0.15, 0.6]))
    state = optimizer.init(params)
    for _ in range(steps):
        params, state, value = step(params, state)
        if value < 1e-12:
            break
    print("true rates  ", RATES)
    print("fitted rates", np.exp(params).round(4))
    return np.exp(params)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
