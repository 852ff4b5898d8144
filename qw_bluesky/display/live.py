"""Watching a run as it happens."""

import logging
import threading
from typing import TYPE_CHECKING, Any

from bluesky.callbacks.core import CallbackBase
from bluesky.utils import DuringTask

from qw_bluesky.display.text import ending_text, headline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)


class _Live(CallbackBase):
    """Follows the streams of this package's plans. Its own failure never fails a run."""

    def __init__(self) -> None:
        super().__init__()
        self._start: dict[str, Any] = {}
        self._names: dict[str, str] = {}

    def __call__(self, name: str, doc: Any, validate: bool = False) -> Any:
        try:
            if name == "start":
                self._start, self._names = doc, {}
            elif name == "descriptor":
                self._names[doc["uid"]] = doc["name"]
            elif name == "event":
                self._row(self._names[doc["descriptor"]], doc["data"])
            return super().__call__(name, doc)
        except Exception as error:
            log.warning("The live display failed: %r", error)

    def _row(self, stream: str, data: dict[str, Any]) -> None:
        raise NotImplementedError


class LiveScans(_Live):
    """Prints one line for each scan."""

    def start(self, doc: Any) -> None:
        self._has_header, self._tenths = False, 0
        print(headline(doc), flush=True)

    def _row(self, stream: str, data: dict[str, Any]) -> None:
        if stream == "training":
            history = data["training_fidelity"]
            print(f"Trained to F = {history[-1]:.5f} in {len(history) - 1} iterations", flush=True)
        elif stream == "calibration" and (data["scan"] + 1) % 10 == 0:
            print(f"Scan {data['scan'] + 1} of {data['scans']}", flush=True)
        elif stream == "survey" and (data["setting"] + 1) % 25 == 0:
            print(f"Setting {data['setting'] + 1} of the survey", flush=True)
        elif stream == "dropouts" and data["back"]:
            print(f"The source was gone for {data['waited_s']:.0f} s.", flush=True)
        elif stream == "rounds":
            count = self._start["plan_args"]["count"]
            if 10 > (tenths := 10 * data["delivered"] // count) > self._tenths:
                self._tenths = tenths
                print(f"Delivered {data['delivered']:,} of {count:,}", flush=True)
        elif stream == "faults":
            print(f"{data['reason']} Trying again.", flush=True)
        elif stream == "scans":
            if not self._has_header:
                self._has_header = True
                print("scan  kind          s/mode     counts  fidelity  95 % interval")
            paper = self._start.get("paper_fidelity", {}).get(data["label"])
            print(
                f"{data['scan'] + 1:4d}  {data['label']:<12} {data['count_time_s']:7.3g} "
                f"{sum(data['counts']):10d}  {data['fidelity']:8.4f}  "
                f"{data['fidelity_low']:.4f} to {data['fidelity_high']:.4f}"
                + (f"  paper {paper}" if paper else ""),
                flush=True,
            )

    def stop(self, doc: Any) -> None:
        if doc["exit_status"] != "success":
            print(ending_text(doc), flush=True)


class LivePlot(_Live, DuringTask):
    """Redraws one figure after each scan, where Matplotlib has a screen or a notebook.

    Documents arrive on the RunEngine's thread, where no GUI may draw. So they are only collected
    there, and the main thread draws while it waits for the plan.
    """

    def __init__(self) -> None:
        super().__init__()
        self._streams: dict[str, list[dict[str, Any]]] = {}
        self._stale = False
        self._figure: Figure | None = None

    def start(self, doc: Any) -> None:
        self._streams = {}

    def _row(self, stream: str, data: dict[str, Any]) -> None:
        if stream in ("training", "scans", "outcome"):
            self._streams = self._streams | {stream: [*self._streams.get(stream, []), data]}
            self._stale = True

    def block(self, blocking_event: threading.Event) -> None:
        finished = False
        while not finished:
            finished = blocking_event.wait(0.1)
            try:
                self._refresh()
            except Exception as error:
                log.warning("The live plot failed: %r", error)
                blocking_event.wait()
                return

    def _refresh(self) -> None:
        from matplotlib import pyplot

        from qw_bluesky.display.figures import SIZE_IN, draw_run

        if self._stale:
            self._stale = False
            if self._figure is None or not pyplot.fignum_exists(self._figure.number):
                self._figure = pyplot.figure("qw_bluesky", figsize=SIZE_IN)
            draw_run(self._figure, self._start, self._streams)
            self._figure.canvas.draw_idle()
        if self._figure is not None and pyplot.fignum_exists(self._figure.number):
            self._figure.canvas.flush_events()
