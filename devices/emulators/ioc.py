"""An EPICS IOC on loopback, with motor records and a scaler record."""

import asyncio
import contextlib
import logging
import math
import os
import socket
import threading
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

from caproto import ChannelData, ChannelDouble, ChannelInteger, ChannelString
from caproto.asyncio.server import Context

from qw_bluesky.devices.emulators.motion import Motion
from qw_bluesky.devices.sim.mechanics import Mechanism
from qw_bluesky.devices.sim.twin import Twin

# caproto warns of high load whenever many records move at once.
logging.getLogger("caproto").addHandler(logging.NullHandler())


class _Record:
    def __init__(self, values: dict[str, Any], **hooks: Callable[[Any], Awaitable[None]]) -> None:
        """A client's write to a field completes when its hook returns."""
        kinds = {float: ChannelDouble, int: ChannelInteger, str: ChannelString}
        self.fields = {key: kinds[type(value)](value=value) for key, value in values.items()}
        for key, hook in hooks.items():
            self._hook(self.fields[key], hook)

    @staticmethod
    def _hook(field: ChannelData, hook: Callable[[Any], Awaitable[None]]) -> None:
        write = field.auth_write

        async def write_and_act(*args: Any, **kwargs: Any) -> Any:
            status = await write(*args, **kwargs)
            await hook(field.value)
            return status

        field.auth_write = write_and_act

    async def _post(self, **values: float) -> None:
        for key, value in values.items():
            if self.fields[key].value != value:
                await self.fields[key].write(value)


class MotorRecord(_Record):
    """The fields of a motor record that the driver uses, behaving as version 7.4 was seen to."""

    def __init__(
        self, mechanism: Mechanism, units: str, limits: tuple[float, float], speed: float = 1
    ) -> None:
        self.motion, self._speed = Motion(mechanism, (-math.inf, math.inf)), speed
        #: Whether it says "moving" and stands still, whatever it is told.
        self.stuck = False
        #: The severity and the bits of MSTA with which moves end, though they arrive.
        self.alarm, self.problem_bits = 0, 0
        self._task: asyncio.Task[None] | None = None
        self._is_homing, self._homed_bit = False, 0
        self._waiting: float | None = None
        flags = ("DIR", "FOFF", "SET", "MOVN", "HLS", "LLS", "TDIR", "STOP", "HOMF", "HOMR", "SEVR")
        values = {"VAL": float(mechanism.dial), "RBV": float(mechanism.dial), "EGU": units}
        values |= {"OFF": 0.0, "VELO": float(mechanism.speed), "ACCL": 0.0, "DMOV": 1}
        values |= {"LLM": float(limits[0]), "HLM": float(limits[1]), "SPMG": 3, "MSTA": 2.0}
        hooks = {"STOP": self._stop, "SPMG": self._hold, "HOMF": self._home, "HOMR": self._home}
        super().__init__(values | dict.fromkeys(flags, 0), VAL=self._go, **hooks)

    async def _go(self, position: float) -> None:
        low, high, offset = (self.fields[key].value for key in ("LLM", "HLM", "OFF"))
        self._is_homing = False
        if self.fields["SET"].value:  # only the calibration changes
            await self._post(OFF=position - self.motion.mechanism.dial, RBV=position)
        elif self.fields["SPMG"].value < 2:  # it waits for Go
            self._waiting = position
        elif low >= high or low <= position <= high:
            rate = 0 if self.stuck else self.fields["VELO"].value * self._speed
            self.motion.start(position - offset, rate)
            if self._task is None or self._task.done():
                self._task = asyncio.create_task(self._move())

    async def _home(self, _: int) -> None:
        await self._go(self.fields["OFF"].value)
        self._is_homing = True

    async def _stop(self, _: int) -> None:
        self.motion.stop()
        await self._post(STOP=0)

    async def _hold(self, choice: int) -> None:
        if choice < 2:
            self.motion.stop()
        elif (position := self._waiting) is not None:
            self._waiting = None
            await self._go(position)

    async def _move(self) -> None:
        while self.motion.target is not None:
            await self._post(DMOV=0, MOVN=1)
            await asyncio.sleep(0.02)
            if self.motion.advance() == "arrived" and self._is_homing:
                self._homed_bit = 1 << 14  # which a later homing that is cut short leaves set
            switch = self.motion.switch
            position = float(self.motion.mechanism.dial) + self.fields["OFF"].value
            await self._post(RBV=position, HLS=int(switch > 0), LLS=int(switch < 0))
            if self.motion.target is None:
                bits = float(2 | self._homed_bit | self.problem_bits)
                await self._post(MSTA=bits, SEVR=self.alarm, MOVN=0, HOMF=0, HOMR=0, DMOV=1)


