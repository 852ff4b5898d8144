"""As much of PicoQuant's snAPI as the driver uses, with a twin's light on the inputs.

Every public name here is held to the vendor's package by tests/drivers/test_picoquant.py. As the
vendor's does, it returns False for a failure, and hands out views of a buffer that it reuses.
"""

import enum
import sys
import types
from pathlib import Path

import numpy as np


class MeasMode(enum.Enum):
    Histogram = 0
    T2 = 2
    T3 = 3


class TrigMode(enum.Enum):
    Edge = 0
    CFD = 1


class _Unit:
    """What a test has plugged in. `inputs` are in the order of the twin's channels."""

    def __init__(self, twin, inputs, model, tick_ps):
        self.twin, self.inputs, self.model, self.tick_ps = twin, inputs, model, tick_ps
        self.plugged, self.stuck, self.open, self.measuring = True, False, False, False
        self.has_exited = False
        self.ending, self.clears_a_block, self.settings = "TimeOver", False, {}

    def set(self, name, channel, *values, only):
        if is_taken := self.plugged and only:
            self.settings[name, channel] = values
        return is_taken

    @property
    def has_cfd(self):
        return "MultiHarp" not in self.model

    @property
    def has_edge(self):
        return "HydraHarp 400" not in self.model


_unit = None


def _plug_in(monkeypatch, twin, inputs=(0, 1), model="MultiHarp 150 4P", tick_ps=5):
    this = sys.modules[__name__]
    monkeypatch.setitem(sys.modules, "snAPI", types.SimpleNamespace(Main=this, Constants=this))
    monkeypatch.setattr(this, "_unit", _Unit(twin, inputs, model, tick_ps))
    return _unit


class snAPI:
    def __init__(self, systemIni=None):
        assert "Console = false" in Path(systemIni).read_text()
        self.device, self.unfold = Device(self), Unfold(self)

    def exitAPI(self):
        _unit.has_exited = True

    def getDevice(self, *dev):
        if is_found := _unit.plugged and not _unit.open and dev in ((), ("1045483",)):
            _unit.open, _unit.settings = True, {}
        return is_found

    def initDevice(self, measMode=MeasMode.T2, refSrc=None):
        about = {"ID": "1045483", "Model": _unit.model, "BaseResolution": float(_unit.tick_ps)}
        self.deviceConfig = about | {"NumChans": 4, "MeasMode": measMode.value}
        return _unit.plugged

    def closeDevice(self, allDevices=True):
        _unit.open = False

    def getMeasDescription(self):
        self.measDescription = {"StopReason": _unit.ending}
        return _unit.plugged


class Device:
    def __init__(self, parent):
        pass

    def setSyncTrigMode(self, syncTrigMode=TrigMode.Edge):
        return self.setInputTrigMode("sync", syncTrigMode)

    def setInputTrigMode(self, channel=-1, trigMode=TrigMode.Edge):
        return _unit.set("mode", channel, trigMode, only=_unit.has_cfd and _unit.has_edge)

    def setSyncEdgeTrig(self, syncTrigLvl=-50, syncTrigEdge=1):
        return self.setInputEdgeTrig("sync", syncTrigLvl, syncTrigEdge)

    def setInputEdgeTrig(self, channel=-1, trigLvl=-50, trigEdge=1):
        fits = type(trigLvl) is int and abs(trigLvl) <= 1200
        return _unit.set("edge", channel, trigLvl, trigEdge, only=_unit.has_edge and fits)

    def setSyncCFD(self, syncDiscrLvl=50, syncZeroXLvL=20):
        return self.setInputCFD("sync", syncDiscrLvl, syncZeroXLvL)

    def setInputCFD(self, channel=-1, discrLvl=50, zeroXLvl=20):
        fits = (discrLvl <= 0) == _unit.has_edge  # the HydraHarp 400's range is 0 to 1000
        return _unit.set("cfd", channel, discrLvl, zeroXLvl, only=_unit.has_cfd and fits)


class Unfold:
    def __init__(self, parent):
        self._parent, self._blocks = parent, []

    def startBlock(self, acqTime=1000, size=134217728, savePTU=False):
        assert (type(acqTime), self._parent.deviceConfig["MeasMode"]) == (int, 2)
        assert acqTime, "0 would measure for ever"
        if not (_unit.plugged and _unit.open) or _unit.measuring:
            return False
        twin, split = _unit.twin, len(_unit.inputs) == 3 and not _unit.twin.array
        times, channels = twin.tags(twin.clock.elapsed_s(), acqTime / 1000, split, delays_ns=0)
        clicks = times // _unit.tick_ps * _unit.tick_ps, np.array(_unit.inputs)[channels]
        self._blocks = np.array_split(np.array(clicks), 4 + 2 * len(times) // size, axis=1)
        if _unit.clears_a_block:  # of which it says nothing but in its log
            del self._blocks[1]
        self._buffers, _unit.measuring = (np.empty(size, "u8"), np.empty(size, "u1")), True
        return True

    def isFinished(self):
        if is_finished := len(self._blocks) <= 1 and not _unit.stuck:  # a block is still to come
            _unit.measuring = False
        return is_finished

    def getBlock(self):
        block = self._blocks.pop(0) if self._blocks else np.empty((2, 0))
        for buffer, values in zip(self._buffers, block, strict=True):
            buffer[: len(values)] = values
        return tuple(buffer[: block.shape[1]] for buffer in self._buffers)

    def stopMeasure(self):
        _unit.measuring = False
