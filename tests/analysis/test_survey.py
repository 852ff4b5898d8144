"""The survey and the calibration as plain numerics, on the twin's counts."""

import numpy as np
import pytest
from helpers import BIAN
from hypothesis import given, settings
from hypothesis import strategies as st

from qw_bluesky import CoinTable, Layout, fidelity, simulate
from qw_bluesky.analysis import calibration, design
from qw_bluesky.analysis.estimate import Count, estimate
from qw_bluesky.analysis.fitting import Observation
from qw_bluesky.analysis.peaks import climb_to_centre
from qw_bluesky.analysis.survey import interferometers
from qw_bluesky.analysis.survey.procedure import survey
from qw_bluesky.analysis.wiring import Wiring, places
from qw_bluesky.devices.sim.twin import Twin
from qw_bluesky.lab.profile import load_profile
from qw_bluesky.walk.flaws import Model

ANYWHERE = {"zero_error_deg": 1000, "fibre_rotation_deg": 1000}


def twin_of(layout, **flaws):
    profile = load_profile("sim", steps=layout.steps, seed=2, noise_seed=2, **flaws)
    return Twin(profile.twin, profile.positions_mm, layout)


def counted(twin, layout, dials_deg, modes):
    for name, dial in zip(places(layout), dials_deg, strict=True):
        twin.cables[name].turn(dial)
    counts = []
    for mode in modes:
        twin.stage.turn(twin.mode_positions_mm[mode])
        counts.append(Count(*twin.count(0, 1, 3), 1, 3))
    return counts


def answered(asking, reply):
    try:
        ask = next(asking)
        while True:
            ask = asking.send(reply(ask))
    except StopIteration as done:
        return done.value


def surveyed(layout, **flaws):
    twin = twin_of(layout, **flaws)
    return answered(survey(layout), lambda ask: counted(twin, layout, *ask)), twin


@pytest.mark.parametrize(
    ("layout", "flaws"),
    [
        (Layout.per_site(6), {"swapped_mounts": [("hwp_3_1", "hwp_5_1"), ("hwp_2_2", "hwp_4_4")]}),
        (Layout.per_site(3), {"swapped_mounts": [("awp_qwp1", "hwp_2_1")], "coupling_noise": 0.04}),
        (Layout.halves(4), {"reversed_mounts": ["hwp_2_left", "awp_qwp2"]}),
        (Layout.per_step(4), {"reversed_mounts": ["hwp_3"]}),
        pytest.param(
            Layout(3, BIAN),
            {"reversed_mounts": ["awp_hwp"], "zero_error_deg": 0},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["six steps", "an AWP cable", "halves", "per_step", "fixed plates"],
)
def test_the_wiring_makes_a_table_do_what_it_does_on_a_perfect_bench(layout, flaws):
    found, twin = surveyed(layout, **ANYWHERE | flaws)
    awp_deg = np.array([20.0, 50, 75])
    table = CoinTable(np.linspace(15, 30, layout.mount_count), layout)
    counted(twin, layout, found.wiring.dials_deg(np.append(awp_deg, table.flat_deg)), [])
    expected = simulate(table, found.model.jones(awp_deg))
    assert fidelity(twin.true_distribution(), expected) > 0.85  # a wrong sign gives under 0.7


@pytest.mark.parametrize(
    ("layout", "flaw", "mount"),
    [
        (Layout.per_site(3), "stuck_plates", "hwp_1_1"),
        (Layout.per_site(3), "missing_plates", "awp_qwp2"),
        (Layout.halves(3), "missing_plates", "hwp_2_left"),
    ],
)
def test_only_the_plate_at_fault_is_named(layout, flaw, mount):
    found, _ = surveyed(layout, **ANYWHERE, **{flaw: [mount]})
    assert [places(layout)[index] for index in found.dead] == [mount]


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.sampled_from([Layout.per_site, Layout.halves, Layout.per_step]))
def test_choosing_the_least_phases_changes_no_count(seed, make):
    rng, layout = np.random.default_rng(seed), make(5)
    model = interferometers.with_phases(Model(layout), rng.uniform(-np.pi, np.pi, 6))
    wiring, chosen = interferometers.least_phases(Wiring.as_described(layout), model)
    angles = rng.uniform(0, 90, 3 + layout.mount_count)
    dials = wiring.dials_deg(angles)
    np.testing.assert_allclose(
        chosen.detect(angles[None, :3], angles[None, 3:]),
        model.detect(dials[None, :3], dials[None, 3:]),
        atol=1e-9,
    )
    if layout.is_per_site:
        assert (np.cos(interferometers.phases_of(chosen)) >= 0).all()


@given(st.floats(-1.2, 1.2), st.floats(0.15, 0.8))
def test_a_mode_is_centred_from_anywhere_in_its_light(centre_mm, waist_mm):
    def level(mm):
        return np.exp(-(((mm - centre_mm) / waist_mm) ** 2))

    found = answered(climb_to_centre(0, level(0), 4, (-np.inf, np.inf)), level)
    assert found == pytest.approx(centre_mm, abs=0.002)


def checked(layout, **flaws):
    twin, modes, guess = twin_of(layout, **flaws), range(layout.steps + 1), Model(layout)
    scans = [
        Observation(row[:3], row[3:], estimate(counted(twin, layout, row, modes)))
        for row in design.settings(guess, 35)
    ]
    found = calibration.checked_fit(scans, guess)
    return found, calibration.report(found, found.fit.model)["flaws"]


def test_rare_flaws_are_fitted_only_where_the_counts_call_for_them():
    layout = Layout.per_site(3)
    assert not {"path_loss", "leakage", "crosstalk"} & checked(layout)[1].keys()
    found, flaws = checked(layout, leakage=0.02, crosstalk=0.03, polarization_loss=0.15)
    assert flaws["leakage"]["value"] == pytest.approx([0.02], abs=0.005)
    assert flaws["crosstalk"]["value"] == pytest.approx([0.03], abs=0.006)
    assert found.expected > 0.99


def test_settings_kept_out_of_the_fit_show_an_unsteady_bench():
    assert not checked(Layout.per_site(2), coupling_noise=0.25)[0].is_usable


def test_chosen_settings_predict_better_than_random_ones():
    layout, rng = Layout.per_site(4), np.random.default_rng(0)
    model = Model(layout)

    def slopes(rows):
        detected, by_flaw = model.slopes(rows[:, :3], rows[:, 3:])
        return detected.reshape(-1, 1), by_flaw.reshape(detected.size, -1) * model.spread(
            "possible"
        )

    def variance(rows):
        detected, by_flaw = slopes(rows)
        scaled = by_flaw / np.sqrt(detected / 1e5 + 1e-6)
        covariance = np.linalg.inv(scaled.T @ scaled + np.eye(len(model.vector)))
        return np.trace(later @ covariance @ later.T)

    later = slopes(design.random_settings(layout, 100, rng))[1]
    chosen = [row for n, row in enumerate(design.settings(model, 25)) if not design.is_test(n)]
    assert variance(np.array(chosen)) < 0.8 * variance(design.random_settings(layout, 20, rng))


def test_by_hand_few_dials_turn_at_once():
    rows = design.settings(Model(Layout.per_site(4)), 10, most_turned=4)
    assert (np.diff(rows, axis=0) != 0).sum(axis=1).max() == 4


def test_a_dim_bench_is_counted_for_longer():
    def chosen(rate_hz):
        return calibration.count_time_s(estimate([Count(rate_hz, 0, 1e6, 1, 3)] * 5))

    assert chosen(1e5) == 1 < chosen(1e4) < chosen(100) < chosen(10) == 60
