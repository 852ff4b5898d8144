"""Serial ports: shared within a process, closed to others, and reopened once they are back."""

import contextlib
import errno
import os
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import serial
from pydantic import Field, PositiveFloat, StringConstraints

from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.files.models import Settings

if sys.platform == "win32":
    _FAULTS: tuple[type[Exception], ...] = (OSError,)
else:
    import termios

    _FAULTS = (OSError, termios.error)

_WAIT_S = 0.02


class SerialOptions(Settings):
    """The options of an instrument on a serial port.

    Parameters
    ----------
    port, timeout_s
        The port's name, and the longest wait for a reply.
    """

    port: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)] = Field(
        description="Such as COM3, /dev/ttyUSB0 or /dev/serial/by-id/..."
    )
    timeout_s: PositiveFloat = Field(2.0, description="The longest wait for a reply.")

    @property
    def place(self) -> tuple[str, ...]:
        """What a profile may give to one device only: a port, or a port and an address on it."""
        return (canonical(self.port),)


def port_with_serial(serial_number: str) -> str:
    """The port of the USB device that has this serial number."""
    from serial.tools import list_ports

    ports = {port.device: port.serial_number or "" for port in list_ports.comports()}
    for name, number in ports.items():
        if number in (serial_number, f"{serial_number}A"):  # FTDI's Windows driver adds the letter
            return name
    found = ", ".join(f"{number} on {name}" for name, number in sorted(ports.items()) if number)
    raise DeviceError(
        f"no port has the serial number {serial_number}. Check the cable, and on Windows that its "
        f"virtual COM port (VCP) is switched on. Found: {found or 'none'}."
    )


def canonical(port: str) -> str:
    """One spelling for all the names of a port."""
    bare = port.removeprefix("\\\\.\\").upper()
    return bare if bare.startswith("COM") and bare[3:].isdigit() else os.path.realpath(port)


class Port:
    """A port whose calls return promptly, and raise a DeviceError when it is lost.

    Whoever is in an exchange holds `lock`. Each exchange begins with `drain`.
    """

    def __init__(self, name: str, settings: dict[str, Any]) -> None:
        self.name, self.settings, self.users = name, settings, 0
        self.lock = threading.RLock()
        self._serial: serial.Serial | None = None
        #: Gives the port's name anew, for a unit that may come back under another.
        self.find: Callable[[], str] | None = None

    def drain(self) -> None:
        """Forget what has arrived, reopening the port if it was unplugged meanwhile."""
        if self._serial:
            with contextlib.suppress(DeviceError), self._guard() as line:
                line.reset_input_buffer()
                _ = line.in_waiting  # on Windows only this notices a handle that has died
                return
        self._open()

    def write(self, data: bytes) -> None:
        with self._guard() as line:
            line.write(data)

    def read(self, most: int | None = None) -> bytes:
        """What has arrived, or nothing after 20 ms. With `most`, all that those 20 ms bring."""
        with self._guard() as line:
            return line.read(most or line.in_waiting or 1)

    def close(self) -> None:
        line, self._serial = self._serial, None
        if line:
            with contextlib.suppress(*_FAULTS):
                if line.out_waiting:  # closing would wait for a unit that has stopped listening
                    line.reset_output_buffer()
            with contextlib.suppress(*_FAULTS):
                line.close()

    @contextlib.contextmanager
    def _guard(self) -> Iterator[serial.Serial]:
        try:
            if self._serial is None:
                raise OSError("it is closed")
            yield self._serial
        except _FAULTS as error:
            self.close()
            raise DeviceError(
                f"the port {self.name} was lost ({error}). Check its cable and power."
            ) from None

    def _open(self) -> None:
        self.name = self.find() if self.find else self.name
        try:
            self._serial = line = serial.Serial(
                self.name, timeout=_WAIT_S, write_timeout=2, exclusive=True, **self.settings
            )
        except _FAULTS as error:
            raise DeviceError(f"the port {self.name} {_why_closed(error)}") from None
        if hasattr(line, "set_buffer_size"):  # Windows' 4 kB would overrun with time tags
            line.set_buffer_size(rx_size=1 << 22)
        if line.rtscts:
            with contextlib.suppress(*_FAULTS):  # a pseudo-terminal has no such line
                line.rts = True


def _why_closed(error: Exception) -> str:
    code = getattr(error, "errno", None)
    # Windows denies access to a port that is open elsewhere, and pyserial keeps only the text.
    if code in (errno.EAGAIN, errno.EBUSY) or "PermissionError" in str(error):
        return "is in use by another process. Close that program or lab first."
    if code == errno.EACCES:
        return "may not be opened by this user. On Linux, join the group that owns it (dialout)."
    from serial.tools.list_ports import comports

    found = ", ".join(sorted(port.device for port in comports())) or "none"
    reason = os.strerror(code) if code else error
    return f"cannot be opened ({reason}). Check its name and cable. Ports found: {found}."


_ports: weakref.WeakValueDictionary[str, Port] = weakref.WeakValueDictionary()
_opening = threading.Lock()


@contextlib.contextmanager
def shared_port(name: str, **settings: Any) -> Iterator[Port]:
    """The one `Port` of this name, open until its last user leaves. `settings` go to pyserial."""
    with _opening:
        # A link can lead elsewhere after replugging, so the names are resolved afresh.
        same = (p for p in _ports.values() if p.users and canonical(p.name) == canonical(name))
        port = next(same, None)
        if port is None:
            _ports[name] = port = Port(name, settings)
            port.drain()
        elif port.settings != settings:
            raise DeviceError(f"the port {name} is already open for another kind of instrument.")
        port.users += 1
    try:
        yield port
    finally:
        with _opening:
            port.users -= 1
            if not port.users:
                port.close()
