"""What a driver in another package builds on. docs/drivers.md is the guide."""

from qw_bluesky.devices.drivers.gated import GatedCounter
from qw_bluesky.devices.drivers.jobs import Job
from qw_bluesky.devices.drivers.motor import MotorPlate, MotorStage
from qw_bluesky.devices.drivers.ports import SerialOptions
from qw_bluesky.devices.drivers.roles import Roles

__all__ = ["GatedCounter", "Job", "MotorPlate", "MotorStage", "Roles", "SerialOptions"]
