"""What the benchmarks of the closed loop share. All of their data is simulated."""

import asyncio
import functools

import numpy as np
from bluesky import RunEngine

from qw_bluesky.lab.assembly import assemble
from qw_bluesky.lab.profile import load_profile
from qw_bluesky.plans import train_and_measure

NO_DRIFT = {"power_drift": 0, "phase_drift_rad": 0}
#: What a scan of `sim` counts for each second at a mode, to turn counts into a count time.
COUNTS_A_SECOND = 1.15e5


def bench_and_twin(seed, profile="sim", **overrides):
    return assemble(load_profile(profile, seed=seed, noise_seed=seed, **overrides))


def random_target(seed, steps=4):
    """Every distribution over the modes is equally likely."""
    return np.random.default_rng([seed, 7]).dirichlet(np.ones(steps + 1))


@functools.cache
def _engine():
    return RunEngine(call_returns_result=True)


def run(plan, on_event=None):
    """The plan's result, and the coincidences that it counted in all."""
    counted = []

    def listen(_, event):
        counted.append(event["data"].get("counter_coincidences", 0))
        if on_event:
            on_event(event["data"])

    return _engine()(plan, {"event": listen}).plan_result, sum(counted)


def header(*names):
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def cost(counts, bench_s):
    return f"{float(f'{counts / 1e6:.3g}'):g} million", f"{bench_s:,.0f} s"


def run_directly(plan, on_reading=lambda reading: None):
    """The result of a plan on a twin's virtual clock, with no RunEngine to check and store it."""
    reply = None
    while True:
        try:
            command, device, args, *_ = plan.send(reply)
        except StopIteration as finished:
            return finished.value
        reply = getattr(device, command)(*args) if command in ("set", "trigger", "read") else None
        if command == "read":
            on_reading(reply)
        if command == "wait_for":
            asyncio.run(args[0][0]())


def refined(seed, target, flaws, **options):
    """A `train_and_measure`'s result, with its true F and the coincidences that it counted."""
    (bench, twin), readings = bench_and_twin(seed, **flaws), []
    result = run_directly(train_and_measure(target, bench=bench, **options), readings.append)
    counts = sum(each.get("counter_coincidences", {"value": 0})["value"] for each in readings)
    return result | {"truth": twin.true_fidelity(target), "counted": counts}
