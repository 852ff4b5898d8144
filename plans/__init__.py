"""Bluesky plans, and the stubs that they are made of."""

from qw_bluesky.analysis.estimate import NoLightError
from qw_bluesky.plans.alignment import align_coupler
from qw_bluesky.plans.calibration import calibrate
from qw_bluesky.plans.campaigns.plan import campaign
from qw_bluesky.plans.commissioning import commission
from qw_bluesky.plans.core.recovery import Recovery
from qw_bluesky.plans.delay import find_delay
from qw_bluesky.plans.g2 import measure_g2
from qw_bluesky.plans.generating import generate
from qw_bluesky.plans.holding import hold
from qw_bluesky.plans.measuring import measure, reproduce_paper, train_and_measure
from qw_bluesky.plans.stubs import apply_coin_table, home, prepare_polarization, scan_modes
from qw_bluesky.plans.visibility import measure_visibility

__all__ = [
    "NoLightError",
    "Recovery",
    "align_coupler",
    "apply_coin_table",
    "calibrate",
    "campaign",
    "commission",
    "find_delay",
    "generate",
    "hold",
    "home",
    "measure",
    "measure_g2",
    "measure_visibility",
    "prepare_polarization",
    "reproduce_paper",
    "scan_modes",
    "train_and_measure",
]
