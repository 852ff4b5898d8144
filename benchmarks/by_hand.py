"""What a bench by hand costs its operator, who here sets every dial as asked."""

import re
from unittest import mock

import numpy as np
from _twins import header, random_target, row, run

from qw_bluesky.lab.assembly import assemble
from qw_bluesky.lab.profile import Profile, load_profile
from qw_bluesky.plans import calibrate, train_and_measure

BY_HAND = {role: {"driver": "manual"} for role in ("plates", "awp", "stage")}


def asked(plan):
    """The prompts that a plan said to expect, those that it gave, and the plates' dials in them."""
    questions = []
    with mock.patch("builtins.input", lambda question: questions.append(question) or ""):
        run(plan)
    expected = int(re.search(r"Expect about (\d+)", questions[0])[1])
    return expected, len(questions), "".join(questions).count(" deg")


def attempt(seed, calibrating, flaws):
    twin_profile = load_profile("sim", seed=seed, noise_seed=seed, **flaws)
    bench, twin = assemble(Profile.parse(twin_profile.model_dump() | BY_HAND, "By hand"))
    target = random_target(seed)
    if calibrating:
        cost = asked(calibrate(bench=bench))
        asked(train_and_measure(target, bench=bench))
    else:
        cost = asked(train_and_measure(target, refine=2, bench=bench))
    return *cost, twin.true_fidelity(target)


if __name__ == "__main__":
    header("Plan", "Prompts announced", "Prompts", "Most", "Dials turned", "True F", "Worst")
    for name, calibrating, flaws in [
        ("`refine=2`", False, {}),
        ("`calibrate`, and a first shot", True, {"fibre_rotation_deg": 1000}),
    ]:
        found = np.array([attempt(seed, calibrating, flaws) for seed in range(20)])
        announced, prompts, dials, fidelity = np.median(found, axis=0)
        counted = (f"{n:.0f}" for n in (announced, prompts, found[:, 1].max(), dials))
        row(name, *counted, f"{fidelity:.4f}", f"{found[:, 3].min():.4f}")
