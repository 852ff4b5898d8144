"""What the drivers of EPICS records share."""

import os
import threading
from typing import Any

import ophyd
from pydantic import Field, PositiveFloat

from qw_bluesky.devices.drivers.kit.instrument import Instrument, Job, claim
from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.files.models import Settings

#: What the records of ``qw emulate`` begin with.
EMULATED = "QW:EMULATED:"
_CURE = "Check the record's name and kind, that its IOC runs, and EPICS_CA_ADDR_LIST."
_AUTO, _LIST = "EPICS_CA_AUTO_ADDR_LIST", "EPICS_CA_ADDR_LIST"


class RecordOptions(Settings):
    """Where a record is."""

    prefix: str = Field(pattern=r"^[!-~]+$", description="The record's name, such as LAB:m1.")
    ioc: str | None = Field(
        None,
        pattern=r"^[\w.-]+(:\d{1,5})?$",
        description="HOST or HOST:PORT, to add to EPICS_CA_ADDR_LIST.",
    )
    timeout_s: PositiveFloat = Field(5.0, description="The longest wait for a reply.")

    @property
    def place(self) -> tuple[str, ...]:
        return (self.prefix,)


class _Searches:
    """Where this process looks for records. Channel Access takes that from the environment."""

    def __init__(self) -> None:
        self._lock, self._has_real = threading.Lock(), False
        self._iocs: list[str] = []
        #: The lab's own settings, while they are put aside.
        self._own: dict[str, str] = {}

    def include(self, ioc: str | None, *, emulated: bool) -> None:
        """A rehearsal keeps to loopback, until the process opens a real record as well."""
        with self._lock:
            if not emulated:
                self._has_real = True
            if ioc and ioc not in self._iocs:
                self._iocs.append(ioc)
            if self._has_real:
                os.environ.update(self._own)
                self._own = {}
            elif ioc and not self._own:
                self._own = {_AUTO: os.getenv(_AUTO, "YES"), _LIST: os.getenv(_LIST, "")}
                os.environ.update({_LIST: ioc, _AUTO: "NO"})
            if listed := [*os.getenv(_LIST, "").split(), *self._iocs]:
                os.environ[_LIST] = " ".join(dict.fromkeys(listed))


_searches = _Searches()


class EpicsRecord(Instrument):
    """An instrument behind Channel Access."""

    @classmethod
    def check_installed(cls) -> None:
        if ophyd.get_cl().name == "dummy":
            raise ValueError(
                "The EPICS drivers need caproto or pyepics, and OPHYD_CONTROL_LAYER must not be "
                "dummy. Install caproto with: pip install 'qw-bluesky[epics]'"
            )

    def _claim(self, field: str) -> ophyd.Signal:
        """Lock the record against other processes, connect to one field and return its signal."""
        o = self.options
        self.simulated = o.prefix.startswith(EMULATED)
        self._resources.enter_context(claim(f"epics {o.prefix}", o.prefix))
        _searches.include(o.ioc, emulated=self.simulated)
        probe = ophyd.EpicsSignalRO(f"{o.prefix}.{field}", name=field)
        self._resources.callback(probe.destroy)
        self._await([probe], o.timeout_s)
        return probe

    def _await(self, signals: list[ophyd.Signal], limit_s: float | None = None) -> None:
        """Wait until they connect. The default is long, since a whole bench's fields queue."""
        for _ in Job().poll(limit_s or 12 * self.options.timeout_s, 0.05):
            if not (missing := [signal.pvname for signal in signals if not signal.connected]):
                return
        raise DeviceError(f"no answer from {missing[0]}. {_CURE}")

    def _get(self, signal: ophyd.Signal) -> Any:
        """Ask the IOC itself, since a monitor's value could be out of date."""
        limit_s = self.options.timeout_s
        try:
            value = signal.get(use_monitor=False, timeout=limit_s, connection_timeout=limit_s)
        except Exception as error:  # each control layer has its own for an IOC that has gone
            raise TimeoutError from error
        if value is None or not signal.connected:  # pyepics may hand back what it last heard
            raise TimeoutError
        return value

    def _put(self, signal: ophyd.Signal, value: float, **kwargs: object) -> None:
        signal.put(value, connection_timeout=self.options.timeout_s, **kwargs)

    def _named(self, error: Exception) -> DeviceError:
        if isinstance(error, TimeoutError | ophyd.utils.DisconnectedError):
            error = DeviceError(f"no answer from {self.options.prefix}. {_CURE}")
        return super()._named(error)
