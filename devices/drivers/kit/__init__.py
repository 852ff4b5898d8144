"""What a driver in another package builds on. docs/drivers.md is the guide."""

from qw_bluesky.devices.drivers.kit.counter import GatedCounter
from qw_bluesky.devices.drivers.kit.instrument import Job
from qw_bluesky.devices.drivers.kit.motor import MotorPlate, MotorStage, Roles
from qw_bluesky.devices.drivers.kit.ports import SerialOptions
from qw_bluesky.devices.drivers.kit.tagger import Tagger, TaggerOptions

__all__ = [
    "GatedCounter",
    "Job",
    "MotorPlate",
    "MotorStage",
    "Roles",
    "SerialOptions",
    "Tagger",
    "TaggerOptions",
]
