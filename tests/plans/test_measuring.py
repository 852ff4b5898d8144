import math

import bluesky.preprocessors as bpp
import numpy as np
import pytest
from bluesky.simulators import check_limits, summarize_plan
from event_model import DocumentNames, schema_validators
from helpers import OwnCounter, last_counts, own_bench, rows, twin_bench
from ophyd.sim import SynAxis

from qw_bluesky import CoinTable, fidelity
from qw_bluesky.devices import Bench, DeviceError
from qw_bluesky.plans import (
    NoLightError,
    apply_coin_table,
    measure,
    prepare_polarization,
    reproduce_paper,
    scan_modes,
    train_and_measure,
)

HADAMARD = CoinTable.hadamard(4)


def over_benches(RE, benches, **options):
    for seed in range(benches):
        for target in ("uniform", "gaussian"):
            bench, twin = twin_bench(seed=seed)
            result = RE(train_and_measure(target, bench=bench, **options)).plan_result
            yield result, twin.true_fidelity(result["target"])


def test_without_feedback_the_twin_scores_as_the_paper_did(RE):
    measured = [result["fidelity"] for result, _ in over_benches(RE, 20, method="paper")]
    assert 0.941 <= np.median(measured) <= 0.965


@pytest.mark.parametrize("benches", [4, pytest.param(20, marks=pytest.mark.slow)])
def test_five_corrections_pass_099(RE, benches):
    runs = list(over_benches(RE, benches, refine=5))
    assert np.median([truth for _, truth in runs]) >= 0.99
    covered = [r["fidelity_interval"][0] <= truth <= r["fidelity_interval"][1] for r, truth in runs]
    assert np.mean(covered) >= 0.85


@pytest.mark.parametrize("method", ["gradient", "direct", "paper"])
def test_the_result_is_a_fresh_scan_of_the_table_on_the_plates(RE, method):
    bench, _ = twin_bench()
    result = RE(train_and_measure("uniform", refine=3, method=method, bench=bench)).plan_result
    scans, primary = rows(RE.documents, "scans"), rows(RE.documents, "primary")
    assert result["plate_angles_deg"] == [[p.position for p in row] for row in bench.plates]
    assert scans[-1]["label"] == "verification"
    assert scans[-1]["plate_angles_deg"] in [scan["plate_angles_deg"] for scan in scans[1:-1]]
    assert result["fidelity"] == pytest.approx(fidelity(result["measured"], [1] * 5))
    assert result["fidelity"] > scans[0]["fidelity"]
    assert len(primary) == 5 * sum(scan["passes"] for scan in scans)
    assert len(scans) == result["scans"] <= 5
    assert result["counting_s"] == pytest.approx(sum(r["counter_count_time"] for r in primary))
    assert result["counts"] == last_counts(primary)


def test_a_goal_implies_refinement_and_says_whether_it_was_met(RE):
    bench, twin = twin_bench()
    result = RE(train_and_measure("gaussian", goal=0.98, bench=bench)).plan_result
    assert result["stop_reason"] == "reached the goal"
    assert twin.true_fidelity(result["target"]) >= 0.98
    result = RE(train_and_measure("uniform", goal=0.9999, count_time=0.1, bench=bench)).plan_result
    assert result["goal_met"] is False
    assert result["counting_s"] == pytest.approx(0.5 * result["scans"])


def test_a_goal_counts_briefly_while_far_off_and_spares_photons(RE):
    met = []
    for seed, target in enumerate(np.random.default_rng(0).dirichlet(np.ones(5), 10)):
        bench, twin = twin_bench(seed=seed)
        RE.documents.clear()
        RE(train_and_measure(target, goal=0.99, bench=bench))
        scans = rows(RE.documents, "scans")
        assert scans[0]["count_time_s"] < scans[-1]["count_time_s"]
        photons = sum(sum(scan["counts"]) for scan in scans)
        met.append(twin.true_fidelity(target) >= 0.99 and photons <= 1e6)
    assert sum(met) >= 9


def test_a_given_table_is_refined_without_training(RE):
    bench, twin = twin_bench()
    RE(train_and_measure([1, 5, 2, 5, 2], start=HADAMARD, refine=3, bench=bench))
    assert rows(RE.documents, "scans")[0]["plate_angles_deg"] == [22.5] * 10
    assert twin.true_fidelity([1, 5, 2, 5, 2]) > 0.99


