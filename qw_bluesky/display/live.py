"""Watching a run as it happens."""

import importlib
import io
import logging
import threading
import time
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from bluesky.utils import DefaultDuringTask, DuringTask

from qw_bluesky.archive.streams.events import unpacked
from qw_bluesky.display.curves import Curve, is_scan_of_modes, main_stream
from qw_bluesky.display.text import ending_text, headline, printable, value_text
from qw_bluesky.results.kinds import Row

if TYPE_CHECKING:
    from IPython.display import DisplayHandle
    from matplotlib.figure import Figure

_POLL_S = 0.1
#: Drawing holds Python's lock, and so the plan. It rests for this many times as long as it took.
_REST = 3
_HEADER_EVERY = 40
log = logging.getLogger(__name__)


@dataclass
class _Run:
    """What has been seen of one run. A plan may have several open."""

    start: Row
    #: Each stream's latest.
    descriptors: dict[str, Row] = field(default_factory=dict)
    #: Each stream's events by their numbers, since one may be taken again after a pause.
    events: dict[str, dict[int, Row]] = field(default_factory=dict)
    is_finished: bool = False


class _Live:
    """A callback that follows any plan's documents. Its own failure never fails a run."""

    def __init__(self) -> None:
        self._runs: dict[str, _Run] = {}

    def __call__(self, name: str, doc: Any) -> None:
        try:
            for each in unpacked([(name, doc)]):
                self._take(*each)
        except Exception as error:
            log.warning("The live display failed: %r", error)

    def _take(self, name: str, doc: Row) -> None:
        if name == "start":
            self._runs[doc["uid"]] = run = _Run(doc)
            self._start(run)
        elif name == "descriptor" and doc["run_start"] in self._runs:
            self._runs[doc["run_start"]].descriptors[doc.get("name", "primary")] = doc
        elif name == "event":
            for run in self._runs.values():
                for stream, descriptor in run.descriptors.items():
                    if descriptor["uid"] == doc["descriptor"]:
                        self._event(run, stream, doc)
        elif name == "stop" and doc["run_start"] in self._runs:
            self._stop(self._runs.pop(doc["run_start"]), doc)

    def _start(self, run: _Run) -> None:
        raise NotImplementedError

    def _event(self, run: _Run, stream: str, event: Row) -> None:
        raise NotImplementedError

    def _stop(self, run: _Run, stop: Row) -> None:
        raise NotImplementedError


