"""What the RunEngine emitted is what `db` and `runs` give back."""

import copy
import json

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import bluesky.preprocessors as bpp
import event_model
import h5py
import numpy as np
import pytest
from bluesky.utils import Msg, RunEngineInterrupted
from helpers import rows
from odd_devices import Reads, odd_names, odd_values
from ophyd import Signal, sim

from qw_bluesky import Layout, open_db, open_lab, plans


@pytest.fixture
def lab():
    with open_lab("sim", seed=1, steps=1) as opened:
        yield opened


def emit(lab, plan):
    documents = []
    lab.RE(plan, lambda *pair: documents.append(copy.deepcopy(pair)))
    return documents


def as_json(content):
    return json.dumps(content, default=lambda value: value.tolist(), sort_keys=True)


def assert_whole(lab, documents):
    run, header = lab.runs[-1], lab.db[-1]
    assert as_json(list(run.documents())) == as_json(documents)
    single = []
    for name, document in documents:
        if name == "event_page":
            single += [("event", event) for event in event_model.unpack_event_page(document)]
        else:
            single.append((name, document))
    assert as_json([(name, dict(each)) for name, each in header.documents()]) == as_json(single)
    streams = {document["name"] for name, document in documents if name == "descriptor"}
    assert set(run.streams) == set(header.stream_names) == streams
    for stream in streams:
        emitted = as_json(rows(single, stream))
        assert as_json(run.streams[stream]) == emitted
        assert as_json([event["data"] for event in header.events(stream)]) == emitted
        table = header.table(stream, fields=header.fields(stream) - {"img"})
        assert len(table) == len(run.streams[stream])
        for key in table.columns[:-1]:
            np.testing.assert_equal(table[key].tolist(), [row[key] for row in run.streams[stream]])


def flyer():
    return sim.MockFlyer("flyer", sim.det, sim.motor, 1, 2, 3)


def with_extras(plan, bench):
    plan = bpp.monitor_during_wrapper(plan, [Signal(name="shutter", value=1)])
    return bpp.baseline_wrapper(bpp.fly_during_wrapper(plan, [flyer()]), bench.axes)


PLANS = {
    "train_and_measure": lambda b: plans.train_and_measure("uniform", refine=1),
    "hold": lambda b: plans.hold("uniform", duration_h=0.02, refine=0),
    "measure_g2": lambda b: plans.measure_g2(count_time=0.01),
    "align_coupler": lambda b: plans.align_coupler(),
    "scan": lambda b: bp.scan([b.counter], b.stage, 3, 5, 3),
    "grid_scan": lambda b: bp.grid_scan([b.counter], b.stage, 3, 4, 2, b.awp[0], 0, 22.5, 2),
    "fly": lambda b: bp.fly([flyer()]),
    "extras": lambda b: with_extras(bp.count([b.counter], 2), b),
}


@pytest.mark.parametrize("name", PLANS)
def test_our_plans_and_blueskys(lab, name):
    assert_whole(lab, emit(lab, PLANS[name](lab.bench)))


def test_a_bench_on_which_nothing_turns(lab):
    ours, layout = lab.bench, Layout(1, [{"step": 1, "kind": "hwp", "angle_deg": 22.5}])
    roles = {"awp": ours.awp, "stage": ours.stage, "counter": ours.counter}
    bench = type(ours)(layout=layout, mode_positions_mm=ours.mode_positions_mm, **roles)
    assert_whole(lab, emit(lab, plans.measure(layout.table({}), bench=bench)))


def test_fields_of_any_name_type_and_shape(lab, tmp_path):
    devices = odd_names() + odd_values()
    lab.RE(bp.count(devices, 2))
    header, run = lab.db[-1], lab.runs[-1]
    table, dataset = header.table(), header.xarray()
    for device in devices:
        column = f"{device.name}_" if device.name in ("time", "seq_num") else device.name
        for found in (table[column], header.data(column), dataset[column].values):
            for cell, value in zip(found, device.values, strict=True):
                np.testing.assert_array_equal(cell, value, device.name)
        for row, value in zip(run.streams["primary"], device.values, strict=True):
            if device.name != "peaks":
                np.testing.assert_array_equal(row[device.name], value, device.name)
    assert (table.image[1].dtype, table.peaks[1]["height"][1]) == (np.uint16, 0.25)
    assert (table.huge[1], table.mixed[1], table.raw[1]) == (2**70 + 1, 1, b"\xff\0")
    for kind in ("csv", "json", "h5"):
        run.export(tmp_path / f"odd.{kind}")


def test_a_stream_of_a_thousand_fields_and_one_of_no_events(lab, tmp_path):
    class Wide(Reads):
        def read(self):
            return {f"f{n}": {"value": n, "timestamp": 0.0} for n in range(1000)}

        def describe(self):
            return dict.fromkeys(self.read(), self._data_key)

    @bpp.run_decorator()
    def plan():
        yield from bps.declare_stream(lab.bench.stage, name="unused")
        yield from bps.trigger_and_read([Wide("wide")])

    lab.RE(plan())
    assert lab.db[-1].table().iloc[0, :-1].tolist() == list(range(1000))
    assert lab.db[-1].table("unused").shape == (0, 2)
    assert lab.runs[-1].streams["unused"] == []
    lab.runs[-1].export(tmp_path / "wide.h5")


