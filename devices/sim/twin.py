"""One simulated bench: its mechanisms, its light and its clicks."""

import secrets
from collections.abc import Sequence

import numpy as np

from qw_bluesky.devices.sim.clocks import RealClock, VirtualClock
from qw_bluesky.devices.sim.mechanics import Mechanism
from qw_bluesky.devices.sim.optics import Drift, Optics
from qw_bluesky.devices.sim.settings import TwinSettings
from qw_bluesky.walk.arrays import Floats, plate_count
from qw_bluesky.walk.metrics import fidelity
from qw_bluesky.walk.targets import TargetLike, resolve_target


class Twin:
    """The hidden state that the simulated devices share. It is for tests and benchmarks.

    Set `source_on`, `beam_blocked` or a mechanism's `jammed` to rehearse a fault.
    """

    def __init__(self, settings: TwinSettings, mode_positions_mm: Sequence[float]) -> None:
        s = self.settings = settings
        self.noise_seed = secrets.randbits(48) if s.noise_seed is None else s.noise_seed
        self.clock = RealClock() if s.realtime else VirtualClock()
        self.source_on, self.beam_blocked = True, False
        self._positions_mm = list(mode_positions_mm)
        self._noise = np.random.default_rng([self.noise_seed, 1])
        flaws = np.random.default_rng([s.seed, 0])

        def mounts(count: int) -> list[Mechanism]:
            errors = flaws.normal(0, s.zero_error_deg, count)
            return [Mechanism(s.plate_speed_deg_s, s.settle_s, e, s.backlash_deg) for e in errors]

        self.awp = mounts(3)
        self.plates = mounts(plate_count(len(mode_positions_mm) - 1))
        self.stage = Mechanism(s.stage_speed_mm_s, s.settle_s)
        self._optics = Optics(s, mode_positions_mm, flaws)
        self._power_drift = Drift(flaws, 1, s.power_drift, s.power_drift_time_s)

    def count(self, start_s: float, length_s: float, window_ns: float) -> tuple[int, int, int]:
        """Coincidences, signal singles and herald singles in one gate."""
        slices = min(1 + int(length_s / 30), 16)  # a long gate sees the drift
        times = start_s + length_s * (np.arange(slices) + 0.5) / slices
        rates = [self._rates(self._output(t), self.stage.actual, t) for t in times]
        paired, signal, heralds = np.mean(rates, axis=0)
        means = [paired, signal - paired, heralds - paired, signal * heralds * window_ns * 1e-9]
        pairs, lone_signal, lone_heralds, accidental = self._noise.poisson(
            np.clip(means, 0, None) * length_s
        ).tolist()
        return pairs + accidental, pairs + lone_signal, pairs + lone_heralds

    def true_distribution(self) -> Floats:
        """What a scan would estimate after endless counting, with the plates as they are now."""
        now = self.clock.elapsed_s()
        output = self._output(now)
        paired = np.array([self._rates(output, mm, now)[0] for mm in self._positions_mm])
        if not paired.any():
            raise ValueError("The twin has no light, so it has no distribution.")
        return np.asarray(paired / paired.sum())

    def true_fidelity(self, target: TargetLike) -> float:
        wanted = resolve_target(target, len(self._positions_mm) - 1)
        return fidelity(self.true_distribution(), wanted.probabilities)

    def _output(self, time_s: float) -> Floats:
        awp, plates = (np.array([m.actual for m in group]) for group in (self.awp, self.plates))
        return self._optics.output(awp, plates, time_s)

    def _rates(self, output: Floats, stage_mm: float, time_s: float) -> tuple[float, float, float]:
        """Detected pairs, signal clicks and herald clicks in a second."""
        s = self.settings
        pairs = self.source_on * s.pair_rate_hz * float(np.exp(self._power_drift(time_s)[0]))
        detected = 0.0 if self.beam_blocked else float(self._optics.coupling(stage_mm) @ output)
        signal = pairs * detected + s.dark_rate_hz
        heralds = pairs * s.herald_efficiency + s.dark_rate_hz
        signal_live, herald_live = (1 / (1 + r * s.dead_time_ns * 1e-9) for r in (signal, heralds))
        paired = pairs * detected * s.herald_efficiency * signal_live * herald_live
        return paired, signal * signal_live, heralds * herald_live
