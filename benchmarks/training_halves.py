"""Training half-plates against jitted JAX with L-BFGS: both warm, on one thread, in one run.

The peer descends from each of the starts that `train` used, with the same loss and goal, and with
the AWP's three angles free. It runs with SciPy's L-BFGS-B and with Optax's L-BFGS in one compiled
loop, and the quicker of the two counts. Only `train` also ranks its solutions.
"""

from training import GOAL, best_s  # first, since it sets the threads

# isort: split
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import minimize

from qw_bluesky import Layout, train
from qw_bluesky.training import search

MOST_ITERATIONS = 300
STALLED = 1e-4  # a start is given up when an iteration gains less than this share of its loss


def starts_of(target, layout):
    """The starts that `train` tries, as the plates' angles in radians."""
    tried, descend_all = [], search.descend_all

    def noting(respond, starts, *rest):
        tried.extend(np.radians(starts))
        return descend_all(respond, starts, *rest)

    search.descend_all = noting
    train(target, layout=layout)
    search.descend_all = descend_all
    return tried


def peers(steps):
    """Two functions from a target and a start to the fidelity that they reach."""
    mounts = np.zeros((steps, steps + 1), int)  # which angle each site has, after the AWP's three
    for row in range(steps):
        mounts[row] = [3 + max(0, 2 * row - (2 * site < row)) for site in range(steps + 1)]

    def step(light, angles):
        h, v = light
        cos, sin = jnp.cos(2 * angles), jnp.sin(2 * angles)
        return (jnp.roll(cos * h + sin * v, 1, axis=1), sin * h - cos * v), None

    def loss(angles, target):
        light = jnp.array([1, 0j])
        for angle, delay in zip(angles[:3], (1j, -1, 1j), strict=True):
            slow = jnp.array([-jnp.sin(angle), jnp.cos(angle)])
            light += (delay - 1) * slow * (slow @ light)
        parts = jnp.zeros((2, 2, steps + 1)).at[:, :, 0].set(jnp.stack([light.real, light.imag], 1))
        (h, v), _ = jax.lax.scan(step, (parts[0], parts[1]), angles[mounts])
        p = (h**2 + v**2).sum(axis=0)
        distance = ((jnp.sqrt(p + 1e-7) - jnp.sqrt(target + 1e-7)) ** 2).sum()
        return distance, (p * target).sum() / (jnp.maximum(p, target) ** 2).sum()

    both = jax.jit(jax.value_and_grad(loss, has_aux=True))

    def with_scipy(target, start):
        reached, before = 0.0, np.inf

        def objective(angles):
            nonlocal reached
            (value, reached), slope = both(angles, target)
            return float(value), np.asarray(slope)

        def stop(intermediate_result):
            nonlocal before
            if reached >= GOAL or intermediate_result.fun > (1 - STALLED) * before:
                raise StopIteration
            before = intermediate_result.fun

        options = {"maxiter": MOST_ITERATIONS, "ftol": 0, "gtol": 0}
        minimize(objective, start, jac=True, method="L-BFGS-B", callback=stop, options=options)
        return float(reached)

    @jax.jit
    def with_optax(target, start):
        def value(angles):
            return loss(angles, target)[0]

        def advance(carry):
            angles, state, _, count, _ = carry
            now, slope = optax.value_and_grad_from_state(value)(angles, state=state)
            move, state = solver.update(slope, state, angles, value=now, grad=slope, value_fn=value)
            after, reached = loss(angles + move, target)
            return angles + move, state, reached, count + 1, after < (1 - STALLED) * now

        def goes_on(carry):
            return (carry[2] < GOAL) & (carry[3] < MOST_ITERATIONS) & carry[4]

        solver = optax.lbfgs()
        return jax.lax.while_loop(goes_on, advance, (start, solver.init(start), 0.0, 0, True))[2]

    return with_scipy, lambda target, start: float(with_optax(target, start))


def from_each(peer, starts):
    # A peer that gives up short of the goal is timed all the same, which only flatters it.
    return lambda target: max(GOAL, *(peer(target, start) for start in starts))


if __name__ == "__main__":
    print(
        "| Steps | Target | Starts | `train` | JAX, SciPy | JAX, Optax | Ratio |\n"
        + "|---" * 7
        + "|"
    )
    for steps in (8, 15):
        layout, solvers = Layout.halves(steps), peers(steps)
        random = np.random.default_rng(steps).dirichlet(np.full(steps + 1, 3))
        for name, given in {"uniform": "uniform", "gaussian": "gaussian", "random": random}.items():
            target = train(given, steps, method="direct").target
            starts = starts_of(target, layout)
            ours = best_s(lambda t, layout=layout: train(t, layout=layout).fidelity, target, 5)
            theirs = [best_s(from_each(peer, starts), target, 2) for peer in solvers]
            cells = " | ".join(f"{1e3 * seconds:.1f} ms" for seconds in (ours, *theirs))
            print(f"| {steps} | {name} | {len(starts)} | {cells} | {min(theirs) / ours:.1f} |")
