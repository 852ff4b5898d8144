"""An open lab."""

import contextlib
import functools
import os
import sys
from typing import TYPE_CHECKING, Any, Self

from bluesky.utils import ProgressBarManager

from qw_bluesky.archive.catalog.server import Server
from qw_bluesky.archive.catalog.shared import SharedCatalog
from qw_bluesky.archive.catalog.uploader import Uploader
from qw_bluesky.archive.index import Index
from qw_bluesky.archive.journal import Journal, data_folder
from qw_bluesky.devices.sim.snapshots import snapshot
from qw_bluesky.lab.assembly import assemble
from qw_bluesky.lab.calibrations import restore_calibration
from qw_bluesky.lab.campaigns import LabLedger
from qw_bluesky.lab.databases import broker_over, tiled_copy
from qw_bluesky.lab.delays import restore_delay
from qw_bluesky.lab.engine import WhileWaiting, new_engine
from qw_bluesky.lab.profile import Profile, load_profile
from qw_bluesky.lab.runs import Runs
from qw_bluesky.plans.campaigns.ledger import attach_ledger
from qw_bluesky.plans.core.context import BenchLink
from qw_bluesky.plans.core.metadata import Metadata, bench_metadata, with_user_metadata

if TYPE_CHECKING:
    from databroker.v1 import Broker


class Lab:
    """A RunEngine, a bench and a data folder. Make one with `open_lab`.

    Parameters
    ----------
    profile, data_dir, server
        As for `open_lab`, but the profile has been read.
    as_of
        Use the calibration and the delay of this Unix time, and not the latest.

    Attributes
    ----------
    RE
        Stores every run. ``RE(plan)`` gives the runs' uids, and as ``.plan_result`` what the
        plan returned.
    bench
        The devices. Plans on this `RE` use it unless they are given another.
    db, runs
        The stored runs, through databroker and as typed results.
    twin
        A simulated bench's hidden state, for tests and benchmarks; otherwise None.
    """

    def __init__(
        self,
        profile: Profile,
        data_dir: str | os.PathLike[str] | None,
        server: str | None = None,
        *,
        as_of: float | None = None,
    ) -> None:
        self.profile, self.data_dir = profile, data_folder(data_dir)
        shared = Server.chosen(server)
        self._waiting = WhileWaiting()
        self._watching = False
        with contextlib.ExitStack() as stack:
            # The instruments are let go before any wait for the server.
            storage = stack.enter_context(contextlib.ExitStack())
            self.bench, self.twin = assemble(profile)
            stack.callback(self.bench.close)
            journal = Journal(self.data_dir)
            journal.prepare()
            journal.when_stored.append(Index(journal).add)
            self.runs = Runs(journal, self.bench)
            restore_calibration(self.bench, self.runs, as_of)
            restore_delay(self.bench, self.runs, as_of)
            self._catalog = tiled_copy(self.data_dir, shared)
            storage.callback(self._catalog.close)
            uploader = Uploader(self._catalog) if isinstance(self._catalog, SharedCatalog) else None
            if uploader:
                storage.callback(uploader.close)
            storage.callback(journal.close)
            self.RE = new_engine(
                scan_id_source=journal.next_scan_id,
                md_normalizer=self._complete,
                during_task=self._waiting,
            )
            self.RE.subscribe(journal)  # first, so that no other subscriber's failure costs data
            if uploader:
                self.RE.subscribe(uploader, "start")
                self.RE.subscribe(uploader, "stop")
            self._link = BenchLink(self.bench)
            stack.enter_context(self._link.attached(self.RE))
            self.campaigns = LabLedger(self.bench, self.runs, self.data_dir)
            stack.enter_context(attach_ledger(self.bench, self.campaigns))
            self._exit = stack.pop_all()

    @functools.cached_property
    def db(self) -> "Broker":
        return broker_over(self._catalog)

    def watch(self, *, plot: bool = False) -> None:
        """Print each scan or point of every later plan, with progress bars on a terminal.

        Parameters
        ----------
        plot
            Also keep a figure up to date.
        """
        from qw_bluesky.display.live import LivePlot, LiveScans
        from qw_bluesky.display.progress import print_progress

        if self._watching:
            return
        self._watching = True
        self.campaigns.display = print_progress
        self.RE.subscribe(LiveScans())
        if sys.stdout.isatty():
            self.RE.waiting_hook = ProgressBarManager()  # type: ignore[assignment]
        if plot:
            self._waiting.task = live_plot = LivePlot()
            self.RE.subscribe(live_plot)

    def watch_rates(
        self,
        count_time: float = 0.3,
        *,
        mode: int | None = None,
        counts: int | None = None,
        show: bool = True,
    ) -> dict[str, object]:
        """Show the count rates until Ctrl-C, as ``qw watch`` does. A plan may be paused meanwhile.

        Parameters
        ----------
        count_time
            Seconds of each count. The counter's own setting is put back afterwards.
        mode
            Watch the mode at this position x. A coupler moves there, and stays.
        counts
            Stop after so many counts.
        show
            Print the rates.

        Returns
        -------
        dict
            The last count's rates and ``heralding_efficiency``, and under ``best`` the highest.
            Nothing is stored.
        """
        from qw_bluesky.display.rates import rates_display
        from qw_bluesky.lab.rates import watch_rates

        with rates_display() if show else contextlib.nullcontext() as display:
            return watch_rates(self.RE, self.bench, display, count_time, counts, mode).to_dict()

    def close(self) -> None:
        """Abort a paused plan, and let go of the bench and the data folder."""
        with self._exit:
            if self.RE.state == "paused":
                self.RE.abort()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Lab {self.profile.name!r}: {self.bench!r}, data in {self.data_dir}>"

    def _complete(self, md: Any) -> Metadata:
        """Check what was passed as ``RE(plan, key=value)``, and mark other people's plans too."""
        per_call, from_plan, *others = md.maps
        declared = self._link.take_declared()
        if declared and "bench" in from_plan:
            start = {**md, **with_user_metadata(from_plan, per_call)}
            if self.twin and start.get("noise_seed") == self.twin.noise_seed:  # it is our bench
                state = snapshot(self.twin, self.bench.axes)
                start["bench"] = start["bench"] | {"twin_state": state}
            return start
        ours = bench_metadata(self.bench)
        simulated = ours["simulated"] or md.get("simulated") is True
        return {**ours, **md, "simulated": simulated, "scan_id": others[-1]["scan_id"]}


