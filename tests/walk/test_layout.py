"""Layouts against full matrices built here, and against a published measurement."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import BIAN, random_layout
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from qw_bluesky import CoinTable, Layout, coin_plates, robustness, simulate
from qw_bluesky.devices.sim.optics import Optics
from qw_bluesky.devices.sim.settings import TwinSettings
from qw_bluesky.walk.flaws import Model
from qw_bluesky.walk.polarization import awp_angles_deg, jones_vector
from qw_bluesky.walk.propagation import LayoutWalk, transmission


def jones_matrix(element, angles):
    if element["kind"] == "phase":
        return np.exp(1j * math.radians(element["phase_deg"])) * np.eye(2)
    if element["kind"] == "loss":
        return np.diag(np.sqrt(element["transmission"] * np.ones(2)))
    delay = {"hwp": 180, "qwp": 90}.get(element["kind"], element.get("retardance_deg"))
    angle = math.radians(angles[element["mount"]] if "mount" in element else element["angle_deg"])
    slow = np.array([-math.sin(angle), math.cos(angle)])
    return expm(1j * math.radians(delay) * np.outer(slow, slow))


def power(steps, elements, angles, light):
    """On the whole lattice from -steps to steps, with one matrix for each element and shift."""
    xs = np.arange(-steps, steps + 1)
    shift = np.kron(np.eye(len(xs), k=-1), np.diag([1, 0]))
    shift += np.kron(np.eye(len(xs), k=1), np.diag([0, 1]))
    state = np.kron(xs == 0, light)
    for step in range(1, steps + 1):
        for element in (e for e in elements if e["step"] == step):
            inside = np.diag(np.isin(xs, element.get("sites", xs)) * 1.0)
            outside = np.kron(np.eye(len(xs)) - inside, np.eye(2))
            state = (np.kron(inside, jones_matrix(element, angles)) + outside) @ state
        state = shift @ state
    return (np.abs(state) ** 2).reshape(-1, 2).sum(axis=1)[::2]


@pytest.mark.parametrize("seed", range(30))
def test_any_layout_matches_full_matrices_in_simulate_the_model_and_the_twin(seed):
    steps, elements, angles = random_layout(seed)
    table = Layout(steps=steps, elements=elements).table(angles)
    light = jones_vector(np.random.default_rng(seed).normal(size=(2, 2)) @ [1, 1j])
    expected = power(steps, elements, angles, light)
    detected = pytest.approx(expected / expected.sum(), abs=1e-9)
    assert simulate(table, light) == detected
    assert transmission(table, light) == pytest.approx(expected.sum(), abs=1e-9)
    awp = np.array(awp_angles_deg(light))
    assert Model(table.layout).detect(awp[None], table.flat_deg[None])[0] == detected
    twin = Optics(TwinSettings(), table.layout, range(steps + 1), np.random.default_rng(0))
    assert twin.output(awp, table.flat_deg, 0) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_the_slopes_equal_finite_differences(seed):
    steps, elements, angles = random_layout(seed)
    layout, light = Layout(steps, elements), jones_vector([0.6, 0.5 + 0.4j])
    flat = layout.table(angles).flat_deg

    def at(flat):
        found = power(steps, elements, dict(zip(layout.mounts, flat, strict=True)), light)
        return found / found.sum()

    differences = [(at(flat + d) - at(flat - d)) / 2e-4 for d in 1e-4 * np.eye(len(flat))]
    assert (
        pytest.approx(np.array(differences), abs=1e-9)
        == LayoutWalk(layout, flat, light).jacobian().T
    )

    rng, setting = np.random.default_rng(seed), (np.array([[10.0, 50, 70]]), flat[None])
    model = Model(layout)
    model.vector[:] = rng.normal(0, model.spread("usual"))
    differences = [
        Model(layout, model.vector + d).detect(*setting)
        - Model(layout, model.vector - d).detect(*setting)
        for d in 1e-5 * np.eye(len(model.vector))
    ]
    assert pytest.approx(np.vstack(differences) / 2e-5, abs=1e-7) == model.slopes(*setting)[1][0].T


# Bian et al., Phys. Rev. Lett. 114, 203602 (2015), Table I: phi, theta, and P(+3) for each input.
MEASURED = [
    (45, 12.23, 0.7139, 0.7125),
    (54, 15.32, 0.5963, 0.5934),
    (63, 18.90, 0.4638, 0.4635),
    (72, 23.30, 0.3166, 0.3146),
    (81, 29.33, 0.1616, 0.1606),
    (90, 45, 0.0060, 0.0080),
]


@pytest.mark.parametrize(("phi", "theta", "plus", "minus"), MEASURED)
def test_bian_et_als_measurement(phi, theta, plus, minus):
    table, half = Layout(steps=3, elements=BIAN).table({"theta": theta}), math.radians(phi) / 2
    for sign, measured, port in ((1, plus, 2), (-1, minus, 1)):
        found = simulate(table, [math.cos(half), sign * math.sin(half)])
        assert found[3] == pytest.approx(measured, abs=0.011)
        assert found[port] == pytest.approx(1 - measured, abs=0.011)


@given(st.lists(st.floats(-7, 7), min_size=4, max_size=4))
def test_three_plates_and_a_phase_make_eq_1(parameters):
    theta, xi, zeta, beta = parameters
    cos, sin = math.cos(theta), math.sin(theta)
    coin = np.exp(1j * beta) * np.array(
        [
            [np.exp(1j * xi) * cos, np.exp(1j * zeta) * sin],
            [-np.exp(-1j * zeta) * sin, np.exp(-1j * xi) * cos],
        ]
    )
    *angles, phase = coin_plates(theta, xi, zeta, beta)
    made = jones_matrix({"kind": "phase", "phase_deg": phase}, {})
    for kind, angle in zip(("qwp", "hwp", "qwp"), angles, strict=True):
        made = jones_matrix({"kind": kind, "angle_deg": angle}, {}) @ made
    assert made == pytest.approx(coin, abs=1e-9)


def test_the_papers_layout_is_known_however_it_is_written():
    sites = [(step, x) for step in (1, 2, 3) for x in range(1 - step, step, 2)]
    mine = Layout(
        3, [{"step": s, "sites": [x], "kind": "hwp", "mount": f"m{s}{x}"} for s, x in sites]
    )
    assert mine.table(dict.fromkeys(mine.mounts, 22.5)) == CoinTable.hadamard(3)
    assert mine != Layout.halves(3) != Layout.per_step(3)
    assert len(Layout.halves(8).mounts) == 15
    for layout in (mine, Layout.halves(3), Layout.per_site(3)):
        table = layout.table(dict.fromkeys(layout.mounts, 22.5))
        assert simulate(table, "H") == pytest.approx(np.array([1, 1, 5, 1]) / 8)
        assert np.concatenate(table.ratios) == pytest.approx(0.5)
        assert pickle.loads(pickle.dumps(table)) == table


def test_a_missing_plate_is_not_a_plate_at_zero():
    """At zero it turns the sign of V, so that D light leaves the next plate as V and not as H."""
    mixing, at_zero = ({"step": 1, "kind": "hwp", "angle_deg": angle} for angle in (22.5, 0))
    assert simulate(Layout(1, [mixing]).table({}), "D") == pytest.approx([0, 1])
    assert simulate(Layout(1, [at_zero, mixing]).table({}), "D") == pytest.approx([1, 0])


def test_a_layout_that_passes_nothing_has_no_distribution():
    with pytest.raises(ValueError, match="pass none"):
        simulate(Layout(1, [{"step": 1, "kind": "loss", "transmission": [0, 1]}]).table({}), "H")


def test_robustness_turns_a_wide_plate_as_one():
    """One plate over both beams of step 2 errs alike in both, so the two edges move together."""
    table = Layout.per_step(2).table({"hwp_0": 22.5, "hwp_1": 22.5})
    wide, narrow = (
        robustness(t, angle_error_deg=1, phase_error_rad=0, samples=4000).fidelities
        for t in (table, CoinTable.hadamard(2))
    )
    # Each edge changes by the coin's error in radians, halved, and the middle by their sum.
    step = math.radians(2) / 2 * math.sqrt(2 / math.pi)
    assert 1 - wide.mean() == pytest.approx(4 * step, rel=0.1)
    assert narrow.mean() > wide.mean() + step / 2


@pytest.mark.parametrize(
    ("element", "message"),
    [
        ({"step": 4, "kind": "hwp", "angle_deg": 0}, "step must be a whole number from 1 to 3"),
        (
            {"step": 2, "sites": [0], "kind": "hwp", "angle_deg": 0},
            "no site 0. Its sites are x = -1 to 1",
        ),
        ({"step": 2, "sites": [1, 1], "kind": "hwp", "angle_deg": 0}, "each beam once"),
        ({"step": 2, "sites": [], "kind": "hwp", "angle_deg": 0}, "each beam once"),
        ({"step": 1, "kind": "hpw", "angle_deg": 0}, "Did you mean 'hwp'"),
        ({"step": 1, "kind": "hwp"}, "either a fixed angle_deg or the mount"),
        ({"step": 1, "kind": "hwp", "mount": "a", "angle_deg": 0}, "either a fixed"),
        ({"step": 1, "kind": "hwp", "angle": 0}, "Did you mean 'angle_deg'"),
        ({"step": 1, "kind": "hwp", "angle_deg": math.nan}, "finite"),
        ({"step": 1, "kind": "hwp", "mount": "=A1"}, "must be a name"),
        ({"step": 1, "kind": "retarder", "mount": "a"}, "needs its retardance_deg"),
        ({"step": 1, "kind": "qwp", "mount": "a", "retardance_deg": 80}, "takes no retardance"),
        ({"step": 1, "kind": "phase", "mount": "a", "phase_deg": 1}, "takes no mount"),
        ({"step": 1, "kind": "loss", "transmission": 80}, "from 0 to 1"),
        ({"kind": "loss", "transmission": 0.5}, "needs a step"),
        ("hwp", "expected keys"),
    ],
)
def test_a_wrong_element_is_named(element, message):
    with pytest.raises(ValueError, match=f"Element 2 of the layout: .*{message}"):
        Layout(3, [BIAN[0], element])


@pytest.mark.parametrize(
    ("angles", "message"),
    [
        ({}, "'theta' has no angle"),
        ({"teta": 1}, "Did you mean 'theta'"),
        ([1], "by its name"),
        ({"theta": None}, "finite"),
    ],
)
def test_a_wrong_table_is_refused(angles, message):
    with pytest.raises(ValueError, match=message):
        Layout(3, BIAN).table(angles)


@pytest.mark.parametrize("suffix", ["csv", "json", "yaml"])
def test_a_saved_table_brings_its_layout(suffix):
    tables = [Layout(4, BIAN).table({"theta": 1e-7}), Layout(3, BIAN[:1]).table({})]
    tables += [Layout.halves(3).table(dict.fromkeys(Layout.halves(3).mounts, 112.125))]
    for steps, elements, angles in map(random_layout, range(12)):
        tables.append(Layout(steps, elements).table(angles))
    for table in tables:
        table.save(f"table.{suffix}")
        assert CoinTable.load(f"table.{suffix}") == table


def test_a_sheet_of_mounts_needs_a_layout_and_one_angle_for_each():
    Path("dials.csv").write_text("Mount;Angle deg\nhwp_1;12,5\nhwp_0;30\n")
    assert CoinTable.load("dials.csv", layout=Layout.per_step(2)).angles_deg == [[30], [12.5]]
    with pytest.raises(ValueError, match="not their layout"):
        CoinTable.load("dials.csv")
    Path("dials.csv").write_text("mount,angle_deg\nhwp_1,12\nhwp_1,13\n")
    with pytest.raises(ValueError, match=r"line 3: .* two angles"):
        CoinTable.load("dials.csv", layout=Layout.per_step(2))
