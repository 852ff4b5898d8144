import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qw_bluesky import CoinTable, Layout, simulate
from qw_bluesky.training.compensation import compensated_awp_deg
from qw_bluesky.walk.flaws import Model
from qw_bluesky.walk.polarization import awp_angles_deg, jones_vector

seeds, step_counts = st.integers(0, 2**32), st.integers(1, 5)


def flawed(seed, steps):
    """A model, and a setting of its AWP and its plates."""
    rng, model = np.random.default_rng(seed), Model(Layout.per_site(steps))
    model.vector[:] = rng.normal(0, model.spread("possible"))
    for name in ("dephasing", "input_depolarization", "saturation", "leakage", "crosstalk"):
        model[name][:] = abs(model[name])
    return model, rng.uniform(0, 180, (1, 3)), rng.uniform(0, 90, (1, len(model["zero_deg"])))


def plate(angle_deg, retardance):
    c, s = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    turn = np.array([[c, -s], [s, c]])
    return turn @ np.diag([1, np.exp(1j * retardance)]) @ turn.T


def dense(model, awp_deg, plates_deg):
    """The same bench as full matrices over every position and polarisation."""
    sites = 2 * model.steps + 1
    rho = np.kron(np.diag(np.eye(sites)[model.steps]), model.light(awp_deg)[0])
    shift = sum(
        np.kron(np.roll(np.eye(sites), way, axis=0), np.diag(part))
        for way, part in ((1, [1, 0]), (-1, [0, 1]))
    )
    phases = model["phase_rad"] + 0.5j * model["path_loss"]
    flaws = zip(plates_deg[0] + model["zero_deg"], model["retardance_rad"], phases, strict=True)
    for row in range(model.steps):
        coin = np.eye(2 * sites, dtype=complex)
        for site in range(model.steps - row, model.steps + row + 1, 2):
            angle, error, phase = next(flaws)
            here = slice(2 * site, 2 * site + 2)
            coin[here, here] = np.exp(1j * phase) * plate(angle, np.pi + error)
        rho = coin @ rho @ coin.conj().T
        leaked = shift.T @ np.diag(rho.diagonal()) @ shift
        rho = shift @ rho @ shift.T
        rho = rho + model["dephasing"][0] * (np.diag(rho.diagonal()) - rho)
        rho = rho + model["leakage"][0] * (leaked - rho)
    output, crosstalk = rho.diagonal().real.reshape(-1, 2).sum(axis=1)[::2], model["crosstalk"][0]
    arriving = np.convolve(output, [crosstalk, 1, crosstalk])[1:-1] * np.exp(
        model["log_efficiency"]
    )
    counted = arriving / (1 + model["saturation"][0] * arriving)
    return counted / counted.sum()


@given(seeds, step_counts, st.sampled_from("HVDARL"))
def test_without_flaws_it_is_the_ideal_walk(seed, steps, light):
    plates = flawed(seed, steps)[2]
    found = Model(Layout.per_site(steps)).detect(np.array([awp_angles_deg(light)]), plates)[0]
    np.testing.assert_allclose(found, simulate(CoinTable(plates[0]), light), atol=1e-9)


@given(seeds, step_counts)
def test_with_flaws_it_equals_the_dense_matrices(seed, steps):
    model, *setting = flawed(seed, steps)
    np.testing.assert_allclose(model.detect(*setting)[0], dense(model, *setting), atol=1e-12)


@settings(max_examples=10)
@given(seeds, step_counts)
def test_the_slopes_equal_finite_differences(seed, steps):
    model, *setting = flawed(seed, steps)
    differences = [
        Model(Layout.per_site(steps), model.vector + nudge).detect(*setting)
        - Model(Layout.per_site(steps), model.vector - nudge).detect(*setting)
        for nudge in 1e-6 * np.eye(len(model.vector))
    ]
    np.testing.assert_allclose(
        model.slopes(*setting)[1], np.stack(differences, -1) / 2e-6, atol=1e-7
    )


@pytest.mark.parametrize(("seed", "light"), list(enumerate("HVDARL")))
def test_the_awp_undoes_any_fibre(seed, light):
    model, jones = flawed(seed, 1)[0], jones_vector(light)
    model["input_depolarization"][:] = 0
    angles = np.array([compensated_awp_deg(model, light, 0.25)])
    assert not (angles % 0.25).any()
    assert (jones.conj() @ model.light(angles)[0] @ jones).real > 0.9999
