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
    """The fields of a motor record that ophyd's EpicsMotor uses."""

    def __init__(
        self, mechanism: Mechanism, units: str, limits: tuple[float, float], speed: float = 1
    ) -> None:
        self.motion, self._speed = Motion(mechanism, (-math.inf, math.inf)), speed
        #: Whether it says "moving" and stands still, whatever it is told.
        self.stuck = False
        self._task: asyncio.Task[None] | None = None
        flags = ("DIR", "FOFF", "SET", "MOVN", "HLS", "LLS", "TDIR", "STOP", "HOMF", "HOMR")
        values = {"VAL": float(mechanism.dial), "RBV": float(mechanism.dial), "EGU": units}
        values |= {"OFF": 0.0, "VELO": float(mechanism.speed), "ACCL": 0.0, "DMOV": 1}
        values |= {"LLM": float(limits[0]), "HLM": float(limits[1])} | dict.fromkeys(flags, 0)
        super().__init__(values, VAL=self._go, STOP=self._stop, HOMF=self._home, HOMR=self._home)

    async def _go(self, dial: float) -> None:
        low, high = self.fields["LLM"].value, self.fields["HLM"].value
        if low >= high or low <= dial <= high:
            self.motion.start(dial, 0 if self.stuck else self.fields["VELO"].value * self._speed)
            if self._task is None or self._task.done():
                self._task = asyncio.create_task(self._move())

    async def _home(self, _: int) -> None:
        await self._go(0.0)

    async def _stop(self, _: int) -> None:
        self.motion.stop()

    async def _move(self) -> None:
        while self.motion.target is not None:
            await self._post(DMOV=0, MOVN=1)
            await asyncio.sleep(0.02)
            self.motion.advance()
            switch = self.motion.switch
            await self._post(
                RBV=float(self.motion.mechanism.dial), HLS=int(switch > 0), LLS=int(switch < 0)
            )
            if self.motion.target is None:
                await self._post(MOVN=0, STOP=0, HOMF=0, HOMR=0, DMOV=1)


class ScalerRecord(_Record):
    """`channels` are those of the coincidences, the signal and the herald."""

    def __init__(
        self,
        twin: Twin,
        window_ns: float = 3,
        channels: tuple[int, int, int] = (4, 3, 2),
        speed: float = 1,
    ) -> None:
        self._twin, self._window_ns, self._channels, self._speed = twin, window_ns, channels, speed
        #: Whether a gate never ends by itself.
        self.stuck = False
        self._stopped: asyncio.Event | None = None
        counts = {f"S{channel}": 0.0 for channel in range(1, 65)}
        super().__init__({"CNT": 0, "TP": 1.0, "T": 0.0} | counts, CNT=self._count)

    async def _count(self, start: int) -> None:
        if self._stopped:
            self._stopped.set()
        if not start:
            return
        self._stopped = stopped = asyncio.Event()
        length_s, start_s = self.fields["TP"].value, self._twin.clock.elapsed_s()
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
    """Serves `records` by name at `address`, on a free port of the loopback interface."""

    def __init__(self) -> None:
        self.records: dict[str, _Record] = {}
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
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
