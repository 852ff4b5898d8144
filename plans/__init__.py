"""Bluesky plans, and the stubs that they are made of."""

from qw_bluesky.analysis.estimate import NoLightError
from qw_bluesky.plans.alignment import align_coupler
from qw_bluesky.plans.calibration import calibrate
from qw_bluesky.plans.campaigns.plan import campaign
from qw_bluesky.plans.g2 import measure_g2
from qw_bluesky.plans.generating import generate
from qw_bluesky.plans.holding import hold
from qw_bluesky.plans.homing import home
from qw_bluesky.plans.measuring import measure, train_and_measure
from qw_bluesky.plans.paper import reproduce_paper
from qw_bluesky.plans.stubs import apply_coin_table, prepare_polarization, scan_modes

__all__ = [
    "NoLightError",
    "align_coupler",
    "apply_coin_table",
    "calibrate",
    "campaign",
    "generate",
    "hold",
    "home",
    "measure",
    "measure_g2",
    "prepare_polarization",
    "reproduce_paper",
    "scan_modes",
    "train_and_measure",
]
