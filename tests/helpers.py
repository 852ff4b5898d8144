import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from ophyd import Component, Device, Signal, SoftPositioner
from ophyd.status import DeviceStatus

from qw_bluesky import CoinTable, simulate
from qw_bluesky.devices import Bench
from qw_bluesky.lab.assembly import assemble
from qw_bluesky.lab.profile import load_profile
from qw_bluesky.results.kinds import GROUP

ROOT = Path(__file__).parent.parent
EXAMPLE = ROOT / "examples/qw-polarization-sweep"
QW = [sys.executable, "-m", "qw_bluesky.cli"]


def twin_bench(profile="sim", seed=1, **overrides):
    """A bench and its twin, with no lab."""
    return assemble(load_profile(profile, seed=seed, noise_seed=seed, **overrides))


class OwnCounter(Device):
    """A lab's counter, on plain ophyd, behind plates that are all 0.6 degrees off."""

    count_time = Component(Signal, value=1.0, kind="config")
    window_ns = Component(Signal, value=2.0, kind="config")
    coincidences = Component(Signal, value=0)
    signal_singles = Component(Signal, value=0)
    herald_singles = Component(Signal, value=0)
    broken = False

    def output(self):
        return simulate(CoinTable([plate.position + 0.6 for plate in self.plates]), "H")

    def trigger(self):
        heralds = 1e7 * self.count_time.get()
        self.coincidences.put(round(heralds / 10 * self.output()[int(self.slide.position)]))
        self.herald_singles.put(round(heralds))
        status = DeviceStatus(self)
        status.set_exception(OSError("cable out")) if self.broken else status.set_finished()
        return status


def own_bench(plate_limits=(0, 360), stage_limits=(0, 3), steps=2):
    def axis(name, limits=plate_limits):
        return SoftPositioner(name=name, init_pos=0.0, limits=limits)

    counter = OwnCounter(name="cc")
    numbers = itertools.count()
    plates = [[axis(f"p{next(numbers)}") for _ in range(row + 1)] for row in range(steps)]
    counter.plates, counter.slide = [*itertools.chain(*plates)], axis("slide", stage_limits)
    return Bench(
        plates=plates,
        awp=[axis(f"a{i}") for i in range(3)],
        stage=counter.slide,
        counter=counter,
        mode_positions_mm=range(steps + 1),
        plate_step_deg=0.05,
    )


def events(documents, stream):
    descriptors = {d["uid"] for n, d in documents if n == "descriptor" and d["name"] == stream}
    return [d for n, d in documents if n == "event" and d["descriptor"] in descriptors]


def rows(documents, stream):
    return [event["data"] for event in events(documents, stream)]


def last_counts(primary):
    """The coincidences of the last scan, summed over its passes, from -x to +x."""
    last = [row for row in primary if row["scan"] == primary[-1]["scan"]]
    return [
        sum(row["counter_coincidences"] for row in last if row["mode"] == mode)
        for mode in sorted({row["mode"] for row in last})
    ]


def install_example(monkeypatch, entry):
    """As pip would leave the example, for the processes that the test starts."""
    info = Path("site/sweep-0.1.dist-info").absolute()
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Name: sweep\nVersion: 0.1\n")
    (info / "entry_points.txt").write_text(f"[{GROUP}]\nsweep = {entry}\n")
    paths = [str(info.parent), str(EXAMPLE), os.environ.get("PYTHONPATH")]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(filter(None, paths)))


def python(code, **kwargs):
    """Run `code` in a process of its own, and return what it printed."""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=240, **kwargs
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    return done.stdout


#: The three steps of Bian et al., Phys. Rev. Lett. 114, 203602 (2015).
BIAN = [
    {"step": 2, "sites": [-1], "kind": "hwp", "angle_deg": 45},
    {"step": 2, "sites": [1], "kind": "hwp", "mount": "theta"},
    {"step": 3, "sites": [0], "kind": "hwp", "angle_deg": 22.5},
]


def random_layout(seed):
    """Steps, elements of every kind in no order, and an angle for each mount."""
    rng = np.random.default_rng(seed)
    steps, elements = int(rng.integers(1, 11)), []
    for index in range(5 + 3 * steps):
        kind, step = (
            ("hwp", "qwp", "retarder", "phase", "loss")[index % 5],
            int(rng.integers(steps)) + 1,
        )
        element = {"step": step, "kind": kind}
        if sites := [x for x in range(1 - step, step, 2) if rng.random() < 0.5]:
            element["sites"] = sites
        if kind == "loss":
            element["transmission"] = (
                rng.uniform(0.2, 1, 2).tolist() if index % 2 else rng.uniform(0.2, 1)
            )
        elif kind == "phase":
            element["phase_deg"] = rng.uniform(-180, 180)
        elif index and rng.random() < 0.4:
            element["angle_deg"] = rng.uniform(0, 180)
        else:
            element["mount"] = f"m{rng.integers(2 * steps)}"
        if kind == "retarder":
            element["retardance_deg"] = rng.uniform(0, 360)
        elements.append(element)
    return steps, elements, {e["mount"]: rng.uniform(0, 180) for e in elements if "mount" in e}


def without_tags(bench):
    """Have a twin's counter refuse time tags, as most coincidence units would."""

    def refuse(value):
        if value != "off":
            raise ValueError("it has no time tags.")
        return value

    bench.counter._accept_tagging = refuse


def assert_same_through_tiled(header, tiled_header):
    """Each table equals the one that databroker's own Broker makes, whose times are in UTC."""
    import pandas

    assert header.stream_names == tiled_header.stream_names
    for stream in header.stream_names:
        ours, theirs = header.table(stream, timezone="UTC"), tiled_header.table(stream)
        # Its order of columns changes from one process to the next.
        pandas.testing.assert_frame_equal(ours, theirs, check_like=True, check_exact=True)
