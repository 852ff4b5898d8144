"""A plan of your own, from the stubs: the Hadamard walk as the linear input polarisation turns."""

import math

from bluesky.preprocessors import run_wrapper

from qw_bluesky import CoinTable, open_lab
from qw_bluesky.plans import apply_coin_table, prepare_polarization, scan_modes


def sweep(angles_deg, found):
    yield from apply_coin_table(CoinTable.hadamard(4))
    for angle in angles_deg:
        radians = math.radians(angle)
        yield from prepare_polarization([math.cos(radians), math.sin(radians)])
        found[angle] = yield from scan_modes(count_time=2)


with open_lab("sim") as lab:
    estimates = {}
    lab.RE(run_wrapper(sweep([0, 45, 90], estimates), md={"plan_name": "sweep"}))
    for angle, estimate in estimates.items():
        print(f"{angle:2} deg (simulated): {estimate.probabilities.round(3)}")
