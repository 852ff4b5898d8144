import ast
import contextlib
import importlib.metadata
import inspect
import re
import sys
import types

import pytest
import swabian_fake as fake

from qw_bluesky.devices import DeviceError
from qw_bluesky.devices.conformance import check_counter
from qw_bluesky.devices.drivers import swabian

PAIR_HZ = 4e5 * 0.15 * 0.15


@pytest.fixture
def plug(monkeypatch, twin):
    def plug_in(inputs=None):
        monkeypatch.setitem(sys.modules, "Swabian", types.SimpleNamespace(TimeTagger=fake))
        monkeypatch.setattr(fake, "_unit", fake.TimeTagger(twin, inputs or {1: 0, 2: 0}))
        return fake._unit

    return plug_in


def count(counter, length_s=0.1):
    counter.count_time.put(length_s)
    counter.trigger().wait(30)
    return {key.removeprefix("it_"): value["value"] for key, value in counter.read().items()}


def test_it_conforms(plug, make):
    unit = plug()

    @contextlib.contextmanager
    def unplugged():
        unit._plugged = False
        yield
        unit._plugged = True

    check_counter(make("swabian"), fault=unplugged)


def test_three_ns_are_1500_ps_and_cable_delays_are_taken_out(plug, make):
    unit = plug({1: 0, 5: 12_000})
    counter = make("swabian", signal_channel=5, signal_delay_ns=12, trigger_level_v=0.8)
    counts = count(counter)
    assert list(unit._groups.values()) == [([1, 5], 1500)]
    assert unit._levels == {1: 0.8, 5: 0.8}
    assert counts["window_ns"] == 3
    assert counts["coincidences"] == pytest.approx(PAIR_HZ * 0.1, rel=0.15)
    counter.close()
    assert not unit._open


def test_each_input_can_have_its_own_level_and_there_are_at_most_64(plug, make):
    unit = plug({1: 0, -2: 0})
    make("swabian", signal_channel=-2, trigger_level_v={1: 0.8, "-2": -0.3})
    assert unit._levels == {1: 0.8, -2: -0.3}
    with pytest.raises(ValueError, match="64 inputs at most"):
        make("swabian", signal_channel=list(range(2, 66)))


def test_a_tagger_on_the_network_counts_and_tells_of_tags_lost_on_the_way(
    plug, make, twin, monkeypatch
):
    plug()
    monkeypatch.setattr(fake, "_unit", unit := fake.TimeTaggerNetwork(twin, {1: 0, 2: 0}))
    unit._address = "127.0.0.1:41101"
    with pytest.raises(ValueError, match=r"a server runs at 127\.0\.0\.1:7"):
        make("swabian", address="127.0.0.1:7")
    counter = make("swabian", address=unit._address)
    assert count(counter)["coincidences"] == pytest.approx(PAIR_HZ * 0.1, rel=0.15)
    unit._lost_on_the_way = 1
    with pytest.raises(DeviceError, match="it: overflow"):
        count(counter)


def test_triples_are_counted_behind_a_splitter(plug, make):
    plug({1: 0, 2: 0, 3: 0})
    counts = count(make("swabian", split_channel=3, window_ns=1000), 1)
    # Half of the 60,000 heralds a second find an unrelated click within 1 us at each detector.
    chance = 3e4 * 1e-6
    assert counts["split_coincidences"] == pytest.approx(PAIR_HZ / 2 + 6e4 * chance, rel=0.08)
    assert counts["triples"] == pytest.approx(PAIR_HZ * chance + 6e4 * chance**2, rel=0.25)


def test_an_array_counts_each_mode(plug, make, twin):
    twin.array = True
    plug({1: 0, 2: 0, 3: 0})
    dark, lit = count(make("swabian", signal_channel=[2, 3]))["mode_coincidences"]
    assert (dark, lit) == (0, pytest.approx(PAIR_HZ * 0.1, rel=0.15))


@pytest.mark.parametrize(
    ("fault", "cause"), [("_overflows_a_gate", "overflow"), ("_stuck", "did not finish")]
)
def test_a_fault_fails_the_gate_and_the_next_works(plug, make, fault, cause):
    unit, counter = plug(), make("swabian", timeout_s=0.1)
    setattr(unit, fault, 1)
    with pytest.raises(DeviceError, match=f"it: .*{cause}"):
        count(counter)
    setattr(unit, fault, 0)
    assert count(counter)["coincidences"] > 0


def test_a_full_buffer_is_an_overflow(plug, make, monkeypatch):
    plug()
    monkeypatch.setattr(swabian, "_BUFFER_TAGS", 1000)
    counter = make("swabian")
    counter.tagging.put("signal")
    with pytest.raises(DeviceError, match="it: overflow"):
        count(counter)


def test_without_the_package_it_says_what_to_install(make, monkeypatch):
    monkeypatch.setitem(sys.modules, "Swabian", None)
    with pytest.raises(ValueError, match=r"pip install 'qw-bluesky\[swabian\]'"):
        make("swabian")


def members(definitions, name):
    """What a vendor's class defines or inherits, by name."""
    found = {}
    for base in definitions[name].bases:
        found |= members(definitions, base.id) if base.id in definitions else {}
    for node in definitions[name].body:
        if isinstance(node, ast.FunctionDef | ast.AnnAssign):
            found[getattr(node, "name", None) or node.target.id] = node
    return found


def assert_takes_the_same(ours, theirs):
    parameters = [p for p in inspect.signature(ours).parameters.values() if p.name != "self"]
    names = [parameter.name for parameter in parameters]
    if theirs.args.vararg:  # an overloaded function has its parameters only in its docstring
        assert re.findall(r":param (\w+):", ast.get_docstring(theirs))[: len(names)] == names
    else:
        assert [arg.arg for arg in theirs.args.args if arg.arg != "self"] == names
        defaults = [p.default for p in parameters if p.default is not p.empty]
        assert list(map(ast.literal_eval, theirs.args.defaults)) == defaults


def test_the_fake_has_the_vendors_signatures():
    """The package is read and never imported, since it may call its vendor for a licence."""
    try:
        package = importlib.metadata.distribution("Swabian-TimeTagger")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("needs the swabian extra")
    source = package.locate_file("Swabian/TimeTagger/__init__.py").read_text(encoding="utf-8")
    definitions = {node.name: node for node in ast.parse(source).body if hasattr(node, "name")}
    for name, ours in vars(fake).items():
        if inspect.isfunction(ours):
            assert_takes_the_same(ours, definitions[name])
        elif inspect.isclass(ours) and not name.startswith("_"):
            theirs, made_by_vendor = (
                members(definitions, name),
                ("TimeTagger", "TimeTaggerNetwork", "TimeTagStreamBuffer"),
            )
            keys = [key for key in dir(ours) if not key.startswith("_")]
            for key in keys + ["__init__"] * (name not in made_by_vendor):
                if inspect.isfunction(getattr(ours, key)):
                    assert_takes_the_same(getattr(ours, key), theirs[key])
                else:
                    assert isinstance(theirs[key], ast.AnnAssign)
