"""Learn to balance a pole on a cart, from nothing but the number of steps before it falls.

The cart is pushed fully left or right, and the return is a count, so `jax.grad` gives zeros.
"""

import jax
import jax.numpy as jnp
import optax

import jaxsimplex as jsx

STEPS, EPISODES, SECONDS = 500, 4, 0.02
CART_MASS, POLE_MASS, HALF_LENGTH, GRAVITY = 1.0, 0.1, 0.5, 9.8


def rates(state, force):
    """The rates of change of the cart's place and speed, and of the pole's angle and turning."""
    _, speed, angle, turning = state
    sin, cos, mass = jnp.sin(angle), jnp.cos(angle), CART_MASS + POLE_MASS
    push = (force + POLE_MASS * HALF_LENGTH * turning**2 * sin) / mass
    tilt = (GRAVITY * sin - cos * push) / (HALF_LENGTH * (4 / 3 - POLE_MASS * cos**2 / mass))
    return jnp.stack([speed, push - POLE_MASS * HALF_LENGTH * tilt * cos / mass, turning, tilt])


def steps_upright(policy, start):
    def advance(carry, _):
        state, upright = carry
        force = jnp.where(jnp.tanh(state @ policy["hidden"]) @ policy["output"] > 0, 10, -10)
        upright &= (abs(state[0]) < 2.4) & (abs(state[2]) < 0.21)
        return (state + upright * SECONDS * rates(state, force), upright), upright

    return jax.lax.scan(advance, (start, jnp.array(True)), length=STEPS)[1].sum()


def loss(policy, key):
    """Every point of an update gets the same new key, and so the same episodes."""
    starts = jax.random.uniform(key, (EPISODES, 4), minval=-0.05, maxval=0.05)
    return -jax.vmap(steps_upright, (None, 0))(policy, starts).mean()


def main(updates=200):
    first, second, own, trial = jax.random.split(jax.random.key(0), 4)
    policy = {"hidden": jax.random.normal(first, (4, 8)), "output": jax.random.normal(second, (8,))}
    optimizer = jsx.optim.zeroth_order(optax.adam(0.05), key=own)

    @jax.jit
    def step(policy, state):
        changes, state = optimizer.update(None, state, policy, value_fn=loss)
        return optax.apply_updates(policy, changes), state

    before, state = -float(loss(policy, trial)), optimizer.init(policy)
    for _ in range(updates):
        policy, state = step(policy, state)
    after = -float(loss(policy, trial))
    print(
        f"steps upright, of {STEPS}: {before:.0f}, and {after:.0f} after {state.evaluations} calls"
    )
    return before, after


if __name__ == "__main__":
    main()
