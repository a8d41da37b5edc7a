"""Does the paper's V ever rise outside its proof's reach?"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array, lax

import jaxht
from benchmarks import harness

RUNS, STEPS = 2000, 200


def rises(gain: str, optimum_spread: float, changing: bool) -> int:
    """Count the runs in which V rises: random least squares in [-1, 1]³, certified gains."""
    rng = np.random.default_rng(0)
    betas = rng.uniform(0.01, 1, RUNS)
    gammas = rng.uniform(0.01, 0.99, RUNS) * betas * (2 - betas) / (8 + betas)
    truths = optimum_spread * rng.uniform(-1, 1, (RUNS, 3))
    starts = rng.uniform(-2, 2, (RUNS, 2, 3)).clip(-1, 1)
    if changing:
        designs = rng.normal(size=(RUNS, STEPS, 1, 3)) * 10 ** rng.uniform(
            -1, 2, (RUNS, STEPS, 1, 1)
        )
        optima = truths.clip(
            -1, 1
        )  # the minimiser of the expected loss, the regressors being round
    else:
        designs = np.repeat(3 * rng.normal(size=(RUNS, 1, 4, 3)), STEPS, axis=1)
        pairs = zip(designs[:, 0], truths, strict=True)
        optima = np.array(
            [scipy.optimize.lsq_linear(a, a @ t, (-1, 1), "bvls").x for a, t in pairs]
        )

    def run(
        gamma: Array, beta: Array, truth: Array, start: Array, design: Array, best: Array
    ) -> Array:
        tuner = jaxht.high_order_tuner(gamma, beta, (-1, 1), gain=gain, nu0=start[1])

        def step(carry: tuple, rows: Array) -> tuple[tuple, Array]:
            def loss(x: Array) -> Array:
                return jnp.sum((rows @ (x - truth)) ** 2) / 2

            theta, state = carry
            value = jnp.sum((state.nu - best) ** 2 + (state.nu - theta) ** 2)
            updates, state = tuner.update(jax.grad(loss)(theta), state, theta, value_fn=loss)
            return (optax.apply_updates(theta, updates), state), value

        values = lax.scan(step, (start[0], tuner.init(start[0])), design)[1]
        return jnp.max(jnp.diff(values)) > 1e-10

    return int(jax.jit(jax.vmap(run))(gammas, betas, truths, starts, designs, optima).sum())


if __name__ == "__main__":
    harness.use_float64()
    rows = [
        [loss, place, *(rises(gain, spread, changing) for gain in ("scalar", "coordinate"))]
        for loss, changing in (("fixed", False), ("changing regressors", True))
        for place, spread in (("inside the box", 1), ("mostly outside: bounds active", 3))
    ]
    header = ["Loss", "Unconstrained optimum", "V rose, scalar gain", "V rose, gain per coordinate"]
    harness.report("lyapunov", header, rows)