def test_a_detector_array_takes_one_gate_a_pass(RE):
    bench, twin = twin_bench("array")
    result = RE(train_and_measure("gaussian", refine=3, bench=bench)).plan_result
    primary = rows(RE.documents, "primary")
    assert len(primary) == sum(scan["passes"] for scan in rows(RE.documents, "scans"))
    assert result["counting_s"] == pytest.approx(sum(r["counter_count_time"] for r in primary))
    assert twin.true_fidelity("gaussian") > 0.99


def test_measure_compares_with_the_ideal_output_by_default(RE):
    bench, _ = twin_bench("ideal")
    HADAMARD.save("table.csv")
    result = RE(measure("table.csv", polarization="H", count_time=100, bench=bench)).plan_result
    np.testing.assert_allclose(np.multiply(result["target"], 16), [1, 2, 2, 10, 1])
    assert result["fidelity"] > 0.998


def test_reproduce_paper(RE):
    bench, _ = twin_bench("ideal")
    outcome = RE(reproduce_paper(count_time=100, bench=bench))
    cases = outcome.plan_result["cases"]
    assert len(outcome.run_start_uids) == 1
    assert [case["polarization"] for case in cases] == list("HVRLRLRL")
    assert [case["paper_fidelity"] for case in cases] == [None] * 4 + [0.965, 0.958, 0.941, 0.958]
    np.testing.assert_allclose(np.multiply(cases[1]["measured"], 16), [1, 10, 2, 2, 1], atol=0.02)
    assert min(case["fidelity"] for case in cases) > 0.997
    with pytest.raises(ValueError, match="4 steps"):
        RE(reproduce_paper(bench=twin_bench(steps=3)[0]))


def test_the_stubs_compose_into_a_users_plan(RE):
    bench, _ = twin_bench("ideal")
    found = []

    def plan():
        yield from apply_coin_table(HADAMARD, bench=bench)
        for light in "HV":
            yield from prepare_polarization(light, bench=bench)
            found.append((yield from scan_modes(100, bench=bench)).probabilities * 16)

    RE(bpp.run_wrapper(plan()))
    np.testing.assert_allclose(found, [[1, 2, 2, 10, 1], [1, 10, 2, 2, 1]], atol=0.02)


def test_every_document_passes_event_models_schemas(RE):
    bench, twin = twin_bench()
    RE(train_and_measure("gaussian", goal=0.99, polarization=[1, 0.5j], bench=bench))
    RE(measure(HADAMARD, bench=bench, md={"sample": {"name": "calcite"}}))
    RE(reproduce_paper(bench=bench))
    twin.beam_blocked = True
    with pytest.raises(NoLightError):
        RE(measure(HADAMARD, bench=bench))
    assert sum(name == "stop" for name, _ in RE.documents) == 4
    for name, document in RE.documents:
        schema_validators[DocumentNames(name)].validate(document)


@pytest.mark.parametrize(
    ("make", "scans"),
    [
        (lambda bench: train_and_measure("gaussian", refine=2, bench=bench), 4),
        (lambda bench: measure(HADAMARD, bench=bench), 1),
        (lambda bench: reproduce_paper(bench=bench), 8),
        (lambda bench: scan_modes(bench=bench), 1),
    ],
)
def test_dry_runs(make, scans, capsys):
    bench, twin = twin_bench()
    check_limits(make(bench))
    summarize_plan(make(bench))
    assert capsys.readouterr().out.count("stage -> ") == 5 * scans
    assert twin.clock.elapsed_s() == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": [1, 2, 3]}, "5 modes"),
        ({"target": [9, 1, 1, 1, 1], "polarization": "R"}, "cannot reach"),
        ({"method": "best"}, "no method"),
        ({"refine": -1}, "refine"),
        ({"refine": 1.5}, "refine"),
        ({"goal": 1}, "goal"),
        ({"count_time": 0}, "count_time"),
        ({"count_time": math.nan}, "count_time"),
        ({"count_time": "1"}, "count_time"),
        ({"refine_learning_rate": 0.5}, "learning rate"),
        ({"bench": "sim"}, "must be a Bench"),
        ({"bench": None}, "No lab is open"),
        ({"md": {"a": [{"b.c": 1}]}}, "'b.c'"),
        ({"md": {1: 1}}, "keys are text"),
        ({"md": {"simulated": False}}, "'simulated' is set by the run"),
        ({"md": {"uid": "x"}}, "'uid'"),
        ({"md": {"sample": 5}}, "'sample'"),
        ({"md": {"a": object()}}, "cannot be stored"),
        ({"md": "note"}, "must be a dict"),
    ],
)
def test_bad_input_is_refused_before_anything_moves(RE, options, message):
    bench, twin = twin_bench()
    with pytest.raises(ValueError, match=message):
        RE(train_and_measure(**{"target": "uniform", "bench": bench} | options))
    assert (twin.clock.elapsed_s(), RE.documents) == (0, [])