def open_lab(
    profile: str | os.PathLike[str] = "sim",
    data_dir: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    *,
    steps: int | None = None,
    realtime: bool | None = None,
    server: str | None = None,
) -> Lab:
    """Open a bench and a data folder, moving nothing. Use it in a ``with``, or call `close`.

    The bench starts from its latest calibration and alignment in that folder.

    Parameters
    ----------
    profile
        ``"sim"``, ``"ideal"``, ``"misaligned"``, ``"day_one"``, ``"array"``, ``"per_step"``,
        ``"halves"`` or a YAML file's path.
    data_dir
        Where runs are stored: by default ``$QW_DATA``, else the user's data folder.
    seed
        Fixes a twin's flaws and its counting noise. Without it the flaws come from the profile's
        seed, and the noise is fresh; both seeds are recorded.
    steps
        A twin's number of steps, in place of the profile's.
    realtime
        Have a twin take as long as a bench would, instead of keeping a virtual clock.
    server
        A shared Tiled server's address, by default ``$QW_SERVER``. Runs are also sent there, with
        the key in ``$TILED_API_KEY``, and `db` also finds the other machines' runs there. ``""``
        means none.
    """
    loaded = load_profile(profile, steps=steps, seed=seed, noise_seed=seed, realtime=realtime)
    return Lab(loaded, data_dir, server)
