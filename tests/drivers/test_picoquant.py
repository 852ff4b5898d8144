import ast
import contextlib
import enum
import functools
import importlib.metadata
import inspect
import sys

import numpy as np
import picoquant_fake as fake
import pytest
import yaml

from qw_bluesky import open_lab
from qw_bluesky.devices import DeviceError
from qw_bluesky.devices.conformance import check_counter
from qw_bluesky.lab.emulation import emulate
from qw_bluesky.plans import train_and_measure

PAIR_HZ = 4e5 * 0.15 * 0.15


@pytest.fixture
def plug(monkeypatch, twin):
    return functools.partial(fake._plug_in, monkeypatch, twin)


def count(counter, length_s=0.1):
    counter.count_time.put(length_s)
    counter.trigger().wait(60)
    return {key.removeprefix("it_"): value["value"] for key, value in counter.read().items()}


def test_it_conforms(plug, make):
    unit = plug()

    @contextlib.contextmanager
    def unplugged():
        unit.plugged = False
        yield
        unit.plugged = True

    check_counter(make("picoquant"), fault=unplugged)


def test_the_library_is_shut_down_when_no_unit_is_found(plug, make):
    unit = plug()
    unit.plugged = False
    with pytest.raises(ValueError, match="no PicoQuant unit"):
        make("picoquant")
    assert unit.has_exited


def test_a_cables_delay_beyond_the_units_own_100_ns_is_taken_out(plug, make, twin):
    twin.settings = twin.settings.model_copy(update={"signal_delay_ns": 250})
    unit, options = plug([3, 1], tick_ps=250), {"herald_channel": 3, "signal_channel": 1}
    counter = make("picoquant", **options)
    assert count(counter)["coincidences"] < 10
    counter.signal_delay_ns.put(250)
    counts = count(counter)
    assert counts["coincidences"] == pytest.approx(PAIR_HZ * 0.1, rel=0.15)
    assert counts["window_ns"] == 3.25  # 13 ticks
    counter.close()
    assert not unit.open


def test_triples_are_those_of_its_tags(plug, make):
    plug([0, 1, 2])
    counter = make("picoquant", split_channel=2, window_ns=1000)
    counter.tagging.put("split")
    counts = count(counter, 0.5)
    times, channels = counter.take_tags()
    heralds, *others = (times[channels == each] for each in range(3))
    seen = [
        other.searchsorted(heralds + 500_000, "right") - other.searchsorted(heralds - 500_000)
        for other in others
    ]
    assert counts["triples"] == np.count_nonzero(seen[0] * seen[1]) > 100
    assert [counts["coincidences"], counts["split_coincidences"]] == [each.sum() for each in seen]
    counter.tagging.put("signal")
    assert count(counter)["triples"] > 0
    assert set(counter.take_tags().channels) == {0, 1}


def test_an_array_counts_each_mode(plug, make, twin):
    twin.array = True
    plug([0, 4, 2])
    dark, lit = count(make("picoquant", signal_channel=[4, 2]))["mode_coincidences"]
    assert (dark, lit) == (0, pytest.approx(PAIR_HZ * 0.1, rel=0.15))


@pytest.mark.parametrize(
    ("model", "options", "settings"),
    [
        (
            "MultiHarp 150 4P",
            {"trigger_level_v": {0: 0.5, 1: -0.2}},
            {("edge", "sync"): (500, 1), ("edge", 0): (-200, 1)},
        ),
        ("HydraHarp 400", {}, {("cfd", "sync"): (50, 10), ("cfd", 0): (50, 10)}),
        (
            "PicoHarp 330",
            {"trigger": "cfd"},
            {("mode", 0): (fake.TrigMode.CFD,), ("cfd", 0): (-50, -10)},
        ),
    ],
)
def test_each_model_gets_its_triggers_in_its_own_terms(plug, make, model, options, settings):
    unit = plug(model=model)
    assert make("picoquant", **options).identity == f"{model}, serial 1045483"
    assert unit.settings.items() >= settings.items()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signal_channel": 5}, "has the inputs 0 to 4"),
        ({"serial": "7"}, "no PicoQuant unit 7 could be opened"),
        ({"trigger": "cfd"}, "refused input 0's CFD"),
        ({"trigger_level_v": {0: 0.5}}, "one for each of the inputs"),
    ],
)
def test_a_mistake_is_named_and_the_unit_is_let_go(plug, make, options, message):
    unit = plug()
    with pytest.raises(ValueError, match=message):
        make("picoquant", **options)
    assert not unit.open


@pytest.mark.parametrize(
    ("fault", "value", "cause"),
    [
        ("ending", "FiFoOverrun", "overflow"),
        ("clears_a_block", True, "overflow"),
        ("stuck", True, "did not finish"),
    ],
)
def test_a_fault_fails_the_gate_and_the_next_works(plug, make, fault, value, cause):
    unit, counter = plug(), make("picoquant", timeout_s=0.3)
    before = getattr(unit, fault)
    setattr(unit, fault, value)
    with pytest.raises(DeviceError, match=f"it: .*{cause}"):
        count(counter)
    setattr(unit, fault, before)
    assert count(counter)["coincidences"] > 0


def test_without_the_package_it_says_what_to_install(make, monkeypatch):
    monkeypatch.setitem(sys.modules, "snAPI", None)
    with pytest.raises(ValueError, match=r"pip install 'qw-bluesky\[picoquant\]'"):
        make("picoquant")


def test_the_main_job_reaches_099_with_newports_motors(monkeypatch):
    with emulate(motors="newport", seed=1, speed=2000) as emulation:
        fake._plug_in(monkeypatch, emulation.twin)
        profile = yaml.safe_load(emulation.profile.read_text())
        counter = {"driver": "picoquant", "timeout_s": 120}
        emulation.profile.write_text(yaml.safe_dump(profile | {"counter": counter}))
        with open_lab(emulation.profile) as lab:
            lab.RE(train_and_measure("gaussian", refine=5))
        assert emulation.twin.true_fidelity("gaussian") >= 0.99


@pytest.mark.filterwarnings("ignore:invalid escape sequence")
def test_the_fake_has_the_vendors_signatures():
    """The package is read and never imported, since importing it loads the vendor's library."""
    try:
        package = importlib.metadata.distribution("snAPI")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("needs the picoquant extra")
    theirs = {
        node.name: node.body
        for file in ("Main", "Constants")
        for node in ast.parse(package.locate_file(f"snAPI/{file}.py").read_bytes()).body
        if isinstance(node, ast.ClassDef)
    }
    for kind in (fake.MeasMode, fake.TrigMode):
        assigned = [
            ast.unparse(node) for node in theirs[kind.__name__] if isinstance(node, ast.Assign)
        ]
        assert assigned == [f"{member.name} = {member.value}" for member in kind]
    for kind in (fake.snAPI, fake.Device, fake.Unfold):
        methods = {n.name: n.args for n in theirs[kind.__name__] if isinstance(n, ast.FunctionDef)}
        for name, ours in inspect.getmembers(kind, inspect.isfunction):
            spec, their_spec = inspect.getfullargspec(ours), methods[name]
            assert spec.args == [arg.arg for arg in their_spec.args]
            assert spec.varargs == getattr(their_spec.vararg, "arg", None)
            defaults = [
                str(d) if isinstance(d, enum.Enum) else repr(d) for d in spec.defaults or ()
            ]
            expected = [
                ast.unparse(d).replace("RefSource.Internal", "None") for d in their_spec.defaults
            ]
            assert defaults == expected