class LiveScans(_Live):
    """Prints a line for each scan towards a target, and for each point of any other plan."""

    def __init__(self) -> None:
        super().__init__()
        self._header, self._lines, self._tenths = "", 0, 0

    def _start(self, run: _Run) -> None:
        self._header, self._tenths = "", 0
        print(headline(run.start), flush=True)

    def _event(self, run: _Run, stream: str, event: Row) -> None:
        data, start = event["data"], run.start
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
            count = start["plan_args"]["count"]
            if count and 10 > (tenths := 10 * data["delivered"] // count) > self._tenths:
                self._tenths = tenths
                print(f"Delivered {data['delivered']:,} of {count:,}", flush=True)
        elif stream == "faults":
            print(f"{printable(data['reason'])} Trying again.", flush=True)
        elif stream == "scans":
            paper = start.get("paper_fidelity", {}).get(data["label"])
            self._print_row(
                "scan  kind          s/mode     counts  fidelity  95 % interval",
                f"{data['scan'] + 1:4d}  {data['label']:<12} {data['count_time_s']:7.3g} "
                f"{sum(data['counts']):10d}  {data['fidelity']:8.4f}  "
                f"{data['fidelity_low']:.4f} to {data['fidelity_high']:.4f}"
                + (f"  paper {paper}" if paper else ""),
            )
        elif is_scan_of_modes(start, data) or start.get("plan_name") == "commission":
            return  # these take hundreds of counts, and have the lines above
        elif stream == main_stream(list(run.descriptors)):
            self._print_point(Curve(start, run.descriptors[stream], data), event)

    def _print_point(self, curve: Curve, event: Row) -> None:
        names = [printable(curve.label(column)).rjust(10) for column in curve.columns]
        cells = [value_text(event["data"][column]) for column in curve.columns]
        cells = [cell.rjust(len(name)) for cell, name in zip(cells, names, strict=True)]
        self._print_row("  ".join(["point", *names]), "  ".join([f"{event['seq_num']:5d}", *cells]))

    def _print_row(self, header: str, row: str) -> None:
        if header != self._header or self._lines == _HEADER_EVERY:
            self._header, self._lines = header, 0
            print(header)
        self._lines += 1
        print(row, flush=True)

    def _stop(self, run: _Run, stop: Row) -> None:
        if stop["exit_status"] != "success":
            print(ending_text(stop), flush=True)


class LivePlot(_Live, DuringTask):
    """Redraws one figure as the counts come in, where Matplotlib has a screen or a notebook.

    Documents arrive on the RunEngine's thread, where no GUI may draw. So they are only collected
    there, and the main thread draws while it waits for the plan.
    """

    def __init__(self) -> None:
        super().__init__()
        self._undrawn: _Run | None = None
        self._lock = threading.Lock()
        self._rest_until, self._has_failed = 0.0, False
        self._figure: Figure | None = None
        self._output: DisplayHandle | None = None

    def _start(self, run: _Run) -> None:
        pass

    def _event(self, run: _Run, stream: str, event: Row) -> None:
        if stream not in ("numbers", "tags"):  # which are large, and in no figure
            row = {"event_time": event["time"]} | event["data"]
            with self._lock:
                run.events.setdefault(stream, {})[event["seq_num"]] = row
                self._undrawn = run

    def _stop(self, run: _Run, stop: Row) -> None:
        with self._lock:
            run.is_finished = stop["exit_status"] == "success"
            self._undrawn = run if run.events else self._undrawn

    def block(self, blocking_event: threading.Event) -> None:
        import matplotlib

        self._output, self._has_failed = None, False
        if "qt" in matplotlib.get_backend().lower():
            qt = importlib.import_module("matplotlib.backends.qt_compat")
            application = qt.QtWidgets.QApplication

            # Bluesky's own wait runs Qt's event loop, which other people's callbacks depend on.
            self._application = application.instance() or application(["qw"])
            timer = qt.QtCore.QTimer()
            timer.timeout.connect(self._refresh)
            timer.start(round(1000 * _POLL_S))
            try:
                DefaultDuringTask().block(blocking_event)
            finally:
                timer.stop()
        else:
            while not blocking_event.wait(_POLL_S):
                self._refresh(with_windows=True)
        self._rest_until = 0.0
        self._refresh(with_windows=True)

    def _refresh(self, with_windows: bool = False) -> None:
        if self._has_failed:
            return
        try:
            began = time.monotonic()
            is_due = began >= self._rest_until
            if is_due:
                self._draw()
            if with_windows:
                _serve_windows(redraw=is_due)
            if is_due:
                self._rest_until = time.monotonic() + _REST * (time.monotonic() - began)
        except Exception as error:
            self._has_failed = True
            log.warning("The live plot failed: %r", error)

    def _draw(self) -> None:
        from matplotlib import pyplot
        from matplotlib.figure import Figure

        from qw_bluesky.display.figures import SIZE_IN, draw_run, is_inline

        with self._lock:
            run, self._undrawn = self._undrawn, None
            if run is None:
                return
            streams = {name: list(events.values()) for name, events in run.events.items()}
            is_finished = run.is_finished
        if is_inline():  # pyplot would show it a second time as the cell ends
            self._figure = Figure(SIZE_IN)
        elif self._figure is None or not self._is_open(self._figure):
            self._figure = pyplot.figure("qw_bluesky", figsize=SIZE_IN)
        descriptor = run.descriptors.get(main_stream(list(streams)))
        draw_run(self._figure, run.start, streams, descriptor=descriptor, is_finished=is_finished)
        if is_inline():
            self._show_in_notebook(self._figure)
        else:
            self._figure.canvas.draw()

    @staticmethod
    def _is_open(figure: "Figure") -> bool:
        from matplotlib import pyplot

        return figure.canvas.manager is not None and pyplot.fignum_exists(figure.number)

    def _show_in_notebook(self, figure: "Figure") -> None:
        """One output for each call of the RunEngine, which is replaced as it fills in."""
        from IPython.display import Image, display

        figure.savefig(png := io.BytesIO(), format="png", dpi=88)
        if self._output is None:
            self._output = display(Image(png.getvalue()), display_id=True)
        else:
            self._output.update(Image(png.getvalue()))


def _serve_windows(redraw: bool) -> None:
    """Keep every open figure alive, other people's too."""
    from matplotlib._pylab_helpers import Gcf  # pyplot's own list would change its current figure

    for manager in Gcf.get_all_fig_managers():
        canvas = manager.canvas
        is_seen = canvas.required_interactive_framework or hasattr(canvas, "send_event")  # a widget
        if redraw and is_seen and canvas.figure.stale:
            canvas.draw()
        canvas.flush_events()
