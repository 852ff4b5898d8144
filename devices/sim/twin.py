"""One simulated bench: its mechanisms, its light and its clicks."""

import functools
import itertools
import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np

from qw_bluesky.devices.sim.clocks import RealClock, VirtualClock
from qw_bluesky.devices.sim.detection import Light, delayed, draw_tags, mean_rates
from qw_bluesky.devices.sim.faults import Fault, Kind
from qw_bluesky.devices.sim.mechanics import Mechanism
from qw_bluesky.devices.sim.optics import AWP_MOUNTS, Drift, Optics
from qw_bluesky.devices.sim.settings import TwinSettings
from qw_bluesky.entropy.tags import Tags
from qw_bluesky.files import positive, suggestion
from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.metrics import fidelity
from qw_bluesky.walk.table import Layout
from qw_bluesky.walk.targets import TargetLike, resolve_target

_STUCK_RATE_HZ = 5e6
_ANYWHERE_DEG = 180
# The attributes of a mechanism and of the twin itself that make up its state.
_MOVING = ("dial", "load_position", "moves", "jammed")
_CHANGING = (
    *("source_on", "beam_blocked", "_drift_speed", "_drift_ahead_s"),
    *("_visit", "_visit_coupling"),
)

#: The delay that a counter takes out: one, or one for each signal detector. None is the true one.
Delays = float | Sequence[float] | None