class ScalerRecord(_Record):
    """`channels` are those of the coincidences, the signal and the herald."""

    def __init__(
        self,
        twin: Twin,
        window_ns: float = 3,
        channels: tuple[int, int, int] = (4, 3, 2),
        speed: float = 1,
        clock_hz: float = 5e7,
    ) -> None:
        self._twin, self._window_ns, self._channels, self._speed = twin, window_ns, channels, speed
        #: Whether a gate never ends by itself.
        self.stuck = False
        self._stopped: asyncio.Event | None = None
        counts = {f"S{channel}": 0.0 for channel in range(1, 65)}
        super().__init__(
            {"CNT": 0, "TP": 1.0, "T": 0.0, "FREQ": clock_hz} | counts, CNT=self._count
        )

    async def _count(self, start: int) -> None:
        if self._stopped:
            self._stopped.set()
        if not start:
            return
        self._stopped = stopped = asyncio.Event()
        clock_hz, start_s = self.fields["FREQ"].value, self._twin.clock.elapsed_s()
        length_s = round(self.fields["TP"].value * clock_hz) % 2**32 / clock_hz  # a 32-bit preset
        began = (loop := asyncio.get_running_loop()).time()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stopped.wait(), None if self.stuck else length_s / self._speed)
            length_s = min((loop.time() - began) * self._speed, length_s)
        if self._stopped is stopped:
            counts = self._twin.count(start_s, length_s, self._window_ns, delays_ns=0)
            await self._post(
                **{f"S{n}": min(c, 2**32 - 1) for n, c in zip(self._channels, counts, strict=True)},
                T=length_s,
                CNT=0,
            )


class IOC:
    """Serves `records` by name at `address`, on loopback. Port 0 is any that is free."""

    def __init__(self, port: int = 0) -> None:
        self.records: dict[str, _Record] = {}
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", port))
            self.port = int(probe.getsockname()[1])
        self.address = f"127.0.0.1:{self.port}"
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        ready = threading.Event()

        async def started(_: Any) -> None:
            ready.set()

        async def serve() -> None:
            self._loop, self._ending = asyncio.get_running_loop(), asyncio.Event()
            fields = {
                f"{name}.{key}": field
                for name, record in self.records.items()
                for key, field in record.fields.items()
            }
            server = Context(fields, ["127.0.0.1"])
            server.ca_server_port = self.port
            task = asyncio.create_task(server.run(startup_hook=started))
            await self._ending.wait()
            for circuit in list(server.circuits):
                circuit.client.close()
            for transport in server.udp_socks.values():
                transport.close()
            await asyncio.sleep(0.05)
            task.cancel()
            await asyncio.wait([task], timeout=5)

        # Beacons go to a socket of our own, since no repeater need be running.
        self._beacons = socket.socket(type=socket.SOCK_DGRAM)
        self._beacons.bind(("127.0.0.1", 0))
        with _environment(
            EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
            EPICS_CAS_BEACON_ADDR_LIST=f"127.0.0.1:{self._beacons.getsockname()[1]}",
        ):
            self._thread = threading.Thread(target=lambda: asyncio.run(serve()), daemon=True)
            self._thread.start()
            if not ready.wait(30):
                raise OSError(f"The emulated IOC did not start at {self.address}.")

    def close(self) -> None:
        thread, self._thread = self._thread, None
        if thread:
            if thread.is_alive():
                self._loop.call_soon_threadsafe(self._ending.set)
            thread.join(10)
            self._beacons.close()


@contextlib.contextmanager
def _environment(**values: str) -> Iterator[None]:
    """Caproto takes its settings from the environment alone."""
    before = {key: os.environ[key] for key in values if key in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for key in values:
            del os.environ[key]
        os.environ.update(before)
