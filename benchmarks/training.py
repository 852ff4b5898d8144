"""The default `train` against jitted JAX with L-BFGS: both warm, on one thread, in one run.

The peer has the same start, loss and stopping rule. It runs twice, with SciPy's L-BFGS-B and with
Optax's L-BFGS in one compiled loop, and the quicker of the two counts.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", JAX_ENABLE_X64="1")
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"

import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import minimize

from qw_bluesky import train
from qw_bluesky.walk.table import start_deg

GOAL = 0.9999
STATUS = "/proc/self/status"


def peers(steps):
    """Two functions from a target to the fidelity that they reach."""
    inside = np.tri(steps, steps + 1, dtype=bool)
    start = np.radians(2 * start_deg(steps))

    def step(light, coins):
        h, v = light
        cos, sin = jnp.cos(coins), jnp.sin(coins)
        return (jnp.roll(cos * h + sin * v, 1, axis=1), sin * h - cos * v), None

    def loss(coins, target):
        rows = jnp.zeros(inside.shape).at[np.nonzero(inside)].set(coins)
        dark = jnp.zeros((2, steps + 1))  # real and imaginary parts of R light
        light = dark.at[0, 0].set(0.5**0.5), dark.at[1, 0].set(-(0.5**0.5))
        (h, v), _ = jax.lax.scan(step, light, rows)
        p = (h**2 + v**2).sum(axis=0)
        distance = ((jnp.sqrt(p + 1e-12) - jnp.sqrt(target + 1e-12)) ** 2).sum()
        return distance, (p * target).sum() / (jnp.maximum(p, target) ** 2).sum()

    both = jax.jit(jax.value_and_grad(loss, has_aux=True))

    def with_scipy(target):
        reached = 0.0

        def objective(coins):
            nonlocal reached
            (value, reached), slope = both(coins, target)
            return float(value), np.asarray(slope)

        def stop(_):
            if reached >= GOAL:
                raise StopIteration

        options = {"maxiter": 5000, "ftol": 0, "gtol": 0}
        minimize(objective, start, jac=True, method="L-BFGS-B", callback=stop, options=options)
        return float(reached)

    @jax.jit
    def with_optax(target):
        def value(coins):
            return loss(coins, target)[0]

        def advance(carry):
            coins, state, _, count = carry
            now, slope = optax.value_and_grad_from_state(value)(coins, state=state)
            move, state = solver.update(slope, state, coins, value=now, grad=slope, value_fn=value)
            return coins + move, state, loss(coins + move, target)[1], count + 1

        solver = optax.lbfgs()
        carry = (start, solver.init(start), 0.0, 0)
        return jax.lax.while_loop(lambda c: (c[2] < GOAL) & (c[3] < 5000), advance, carry)[2]

    return with_scipy, lambda target: float(with_optax(target))


def best_s(solve, target, repeats):
    times = []
    for _ in range(1 + repeats):  # the first warms up
        began = time.perf_counter()
        assert solve(target) >= GOAL
        times.append(time.perf_counter() - began)
    return min(times[1:])


def peak_mb(steps):
    code = f"import qw_bluesky as q; q.train('gaussian', {steps}); print(open({STATUS!r}).read())"
    status = subprocess.check_output([sys.executable, "-c", code], text=True)
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print("| Steps | Target | `train` | JAX, SciPy | JAX, Optax | Ratio |\n" + "|---" * 6 + "|")
    for steps in (15, 63, 255):
        solvers = [lambda target: train(target).fidelity, *peers(steps)]
        random = np.random.default_rng(steps).dirichlet(np.full(steps + 1, 3))
        for name, given in {"uniform": "uniform", "gaussian": "gaussian", "random": random}.items():
            target = train(given, steps, method="direct").target
            ours, *theirs = (best_s(solve, target, 1 + 300 // steps) for solve in solvers)
            cells = [f"{1e3 * seconds:.1f} ms" for seconds in (ours, *theirs)]
            print(f"| {steps} | {name} | {' | '.join(cells)} | {min(theirs) / ours:.1f} |")
    print(f"\nPeak memory of a process that trains 255 steps: {peak_mb(255):.0f} MB")
