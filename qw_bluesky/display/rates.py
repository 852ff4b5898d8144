"""Count rates, large enough to read from across the table."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from rich.console import Console
from rich.live import Live
from rich.text import Text

from qw_bluesky.analysis.estimate import Count
from qw_bluesky.walk.arrays import positions

_NAMES = {
    "coincidences_hz": "coincidences",
    "signal_singles_hz": "signal singles",
    "herald_singles_hz": "herald singles",
    "accidentals_hz": "accidentals",
    "heralding_efficiency": "heralding efficiency",
}
_HISTORY = 32
_LEVELS = "▁▂▃▄▅▆▇█"
_GLYPHS = {
    "0": ("█▀█", "█ █", "▀▀▀"),
    "1": ("▀█ ", " █ ", "▀▀▀"),
    "2": ("▀▀█", "█▀▀", "▀▀▀"),
    "3": ("▀▀█", "▀▀█", "▀▀▀"),
    "4": ("█ █", "▀▀█", "  ▀"),
    "5": ("█▀▀", "▀▀█", "▀▀▀"),
    "6": ("█▀▀", "█▀█", "▀▀▀"),
    "7": ("▀▀█", "  █", "  ▀"),
    "8": ("█▀█", "█▀█", "▀▀▀"),
    "9": ("█▀█", "▀▀█", "▀▀▀"),
    ".": (" ", " ", "▀"),
    ",": (" ", " ", " "),
}
#: The columns and lines that the large digits need.
_LARGE = (76, 23)


class RateHistory:
    """The latest rates, their recent history, and the highest of each so far.

    With a detector at each mode, they are those of `mode`, or else of all the modes together.
    """

    def __init__(self, simulated: bool, mode: int | None = None) -> None:
        self.simulated, self._mode, self.counts = simulated, mode, 0
        self.history: deque[dict[str, float]] = deque(maxlen=_HISTORY)
        self.best: dict[str, float] = {}
        self._gate: Sequence[Count] = ()

    def add(self, gate: Sequence[Count]) -> None:
        self._gate, self.counts = gate, self.counts + 1
        if len(gate) > 1 and self._mode is not None:
            gate = [gate[positions(len(gate) - 1).index(self._mode)]]
        heralds, seconds = gate[0].herald_singles, gate[0].count_time_s
        pairs = sum(count.coincidences for count in gate)
        accidentals = sum(count.accidentals for count in gate)
        rates = {
            "coincidences_hz": pairs / seconds,
            "signal_singles_hz": sum(count.signal_singles for count in gate) / seconds,
            "herald_singles_hz": heralds / seconds,
            "accidentals_hz": accidentals / seconds,
            "heralding_efficiency": max(pairs - accidentals, 0) / heralds if heralds else 0.0,
        }
        self.history.append(rates)
        for key in [key for key in rates if key != "accidentals_hz"]:  # where more is no better
            self.best[key] = max(rates[key], self.best.get(key, 0.0))

    def to_dict(self) -> dict[str, object]:
        latest = self.history[-1] if self.history else {}
        return {"simulated": self.simulated, "counts": self.counts, **latest, "best": self.best}

    def line(self) -> str:
        """The latest count, for a file or a pipe."""
        rates = [f"{_NAMES[key]} {_with_unit(key, rate)}" for key, rate in self.history[-1].items()]
        return ", ".join(rates) + self._mark()

    def screen(self, large: bool) -> str:
        where = "" if self._mode is None else f" at x = {self._mode}"
        seconds = self._gate[0].count_time_s
        lines = [f"Counts of {seconds:.3g} s{where}{self._mark()}. Ctrl-C stops.", ""]
        for key, name in _NAMES.items():
            rates = [each[key] for each in self.history]
            best = f"best {_with_unit(key, self.best[key])}" if key in self.best else ""
            if not large:
                lines.append(
                    f"{name:21}{_with_unit(key, rates[-1]):>13}  {_sparks(rates[-12:]):12}  {best}"
                )
                continue
            number, unit = _with_unit(key, rates[-1]).split()
            digits = zip(*(_GLYPHS[character] for character in number), strict=True)
            for left, glyphs, right in zip(
                (name, _sparks(rates), best), digits, ("", unit, ""), strict=True
            ):
                lines.append(f"{left:{_HISTORY}}{' '.join(glyphs):>38} {right}".rstrip())
            lines.append("")
        if len(self._gate) > 1:
            modes = zip(positions(len(self._gate) - 1), self._gate, strict=True)
            each_mode = [f"{x:+d}: {count.coincidences / seconds:,.0f}" for x, count in modes]
            lines.append("coincidences /s at x = " + "  ".join(each_mode))
        return "\n".join(lines).rstrip()

    def _mark(self) -> str:
        return " [SIMULATED]" if self.simulated else ""


def _with_unit(key: str, value: float) -> str:
    if key == "heralding_efficiency":
        return f"{100 * value:.2f} %"
    return f"{value:,.{0 if value >= 100 else 1}f} /s"


def _sparks(values: Sequence[float]) -> str:
    """A history from its lowest value to its highest, so that a small gain shows."""
    low, span = min(values), max(values) - min(values) or 1
    return "".join(_LEVELS[round((len(_LEVELS) - 1) * (v - low) / span)] for v in values)


@contextlib.contextmanager
def rates_display() -> Iterator[Callable[[RateHistory], None]]:
    """A terminal or a notebook has the rates redrawn in place. Anything else gets lines."""
    console = Console()
    if console.is_jupyter:
        from IPython.display import Pretty, display

        output = display(Pretty(""), display_id=True)
        yield lambda rates: output.update(Pretty(rates.screen(large=True)))
    elif console.is_interactive and not console.options.ascii_only:
        with Live(console=console, auto_refresh=False) as live:

            def show(rates: RateHistory) -> None:
                large = console.width >= _LARGE[0] and console.height >= _LARGE[1]
                live.update(Text(rates.screen(large)), refresh=True)

            yield show
    else:
        yield lambda rates: print(rates.line(), flush=True)
