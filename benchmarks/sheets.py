"""Rounds of ``qw analyze --next`` on sheets from 20 twins of `sim`. All data is simulated."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
from _twins import bench_and_twin, header, random_target, row

from qw_bluesky import CoinTable, train
from qw_bluesky.cli import app
from qw_bluesky.walk.polarization import awp_angles_deg

TWINS, ROUNDS, SECONDS = 20, 3, 1
#: A student takes this long to set the dials, and again to move the coupler.
DIALS_S, COUPLER_S = 120, 30
SHEETS = {"With singles, seconds and the window": 6, "Coincidences alone": 2}


def set_dials(twin, table, light):
    angles = np.round(4 * np.append(table.flat_deg, awp_angles_deg(light))) / 4
    for mount, angle in zip((*twin.plates, *twin.awp), angles, strict=True):
        mount.turn(angle)
    twin.clock.skip_to(twin.clock.time() + DIALS_S)


def sheet(twin, columns):
    rows = [["x", "coincidences", "signal singles", "herald singles", "seconds", "window (ns)"]]
    for x, place_mm in zip(range(-4, 5, 2), twin.mode_positions_mm, strict=True):
        twin.stage.turn(place_mm)
        twin.clock.skip_to(twin.clock.time() + COUPLER_S)
        rows.append([x, *twin.count(twin.clock.elapsed_s(), SECONDS, 3), SECONDS, 3])
    return "\n".join(",".join(map(str, cells[:columns])) for cells in rows)


def course(seed, columns):
    """The true fidelity of the first table, and of each corrected one."""
    _, twin = bench_and_twin(seed)
    target = random_target(seed)
    np.savetxt("target.txt", target)
    found = train(target, plate_step_deg=0.25)
    found.table.save("table.csv")
    command = "analyze counts.csv --target target.txt --table table.csv --next table.csv --data ."
    for done in range(ROUNDS + 1):
        set_dials(twin, CoinTable.load("table.csv"), found.polarization)
        yield twin.true_fidelity(target)
        if done < ROUNDS:
            Path("counts.csv").write_text(sheet(twin, columns))
            with contextlib.redirect_stdout(io.StringIO()):
                app([*command.split(), "--polarization", found.polarization], standalone_mode=False)


if __name__ == "__main__":
    header("Median true fidelity", "First table", "1 round", "2 rounds", "3 rounds", "Worst twin")
    for name, columns in SHEETS.items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            true = np.array([list(course(seed, columns)) for seed in range(TWINS)])
        row(name, *(f"{value:.4f}" for value in (*np.median(true, axis=0), true[:, -1].min())))
