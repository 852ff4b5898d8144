import numpy as np
import pytest

from qw_bluesky.devices import DeviceError
from qw_bluesky.devices.conformance import check_counter
from qw_bluesky.devices.emulators.tdc1 import TDC1Unit

HERALD_HZ, PAIR_HZ = 4e5 * 0.15, 4e5 * 0.15 * 0.15


@pytest.fixture
def start(keep, tmp_path, twin):
    return lambda **details: keep(TDC1Unit(tmp_path / "tdc1", twin, **details))


def count(counter, length_s):
    counter.count_time.put(length_s)
    counter.trigger().wait(60)
    return {key.removeprefix("it_"): value["value"] for key, value in counter.read().items()}


def near(mean):
    return pytest.approx(mean, abs=5 * mean**0.5)


def test_it_conforms(start, make):
    unit = start(speed=5)
    check_counter(make("tdc1", port=unit.port), fault=unit.unplugged)


@pytest.mark.parametrize("length_s", [40, 100])
def test_long_gates_survive_the_signed_time_and_its_limit(start, make, length_s):
    unit = start(speed=1000)
    counts = count(make("tdc1", port=unit.port), length_s)
    assert counts["herald_singles"] == near(HERALD_HZ * length_s)
    assert counts["coincidences"] == near(PAIR_HZ * length_s)


@pytest.mark.parametrize(("herald", "signal"), [(1, 4), (2, 3), (4, 2), (1, 2)])
def test_any_two_inputs_are_paired(start, make, herald, signal):
    unit = start(inputs=[herald, signal])
    counter = make("tdc1", port=unit.port, herald_channel=herald, signal_channel=signal)
    assert count(counter, 0.05)["coincidences"] == near(PAIR_HZ * 0.05)


@pytest.mark.parametrize(("asked", "used"), [(3, 2), (5, 6), (10, 10)])
def test_it_reports_the_window_that_its_ticks_can_make(start, make, asked, used):
    assert count(make("tdc1", port=start().port, window_ns=asked), 0.01)["window_ns"] == used


def test_tags_run_through_the_wrap_with_the_cable_delay_taken_out(start, make, twin):
    twin.settings = twin.settings.model_copy(update={"signal_delay_ns": 40})
    unit = start(inputs=[1, 3, 4])
    counter = make("tdc1", port=unit.port, signal_delay_ns=40, split_channel=4)
    counter.tagging.put("split")
    counts = count(counter, 0.6)
    times, channels = counter.take_tags()
    assert counts["coincidences"] == near(PAIR_HZ * 0.3)
    assert np.bincount(channels).tolist() == [near(HERALD_HZ * x) for x in (0.6, 0.3, 0.3)]
    assert 0.599e12 < times[-1] <= 0.6e12


def test_a_hole_in_the_stream_is_an_overflow(start, make):
    unit = start()
    counter = make("tdc1", port=unit.port, window_ns=10)
    unit.line_fault = lambda data: [data[:1000] + data[-1000:] if len(data) > 8000 else data]
    with pytest.raises(DeviceError, match="it: overflow"):
        count(counter, 0.2)
    unit.line_fault = lambda data: [data]
    assert count(counter, 0.05)["herald_singles"] == near(HERALD_HZ * 0.05)


def test_a_pause_aborts_a_long_gate(start, make):
    counter = make("tdc1", port=start().port)
    counter.count_time.put(60)
    counter.trigger()
    counter.pause()
    assert count(counter, 0.05)["herald_singles"] == near(HERALD_HZ * 0.05)


def test_another_instrument_on_the_port_is_refused(bus, make):
    with pytest.raises(ValueError, match="it: no TDC1 answers"):
        make("tdc1", port=bus.port, timeout_s=0.1)
