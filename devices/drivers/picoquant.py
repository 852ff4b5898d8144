"""PicoQuant time taggers, through the vendor's snAPI."""

import importlib.util
import re
import sys
import tempfile
from collections.abc import Generator
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from qw_bluesky.devices.drivers.kit.instrument import Job
from qw_bluesky.devices.drivers.kit.tagger import Clicks, Tagger, TaggerOptions
from qw_bluesky.devices.moves import DeviceError

_SYNC = 0
_BLOCK_TAGS, _POLL_S = 1 << 21, 0.005
#: What snAPI may give as the reason for the end of a gate that went well.
_GOOD_ENDS = ("TimeOver", "Manual", "Unknown")
# By default snAPI logs to standard output, where a command's result goes.
_SETTINGS = "[Paths]\nData = {}\n\n[Log]\nFile = false\nConsole = false\n"
_Level = Annotated[float, Field(ge=-1.5, le=1.5)]


class PicoQuant(Tagger):
    """PicoQuant MultiHarp, HydraHarp, PicoHarp 330 or TimeHarp 260: counts, triples, time tags."""

    class Options(TaggerOptions):
        """The unit and its inputs."""

        serial: str = Field("", description="The unit's serial number. By default the first found.")
        herald_channel: int = Field(_SYNC, description="0 is the sync input.")
        signal_channel: int | Annotated[list[int], Field(min_length=2, max_length=64)] = Field(
            1, description="Or a list, from -x to +x, for a detector at each mode."
        )
        trigger: Literal["rising", "falling", "cfd"] | None = Field(
            None,
            description="rising, falling or cfd. By default cfd if it has only that, else rising.",
        )
        trigger_level_v: _Level | dict[int, _Level] = Field(
            -0.05, description="For every input, or for each, as in {0: -0.1, 1: 0.5}."
        )
        zero_cross_v: float = Field(-0.01, ge=-0.1, le=0, description="The zero crossing of a CFD.")
        timeout_s: PositiveFloat = Field(5.0, description="The longest wait beyond a gate's end.")

        @model_validator(mode="after")
        def _check_inputs(self) -> Self:
            if min(self.for_each_input("trigger_level_v")) < 0:
                raise ValueError("the inputs are numbered from 0, the sync input")
            return self

    options: Options

    @classmethod
    def check_installed(cls) -> None:
        if not (sys.modules.get("snAPI") or importlib.util.find_spec("snAPI")):
            raise ValueError(
                "The picoquant driver needs the vendor's package. "
                "Install it with: pip install 'qw-bluesky[picoquant]'"
            )

    def _connect(self) -> None:
        hook = sys.excepthook
        try:
            from snAPI import Constants, Main
        finally:
            sys.excepthook = hook  # importing it would hide every later traceback in its log
        folder = Path(self._resources.enter_context(tempfile.TemporaryDirectory(prefix="qw-")))
        (folder / "system.ini").write_text(_SETTINGS.format(folder), encoding="utf-8")
        self._constants, self._api = Constants, Main.snAPI(str(folder / "system.ini"))
        self._is_open = False
        self._resources.callback(self._shut_down)
        self._resources.callback(self._release)
        self._attach()

    def _shut_down(self) -> None:
        """Otherwise the library's threads abort the process at its exit."""
        self._api.exitAPI()
        # Its finaliser would do that again, perhaps under a later lab that uses the library.
        self._api.exitAPI = lambda: None

    def _attach(self) -> None:
        if self._is_open:
            return
        api, o = self._api, self.options
        if not (api.getDevice(o.serial) if o.serial else api.getDevice()):
            raise DeviceError(
                f"no PicoQuant unit {o.serial and o.serial + ' '}could be opened. Check its cable, "
                "and that no other process has it."
            )
        self._is_open = True
        try:
            _done(api.initDevice(self._constants.MeasMode.T2), "T2 mode")
            config = api.deviceConfig
            self.identity = f"{config['Model']}, serial {config['ID']}"
            self.tick_ps = float(config["BaseResolution"])
            if max(o.inputs()) > config["NumChans"]:
                raise DeviceError(f"a {config['Model']} has the inputs 0 to {config['NumChans']}.")
            for number, level_v in o.for_each_input("trigger_level_v").items():
                self._set_trigger(config["Model"], number, round(1000 * level_v))
        except BaseException:
            self._release()
            raise

    def _set_trigger(self, model: str, number: int, level_mv: int) -> None:
        o, device, modes = self.options, self._api.device, self._constants.TrigMode
        has_both = bool(re.search("330|500", model))
        is_hydraharp_400 = "HydraHarp" in model and not has_both
        has_only_cfd = is_hydraharp_400 or bool(re.search("260 ?P", model))
        is_cfd = o.trigger == "cfd" if o.trigger else has_only_cfd
        # snAPI's settings count the inputs from 0 without the sync, which has calls of its own.
        which, where = ("Sync", ()) if number == _SYNC else ("Input", (number - 1,))

        def call(setting: str, *values: Any) -> None:
            _done(
                getattr(device, f"set{which}{setting}")(*where, *values),
                f"input {number}'s {setting}",
            )

        if has_both:
            call("TrigMode", modes.CFD if is_cfd else modes.Edge)
        if is_cfd:
            sign = -1 if is_hydraharp_400 else 1  # it takes its negative levels as positive
            call("CFD", sign * level_mv, sign * round(1000 * o.zero_cross_v))
        else:
            call("EdgeTrig", level_mv, int(o.trigger != "falling"))

    def _release(self) -> None:
        if self._is_open:
            self._is_open = False
            self._api.closeDevice(False)

    def _clicks(self, length_s: float, job: Job) -> Generator[Clicks, None, None]:
        self._attach()
        api, has_ended = self._api, False
        try:
            _done(api.unfold.startBlock(round(1000 * length_s), _BLOCK_TAGS), "the gate")
            for _ in self._during(length_s, self.options.timeout_s, job):
                has_ended = api.unfold.isFinished()  # first, since the last block comes after it
                times_ps, inputs = api.unfold.getBlock()
                if len(inputs) >= _BLOCK_TAGS:
                    raise DeviceError("overflow: time tags were lost. Lower the count rate.")
                yield np.array(times_ps, np.int64), np.array(inputs, np.uint8)  # it reuses its own
                if has_ended:
                    break
                job.sleep(_POLL_S)
            if not has_ended:
                raise DeviceError("it did not finish its gate. Check its cable.")
            _done(api.getMeasDescription(), "a question about the gate")
            if (reason := api.measDescription["StopReason"]) not in _GOOD_ENDS:
                raise DeviceError(
                    f"its gate ended with {reason}, as at an overflow. Lower the count rate."
                )
        except DeviceError:
            api.unfold.stopMeasure()
            self._release()  # so that the next gate finds a unit that has been plugged in again
            raise
        finally:
            if self._is_open and not has_ended:
                api.unfold.stopMeasure()


def _done(is_done: bool, what: str) -> None:
    """The vendor's calls raise nothing: they return False."""
    if not is_done:
        raise DeviceError(f"it refused {what}. Check its cable, and the range of that setting.")