@pytest.mark.parametrize(
    ("fault", "message"),
    [({"beam_blocked": True}, "blocked"), ({"source_on": False}, "source")],
)
@pytest.mark.parametrize("profile", ["sim", "ideal"])
def test_a_scan_with_no_light_fails_saying_so(RE, profile, fault, message):
    bench, twin = twin_bench(profile)
    vars(twin).update(fault)
    with pytest.raises(NoLightError, match=message):
        RE(train_and_measure("uniform", refine=2, bench=bench))
    assert RE.documents[-1][1]["exit_status"] == "fail"
    assert RE.documents[-1][1]["reason"].startswith("No light")
    assert (len(rows(RE.documents, "primary")), rows(RE.documents, "scans")) == (5, [])


@pytest.mark.parametrize(
    ("name", "mechanism", "counts"),
    [
        ("hwp_1_1", lambda twin: twin.plates[2], 0),
        ("awp_hwp", lambda twin: twin.awp[1], 0),
        ("stage", lambda twin: twin.stage, 1),
    ],
)
def test_a_move_that_falls_short_fails_the_run(RE, name, mechanism, counts):
    bench, twin = twin_bench()
    mechanism(twin).jammed = True
    with pytest.raises(DeviceError, match=f"{name} was sent to .* but stands at 0"):
        RE(measure(HADAMARD, bench=bench))
    assert len(rows(RE.documents, "primary")) == counts
    mechanism(twin).jammed = False
    assert RE(measure(HADAMARD, bench=bench)).exit_status == "success"


def test_a_labs_own_devices_on_a_bare_run_engine(RE):
    bench = own_bench()
    result = RE(train_and_measure([3, 2, 1], refine=4, polarization="H", bench=bench)).plan_result
    assert rows(RE.documents, "scans")[0]["fidelity"] < 0.98
    assert fidelity(bench.counter.output(), [3, 2, 1]) > 0.997
    assert result["simulated"] is False
    bench.counter.broken = True
    with pytest.raises(DeviceError, match="cc failed: cable out"):
        RE(measure(CoinTable.hadamard(2), bench=bench))


@pytest.mark.parametrize(
    ("limits", "name"), [({"plate_limits": (0, 20)}, "p0"), ({"stage_limits": (0, 1.5)}, "slide")]
)
def test_limits_are_checked_before_the_run_opens(RE, limits, name):
    with pytest.raises(ValueError, match=f"{name} cannot be set"):
        RE(measure(CoinTable.hadamard(2), polarization="H", bench=own_bench(**limits)))
    assert RE.documents == []


def test_ophyds_own_simulated_motors_work_and_mark_the_data(RE):
    counter = OwnCounter(name="cc")
    *counter.plates, counter.slide = [SynAxis(name=f"m{i}", delay=0.001) for i in range(4)]
    bench = Bench(
        plates=[counter.plates[:1], counter.plates[1:]],
        awp=[SynAxis(name=f"a{i}") for i in range(3)],
        stage=counter.slide,
        counter=counter,
        mode_positions_mm=[0, 1, 2],
    )
    result = RE(measure(CoinTable.hadamard(2), polarization="H", bench=bench)).plan_result
    assert result["measured"] == pytest.approx(counter.output(), abs=1e-5)
    assert result["simulated"] is True


def test_a_correction_past_a_limit_ends_on_the_best_table_so_far(RE):
    bench = own_bench(plate_limits=(0, 30))
    plan = train_and_measure([0, 1, 1], refine=4, polarization="H", method="direct", bench=bench)
    bench.counter.output = lambda: [0.1, 0.4, 0.5]
    for plate in bench.counter.plates[1:]:
        plate._limits = (0, 22.5)
    result = RE(plan).plan_result
    assert "cannot be set" in result["stop_reason"]
    assert (result["scans"], result["corrections"]) == (2, 0)


@pytest.mark.parametrize(
    "nonsense",
    [{"training_goal": 7}, {"max_iterations": -1}, {"learning_rate": 0.1}, {"method": "best"}],
)
def test_training_options_are_checked_with_a_given_table_too(lab, nonsense):
    with pytest.raises(ValueError, match=r"goal|max_iterations|learning rate|method"):
        lab.RE(train_and_measure("uniform", start=CoinTable.hadamard(4), **nonsense))
    assert not len(lab.runs)