def test_a_cameras_own_files(lab, tmp_path, caplog):
    frames = iter(np.arange(8.0).reshape(2, 2, 2).repeat(2, axis=0))
    img = sim.SynSignalWithRegistry(lambda: next(frames), name="img", save_path=f"{tmp_path}/old")
    (tmp_path / "old").mkdir()
    assert_whole(lab, emit(lab, bp.count([lab.bench.counter, img], 2)))
    taken = [np.load(path).tolist() for path in sorted(tmp_path.glob("old/*.npy"))]
    header = lab.db[-1]
    assert "img" not in header.table()
    with pytest.raises(ValueError, match="fill=True"):
        header.table(fields=["img"])
    readers = [
        header.table(fill=True).img,
        header.data("img"),
        header.xarray().img.values,
        [event["data"]["img"] for event in header.events(fill=True)],
        [row["img"] for row in rows(list(lab.runs[-1].documents(fill=True)), "primary")],
    ]
    assert [[frame.tolist() for frame in each] for each in readers] == [taken] * 5

    (tmp_path / "old").rename(tmp_path / "new")
    with pytest.raises(ValueError, match="set_root_map"):
        header.table(fill=True)
    assert "counter_coincidences" in header.xarray()
    assert "img is left out" in caplog.text
    lab.db.reg.set_root_map({str(tmp_path / "old"): str(tmp_path / "new")})
    assert [frame.tolist() for frame in header.data("img")] == taken


def test_a_file_of_an_unknown_kind_needs_its_handler(lab, tmp_path):
    img = sim.SynSignalWithRegistry(
        lambda: np.ones(2), name="img", save_path=tmp_path, save_spec="X"
    )
    lab.RE(bp.count([img]))
    with pytest.raises(ValueError, match=r"'X'.*register_handler"):
        lab.db[-1].table(fill=True)
    lab.db.reg.register_handler("X", sim.NumpySeqHandler)
    assert lab.db[-1].table(fill=True).img[1].tolist() == [1, 1]


@pytest.mark.parametrize("with_events", [True, False])
def test_frames_that_a_detector_streams_to_hdf5(tmp_path, with_events):
    frames = np.arange(24).reshape(4, 2, 3)
    with h5py.File(tmp_path / "a frame.h5", "w") as file:
        file["entry/data"] = frames
    db, run = open_db(), event_model.compose_run()
    key = {"source": "test", "dtype": "array", "shape": [2, 2, 3], "external": "STREAM:"}
    stream = run.compose_descriptor("primary", {"cam": key})
    resource = run.compose_stream_resource(
        "application/x-hdf5", (tmp_path / "a frame.h5").as_uri(), "cam", {"dataset": "entry/data"}
    )
    datum = resource.compose_stream_datum(
        {"start": 0, "stop": 2}, {"start": 1, "stop": 3}, stream.descriptor_doc
    )
    db.insert("start", run.start_doc)
    db.insert("descriptor", stream.descriptor_doc)
    db.insert("stream_resource", resource.stream_resource_doc)
    db.insert("stream_datum", datum)
    for _ in range(2 if with_events else 0):
        db.insert("event", stream.compose_event({}, {}))
    db.insert("stop", run.compose_stop())
    assert np.array_equal(db[-1].table(fill=True).cam.tolist(), frames.reshape(2, 2, 2, 3))


def test_a_point_taken_again_replaces_the_first_but_a_monitor_keeps_all(lab):
    detector, shutter = Reads("det", 10, 20, 21, 30), Signal(name="shutter", value=0)

    @bpp.monitor_during_decorator([shutter])
    @bpp.run_decorator()
    def plan():
        for point in range(3):
            yield from bps.checkpoint()
            yield from bps.trigger_and_read([detector])
            shutter.put(point + 1)
            if point == 1:
                yield Msg("pause")

    with pytest.raises(RunEngineInterrupted):
        lab.RE(plan())
    lab.RE.resume()
    header, run = lab.db[-1], lab.runs[-1]
    assert header.stop["num_events"]["primary"] == 3
    assert header.table().det.to_dict() == {1: 10, 2: 21, 3: 30}
    assert [event["data"]["det"] for event in header.events()] == [10, 21, 30]
    assert run.streams["primary"] == rows(list(run.documents()), "primary")
    assert [row["det"] for row in run.streams["primary"]] == [10, 21, 30]
    assert set(header.table("shutter_monitor").shutter) >= {1, 2, 3}


def test_a_replay_cannot_change_the_run(lab):
    lab.RE(bp.count([lab.bench.counter]))
    run, header = lab.runs[-1], lab.db[-1]
    assert [list(e["data"]) for e in header.events(fields=[".*_coincidences"])] == [
        ["counter_coincidences"]
    ]
    for _, document in run.documents():
        document.clear()
    assert (
        run.streams["primary"][0]["counter_herald_singles"]
        == header.table().iloc[0]["counter_herald_singles"]
    )
