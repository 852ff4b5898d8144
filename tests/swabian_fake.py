"""As much of `Swabian.TimeTagger` as the driver uses, with a twin's light on the inputs.

Every public name here is held to the vendor's package by tests/drivers/test_swabian.py.
"""

import numpy as np


class TimeTagger:
    def __init__(self, twin, inputs):
        """`inputs` maps each input, in the order of the twin's channels, to its delay in ps."""
        self._twin, self._inputs = twin, inputs
        self._delays, self._levels, self._groups = {}, {}, {}
        self._overflows = self._overflows_a_gate = 0
        self._plugged, self._stuck, self._open = True, False, False

    def getModel(self):
        return "Fake Time Tagger"

    def getSerial(self):
        return "0000000001"

    def setInputDelay(self, channel, delay):
        assert type(delay) is int
        self._delays[channel] = delay

    def setTriggerLevel(self, channel, voltage):
        self._levels[channel] = voltage

    def getOverflowsAndClear(self):
        if not self._plugged:
            raise RuntimeError("USB error")
        overflows, self._overflows = self._overflows, 0
        return overflows

    def _gate(self, length_ps):
        self._overflows += self._overflows_a_gate
        split = len(self._inputs) == 3 and not self._twin.array
        times, channels = self._twin.tags(self._twin.clock.elapsed_s(), length_ps / 1e12, split)
        clicks = {
            number: times[channels == index] + late + self._delays.get(number, 0)
            for index, (number, late) in enumerate(self._inputs.items())
        }
        for number, ((first, *others), window) in self._groups.items():
            found = clicks[first]
            for other in map(clicks.get, others):
                low = other.searchsorted(found - window)
                found = found[other.searchsorted(found + window, "right") > low]
            clicks[number] = found
        return clicks


class TimeTaggerNetwork(TimeTagger):
    _lost_on_the_way = 0

    def getOverflowsAndClearClient(self):
        return self._lost_on_the_way


#: What a test has plugged in.
_unit = None


def createTimeTagger(serial=""):
    if not _unit._plugged or _unit._open or serial not in ("", _unit.getSerial()):
        raise RuntimeError("No Time Tagger device found")
    _unit._open = True
    return _unit


def createTimeTaggerNetwork(address):
    if address != getattr(_unit, "_address", None):
        raise RuntimeError("Cannot connect")
    return createTimeTagger()


def freeTimeTagger(tagger):
    tagger._open = False


class _Gated:
    def startFor(self, capture_duration, clear=True):
        assert type(capture_duration) is int
        clicks = _unit._gate(capture_duration)
        for measurement in self._members:
            measurement._clicks, measurement._duration = clicks, capture_duration

    def waitUntilFinished(self, timeout=-1):
        assert timeout >= 0, "this could wait for ever"
        return not _unit._stuck

    def stop(self):
        pass


class SynchronizedMeasurements(_Gated):
    def __init__(self, tagger):
        self._members = []

    def getTagger(self):
        return self


class _Measurement(_Gated):
    def _join(self, tagger, channels):
        self._members, self._channels = [self], channels
        getattr(tagger, "_members", []).append(self)

    def getCaptureDuration(self):
        return self._duration


class Countrate(_Measurement):
    def __init__(self, tagger, channels):
        self._join(tagger, channels)

    def getCountsTotal(self):
        return np.array([len(self._clicks[channel]) for channel in self._channels])


class Coincidences:
    def __init__(self, tagger, coincidenceGroups, coincidenceWindow):
        assert type(coincidenceWindow) is int
        self._tagger = tagger
        tagger._groups = {1000 + i: (g, coincidenceWindow) for i, g in enumerate(coincidenceGroups)}

    def getChannels(self):
        return tuple(self._tagger._groups)

    def stop(self):
        pass


class TimeTagStream(_Measurement):
    def __init__(self, tagger, n_max_events, channels):
        self._join(tagger, channels)
        self._most = n_max_events

    def getData(self):
        clicks, self._clicks = self._clicks, dict.fromkeys(self._channels, np.empty(0, np.int64))
        times = np.concatenate([clicks[channel] for channel in self._channels])
        channels = np.repeat(self._channels, [len(clicks[channel]) for channel in self._channels])
        order = times.argsort(kind="stable")[: self._most]
        return TimeTagStreamBuffer(times[order], channels[order])


class TimeTagStreamBuffer:
    tStart = 10**15  # the unit's clock has run since it was opened

    def __init__(self, times, channels):
        self._times, self._channels = times + self.tStart, channels

    @property
    def size(self):
        return len(self._times)

    def getTimestamps(self):
        return self._times

    def getChannels(self):
        return self._channels

    def getEventTypes(self):
        return np.zeros(self.size, np.uint8)
