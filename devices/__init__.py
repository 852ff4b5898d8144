"""The bench and its ophyd devices."""

from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.factory import create
from qw_bluesky.devices.moves import DeviceError

__all__ = ["Bench", "DeviceError", "create"]