class Twin:
    """The hidden state that the simulated devices share. It is for tests and benchmarks.

    To rehearse a fault, `schedule` it, or set `source_on`, `beam_blocked` or a mechanism's
    `jammed`.
    """

    def __init__(
        self,
        settings: TwinSettings,
        mode_positions_mm: Sequence[float],
        layout: Layout | None = None,
    ) -> None:
        s = self.settings = settings
        self.noise_seed = secrets.randbits(48) if s.noise_seed is None else s.noise_seed
        self.clock = RealClock() if s.realtime else VirtualClock()
        self.source_on, self.beam_blocked = True, False
        #: Whether there is a detector at each mode, in place of the coupler.
        self.array = False
        self.modes = len(mode_positions_mm)
        #: Where the bench looks for the modes. The light stays where it was drawn.
        self.mode_positions_mm = list(mode_positions_mm)
        self._noise = np.random.default_rng([self.noise_seed, 1])
        flaws = np.random.default_rng([s.seed, 0])

        def mounts(count: int) -> list[Mechanism]:
            errors = flaws.normal(0, s.zero_error_deg, count)
            return [Mechanism(s.plate_speed_deg_s, s.settle_s, e, s.backlash_deg) for e in errors]

        self.awp = mounts(3)
        layout = layout or Layout.per_site(self.modes - 1)
        self.plates = mounts(layout.mount_count)
        self.stage = Mechanism(s.stage_speed_mm_s, s.settle_s)
        self._optics = Optics(s, layout, mode_positions_mm, flaws)
        self._power_drift = Drift(flaws, 1, s.power_drift, s.power_drift_time_s)
        self._drift_speed, self._drift_ahead_s = 1.0, 0.0
        self._window_ns = 3.0  # the latest in use

        names = [*layout.mounts, *AWP_MOUNTS, "stage"]
        #: The mechanisms by their default names.
        self.mounts = dict(zip(names, [*self.plates, *self.awp, self.stage], strict=True))
        #: The mechanism that each device's cable leads to, by the device's default name.
        self.cables = dict(self.mounts)
        self._mount_badly()
        self._visits = np.random.default_rng([self.noise_seed, 2])
        self._visit, self._visit_coupling = -1, 1.0
        if isinstance(s.signal_delay_ns, list) and len(s.signal_delay_ns) != self.modes:
            raise ValueError(f"The twin's signal_delay_ns needs one delay, or {self.modes}.")
        self.faults: list[Fault] = []
        for fault in s.faults:
            self._add(fault)

    def _mount_badly(self) -> None:
        s, rotating = self.settings, list(self.mounts)[:-1]
        swapped = itertools.chain(*s.swapped_mounts)
        for name in (*s.reversed_mounts, *swapped, *s.stuck_plates, *s.missing_plates):
            if name not in rotating:
                raise ValueError(f"The twin has no mount {name!r}. {suggestion(name, rotating)}")
        for name in s.reversed_mounts:
            self.mounts[name].direction = -1
        for name in s.stuck_plates:
            self.mounts[name].direction = 0
        for one, other in s.swapped_mounts:
            self.cables[one], self.cables[other] = self.cables[other], self.cables[one]
        if s.encoder_error_deg:
            rng = np.random.default_rng([s.seed, 5])
            for mount in (*self.awp, *self.plates):
                mount.eccentricity = rng.normal(0, s.encoder_error_deg / np.sqrt(2), 4).tolist()

    def seat(self, mechanism: Mechanism, zero_offset: float) -> None:
        """Put a load's zero where the profile says, give or take the twin's own error.

        A plate that was dropped in anywhere stays there, so that its true offset can be entered.
        """
        if mechanism is self.stage or self.settings.zero_error_deg < _ANYWHERE_DEG:
            mechanism.zero_error -= mechanism.direction * zero_offset

    def schedule(self, kind: Kind, *, start_s: float | None = None, **details: Any) -> None:
        """Add a `Fault`, from now by default: ``schedule("jam", mount="hwp_1_0", duration_s=60)``.

        Times are those of ``clock.elapsed_s()``.
        """
        start_s = self.clock.elapsed_s() if start_s is None else start_s
        self._add(Fault.parse({"kind": kind, "start_s": start_s, **details}, "The fault"))

    def drift_faster(self, factor: float) -> None:
        """From now on, let power and phases drift `factor` times as fast as the settings say."""
        factor = positive("factor", factor)
        self._drift_ahead_s += (self._drift_speed - factor) * self.clock.elapsed_s()
        self._drift_speed = factor

    def state(self) -> dict[str, Any]:
        """What time and use have changed, as plain data for `restore`."""
        return {
            "elapsed_s": self.clock.elapsed_s(),
            "generators": [each.bit_generator.state for each in (self._noise, self._visits)],
            "mechanisms": [[getattr(m, key) for key in _MOVING] for m in self.mounts.values()],
            "faults": [fault.model_dump() for fault in self.faults[len(self.settings.faults) :]],
            **{key: getattr(self, key) for key in _CHANGING},
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take up the `state` of a twin with the same settings. This one must be unused."""
        assert isinstance(self.clock, VirtualClock)
        self.clock.restart_at(state["elapsed_s"])
        self._noise.bit_generator.state, self._visits.bit_generator.state = state["generators"]
        for mechanism, values in zip(self.mounts.values(), state["mechanisms"], strict=True):
            vars(mechanism).update(zip(_MOVING, values, strict=True))
        for fault in state["faults"]:
            self._add(Fault.parse(fault, "The fault"))
        vars(self).update({key: state[key] for key in _CHANGING})

    def count(
        self, start_s: float, length_s: float, window_ns: float, delays_ns: Delays = None
    ) -> tuple[int, int, int]:
        """Coincidences, signal singles and herald singles in one gate."""
        coincidences, singles, heralds = self.count_each(start_s, length_s, window_ns, delays_ns)
        return sum(coincidences), sum(singles), heralds

    def count_each(
        self, start_s: float, length_s: float, window_ns: float, delays_ns: Delays = None
    ) -> tuple[list[int], list[int], int]:
        """As `count`, but for each signal detector apart."""
        self._window_ns = window_ns
        edges_s, lights = self._gate(start_s, length_s, split=False)
        late_ns = self._late_ns(delays_ns, split=False)
        rates = [mean_rates(light, self.settings, window_ns, late_ns) for light in lights]
        paired, accidental, singles, heralds = (
            np.diff(edges_s) @ np.array(column) for column in zip(*rates, strict=True)
        )
        pairs, lone_signal, lone_heralds, accidents = (
            self._noise.poisson(np.clip(mean, 0, None))
            for mean in (paired, singles - paired, heralds - paired.sum(), accidental)
        )
        return (
            (pairs + accidents).tolist(),
            (pairs + lone_signal).tolist(),
            int(pairs.sum() + lone_heralds),
        )

    def tags(
        self, start_s: float, length_s: float, split: bool = False, delays_ns: Delays = None
    ) -> Tags:
        """The clicks of one gate. With `split`, a 50:50 splitter feeds two signal detectors."""
        if split and self.array:
            raise ValueError("A detector array has no beam splitter.")
        edges_s, lights = self._gate(start_s, length_s, split)
        tags = draw_tags(lights, edges_s, self.settings, self._noise)
        return delayed(tags, self._late_ns(delays_ns, split))

    def cable_delays_ns(self, split: bool = False) -> Floats:
        """How much later than the herald's each signal detector's pulses arrive."""
        s = self.settings
        if self.array:
            return np.zeros(self.modes) + s.signal_delay_ns
        if isinstance(s.signal_delay_ns, list):
            raise ValueError("The twin has one signal detector, so give it one signal_delay_ns.")
        return np.array([s.signal_delay_ns, s.split_delay_ns][: 1 + split], float)

    def true_distribution(self) -> Floats:
        """What a scan would estimate after endless counting, with the plates as they are now.

        It is the mean over the coupler's visits, with the counter's delay set rightly.
        """
        now = self.clock.elapsed_s()
        shares = self._shares(now, self.mode_positions_mm)
        lights = [shares] if self.array else shares[:, None]
        rates = [mean_rates(self._light(x, now), self.settings, self._window_ns) for x in lights]
        if not any(r.paired.any() for r in rates):
            raise ValueError("The twin has no light, so it has no distribution.")
        window_s = self._window_ns * 1e-9
        net = [r.paired + (r.accidental - r.singles * r.heralds * window_s) for r in rates]
        shares = np.concatenate(net).clip(0)
        return np.asarray(shares / shares.sum())

    def true_fidelity(self, target: TargetLike) -> float:
        wanted = resolve_target(target, self.modes - 1)
        return fidelity(self.true_distribution(), wanted.probabilities)

    def _add(self, fault: Fault) -> None:
        if fault.mount is not None and fault.mount not in self.mounts:
            hint = suggestion(fault.mount, self.mounts)
            raise ValueError(f"The twin has no mount {fault.mount!r} to {fault.kind}. {hint}")
        if fault.kind == "slip" and fault.mount == "stage":
            raise ValueError("Only a rotation mount can slip, not the stage.")
        if (fault.channel or 0) > self.modes:
            raise ValueError(f"The twin has no channel {fault.channel}. Use 0 to {self.modes}.")
        self.faults.append(fault)
        if fault.kind == "jam" and fault.mount:
            self.mounts[fault.mount].is_held = functools.partial(self._is_held, fault.mount)

    def _is_held(self, mount: str) -> bool:
        return any(jam.mount == mount for jam in self._active("jam", self.clock.elapsed_s()))

    def _active(self, kind: Kind, time_s: float) -> list[Fault]:
        return [f for f in self.faults if f.kind == kind and f.start_s <= time_s < f.end_s]

    def _late_ns(self, delays_ns: Delays, split: bool) -> Floats:
        cables = self.cable_delays_ns(split)
        return cables - (cables if delays_ns is None else np.array(delays_ns))

    def _coupling_now(self) -> float:
        """How well the coupler has landed on this visit, as a factor whose mean is 1."""
        noise = self.settings.coupling_noise
        if noise and not self.array and self._visit != self.stage.moves:
            self._visit = self.stage.moves
            self._visit_coupling = self._visits.lognormal(-(noise**2) / 2, noise)
        return self._visit_coupling

    def _drift_s(self, time_s: float) -> float:
        return self._drift_speed * time_s + self._drift_ahead_s

    def _gate(self, start_s: float, length_s: float, split: bool) -> tuple[Floats, list[Light]]:
        """A gate as stretches of steady light: their edges from its start, and their light."""
        steady_s = 3 if self.settings.phase_walk_rad else 30  # a longer gate sees the drift
        slices = min(1 + int(length_s * self._drift_speed / steady_s), 16)
        changes = [time - start_s for f in self.faults for time in (f.start_s, f.end_s)]
        edges_s = np.union1d(np.linspace(0, length_s, slices + 1), np.clip(changes, 0, length_s))
        places_mm = self.mode_positions_mm if self.array else [self.stage.actual] * (1 + split)
        landed = self._coupling_now() / (1 + split)
        return edges_s, [
            self._light(self._shares(time_s, places_mm) * landed, time_s)
            for time_s in start_s + (edges_s[:-1] + edges_s[1:]) / 2
        ]

    def _shares(self, time_s: float, places_mm: Sequence[float]) -> Floats:
        """The chance that a detector at each of these places is hit by a pair's signal photon."""
        if self.beam_blocked or self._active("block", time_s):
            return np.zeros(len(places_mm))
        angles = np.array([mount.actual for mount in (*self.plates, *self.awp)])
        for slip in self._active("slip", time_s):
            angles[list(self.mounts).index(slip.mount or "")] += slip.angle_deg
        output = self._optics.output(angles[-3:], angles[:-3], self._drift_s(time_s))
        return np.array([self._optics.coupling(mm) @ output for mm in places_mm])

    def _light(self, shares: Floats, time_s: float) -> Light:
        s = self.settings
        pairs = s.pair_rate_hz * float(np.exp(self._power_drift(self._drift_s(time_s))[0]))
        if not self.source_on or self._active("dropout", time_s):
            pairs = 0
        hit = np.append(s.herald_efficiency, shares)
        noise = np.full(len(hit), float(s.dark_rate_hz))
        noise[1:] += s.background_rate_hz
        for fault in self._active("stuck", time_s) + self._active("dead", time_s):
            if fault.channel is not None and fault.channel < len(hit):
                hit[fault.channel] = 0
                noise[fault.channel] = _STUCK_RATE_HZ if fault.kind == "stuck" else 0
        paired = pairs * hit[0] * hit[1:]
        lone = pairs * hit - np.append(paired.sum(), paired)
        return Light(paired, lone.clip(0) + noise, noise)
