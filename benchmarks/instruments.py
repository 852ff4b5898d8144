"""The drivers at work. Every instrument is emulated, and all data is simulated."""

import contextlib
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import ophyd
import yaml
from bluesky import RunEngine

from qw_bluesky import CoinTable, open_lab
from qw_bluesky.devices.drivers.tdc1 import decoded
from qw_bluesky.entropy.pairing import Pairing
from qw_bluesky.entropy.tags import Tags
from qw_bluesky.lab.assembly import assemble
from qw_bluesky.lab.emulation import emulate
from qw_bluesky.lab.profile import load_profile
from qw_bluesky.plans import apply_coin_table, train_and_measure

WINDOW_NS, CHUNK = 3, 1 << 20


def fidelities() -> None:
    print("| Motors | True fidelity, seeds 1 to 3 |\n|---|---|")
    for motors in ("elliptec", "apt", "newport", "epics"):
        found = []
        for seed in (1, 2, 3):
            with (
                tempfile.TemporaryDirectory() as folder,
                emulate(motors=motors, seed=seed, speed=200) as emulation,
                open_lab(emulation.profile, folder) as lab,
            ):
                lab.RE(train_and_measure("gaussian", refine=5))
                found.append(f"{emulation.twin.true_fidelity('gaussian'):.4f}")
        print(f"| `{motors}` | {', '.join(found)} |")


def table_time(ports: list[int], driver: str, only: int | None = None) -> tuple[float, list[float]]:
    """A table's mean time at life's speed, and each port's time in motion.

    With `only`, the plates on the other ports stay at zero.
    """
    plates = iter(
        {"driver": driver, "port": f"port{port}"} | ({"address": i} if driver == "elliptec" else {})
        for i, port in enumerate(ports)
    )
    wiring = {
        "steps": 4,
        "plates": [[next(plates) for _ in range(row + 1)] for row in range(4)],
        "awp": [{"driver": "apt", "port": f"awp{i}"} for i in range(3)],
        "stage": {"driver": "apt", "port": "stage"},
        "counter": {"driver": "tdc1", "port": "counter"},
    }
    with contextlib.ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "wiring.yaml"
        path.write_text(yaml.safe_dump(wiring))
        emulation = stack.enter_context(emulate(path))
        bench, _ = assemble(load_profile(emulation.profile))
        stack.callback(bench.close)
        engine, rng, start = RunEngine(), np.random.default_rng(0), time.perf_counter()
        turning = [only in (None, port) for port in ports]
        for low in (30, 0, 30, 0):
            table = CoinTable(rng.uniform(low, low + 15, 10) * turning)
            engine(apply_coin_table(table, bench=bench))
        elapsed_s = time.perf_counter() - start
        units = dict.fromkeys(emulation.instruments[plate.name] for plate in bench.devices[:10])
        return elapsed_s / 4, [unit.moving_s / 4 for unit in units]


def ports() -> None:
    print("\n| Ten plates | A table | Busiest port alone | Ratio | Its motion alone | Ratio |")
    print("|---|---|---|---|---|---|")
    for name, driver, layout in (
        ("ELL14s on 2 buses", "elliptec", [i % 2 for i in range(10)]),
        ("ELL14s on 4 buses", "elliptec", [i % 4 for i in range(10)]),
        ("K10CR1s on 10 ports", "apt", list(range(10))),
    ):
        elapsed_s, moving_s = table_time(layout, driver)
        alone_s, _ = table_time(layout, driver, only=int(np.argmax(moving_s)))
        print(
            f"| {name} | {elapsed_s:.2f} s | {alone_s:.2f} s | {elapsed_s / alone_s:.2f} "
            f"| {max(moving_s):.2f} s | {elapsed_s / max(moving_s):.2f} |"
        )


def clicks(count: int) -> Tags:
    """Two detectors at 750,000 clicks a second each, of which 15 % are in pairs."""
    rng, pairs = np.random.default_rng(0), int(count * 0.075)
    times = rng.integers(0, int(count / 1.5e6 * 1e12), count)
    channels = rng.integers(0, 2, count).astype(np.uint8)
    times[pairs : 2 * pairs] = times[:pairs] + rng.normal(0, 500, pairs).astype(np.int64)
    channels[:pairs], channels[pairs : 2 * pairs] = 0, 1
    order = times.argsort()
    return Tags(times[order], channels[order])


def chunks(tags: Tags) -> list[Tags]:
    starts = range(0, len(tags.times_ps), CHUNK)
    return [Tags(*(column[start : start + CHUNK] for column in tags)) for start in starts]


def ours(tags: Tags) -> int:
    pairing = Pairing(WINDOW_NS)
    for chunk in chunks(tags):
        pairing.add(chunk)
    return int(pairing.coincidences[1])


def searched(heralds: np.ndarray, signals: np.ndarray) -> int:
    reach = WINDOW_NS * 500
    ends = signals.searchsorted(heralds + reach, "right")
    return int((ends - signals.searchsorted(heralds - reach)).sum())


def pairing() -> None:
    tags = clicks(count := 20_000_000)
    apart = [tags.times_ps[tags.channels == channel] for channel in (0, 1)]
    ways = {
        "`Pairing`": lambda: ours(tags),
        "`searchsorted`, from the same stream": lambda: searched(
            *(tags.times_ps[tags.channels == channel] for channel in (0, 1))
        ),
        "`searchsorted`, channels already apart": lambda: searched(*apart),
    }
    best_s, counts = dict.fromkeys(ways, np.inf), set()
    for _ in range(5):
        for name, way in ways.items():
            start = time.process_time()
            counts.add(way())
            best_s[name] = min(best_s[name], time.process_time() - start)
    assert len(counts) == 1, counts
    print("\n| Pairing by | Million tags a second | Time over ours |\n|---|---|---|")
    for name, time_s in best_s.items():
        print(f"| {name} | {count / time_s / 1e6:.0f} | {time_s / best_s['`Pairing`']:.1f} |")

    words = (tags.times_ps // 2000 % 2**27 << 5 | 1 << 2 * tags.channels).astype("<u4")
    for length in (count // 10, count):
        paired = Pairing(6)
        tracemalloc.start()
        pieces = (words[start : start + 2**16].tobytes() for start in range(0, length, 2**16))
        for times_ps, inputs in decoded(pieces):
            paired.add(Tags(times_ps, inputs // 2))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"Decoding and pairing {length:,} TDC1 stamps peaks at {peak / 1e6:.1f} MB.")


if __name__ == "__main__":
    ophyd.set_cl("caproto")  # pyepics would look only for the first emulated IOC
    fidelities()
    ports()
    pairing()
