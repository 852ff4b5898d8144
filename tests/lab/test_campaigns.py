import asyncio
import contextlib
import datetime
import errno
import http.server
import itertools
import json
import threading
from pathlib import Path

import pytest
from bluesky.simulators import summarize_plan
from bluesky.utils import RunEngineInterrupted
from browser import wait_for
from filelock import FileLock
from helpers import twin_bench

from qw_bluesky import CoinTable, open_lab
from qw_bluesky.archive.journal import StorageError
from qw_bluesky.archive.run_file import RunWriter
from qw_bluesky.devices.drivers.kit import instrument
from qw_bluesky.lab import webhook
from qw_bluesky.lab.profile import load_profile
from qw_bluesky.lab.rehearsal import list_jobs
from qw_bluesky.lab.session import Lab
from qw_bluesky.plans import apply_coin_table, train_and_measure
from qw_bluesky.plans.campaigns.plan import campaign

FILE = "night.yaml"
JOBS = "jobs: [{sweep: {target: [uniform, gaussian, poisson]}}]\n"


def run(lab, text=None, **kwargs):
    if text is not None:
        Path(FILE).write_text(text)
    return lab.RE(campaign(FILE, **kwargs)).plan_result


def stored(lab):
    return [(each.start["campaign"]["job"], each.status) for each in lab.runs]


def done(*jobs):
    return [(job, "success") for job in jobs]


def pause_at(lab, command, number):
    seen = itertools.count()

    def hook(message):
        if command in (None, message.command) and next(seen) == number:
            hook.task = asyncio.ensure_future(lab.RE._request_pause_coro())

    lab.RE.msg_hook = hook


def test_each_job_is_a_run_and_a_finished_campaign_is_left_alone(lab):
    result = run(lab, "repeat: 2\nmd: {who: me}\n" + JOBS, md={"why": "test"})
    assert (result["status"], result["done"], result["simulated"]) == ("finished", 6, True)
    starts = [each.start for each in lab.runs]
    assert [s["campaign"] for s in starts] == [{"name": "night", "job": n} for n in range(6)]
    assert [s["target_name"] for s in starts] == ["uniform", "gaussian", "poisson"] * 2
    assert {(s["plan_name"], s["who"], s["why"]) for s in starts} == {
        ("train_and_measure", "me", "test")
    }
    with open_lab("sim") as later:
        assert run(later)["status"] == "already finished"
    assert stored(lab) == done(*range(6))
    assert "6 of 6 jobs done" in (lab.data_dir / "campaigns/night.log").read_text()


def test_a_campaign_begun_again_is_also_carried_on(lab):
    run(lab, JOBS)
    pause_at(lab, "trigger", 7)
    with pytest.raises(RunEngineInterrupted):
        run(lab, again=True)
    lab.RE.abort()
    assert run(lab)["status"] == "finished"
    assert stored(lab) == [*done(0, 1, 2, 0), (1, "abort"), *done(1, 2)]


def test_another_benchs_runs_do_not_count(lab):
    run(lab, "jobs: [{target: uniform}]")
    for profile, steps in (("ideal", 4), ("sim", 2)):
        with open_lab(profile, steps=steps) as other:
            assert run(other)["status"] == "finished"
    assert stored(lab) == done(0, 0, 0)


def test_a_job_can_start_from_the_best_table_so_far_for_its_light(lab):
    run(lab, "jobs: [{target: uniform, start: best, sweep: {polarization: [R, H, R]}}]")
    starts = [each.start["plan_args"]["start"] for each in lab.runs]
    assert starts == [None, None, lab.runs[1].uid]


def test_jobs_of_other_plans_are_runs_too_and_an_alignment_serves_the_later_ones():
    jobs = "{plan: home}, {plan: align_coupler}, {plan: measure_g2, count_time: 0.05}"
    with open_lab("sim", seed=1, steps=1) as lab:
        run(lab, f"jobs: [{jobs}]")
        assert stored(lab) == done(0, 1, 2)
        _, aligned, g2 = lab.runs
        assert g2.start["alignment_uid"] == aligned.uid
        assert "g2(0) 0.0" in (lab.data_dir / "campaigns/night.log").read_text()


def test_it_runs_on_a_bare_run_engine(RE):
    Path(FILE).write_text(JOBS)
    result = RE(campaign(FILE, bench=twin_bench()[0]))
    assert len(result.run_start_uids) == result.plan_result["done"] == 3


def test_a_changed_file_is_carried_on_only_if_the_done_jobs_stand(lab):
    assert not run(lab, JOBS)["file_changed"]
    with pytest.raises(ValueError, match=r"has changed .* job 1 .* --again"):
        run(lab, JOBS.replace("gaussian", "binomial"))
    assert run(lab, JOBS.replace("poisson", "poisson, binomial"))["file_changed"]
    assert stored(lab) == done(0, 1, 2, 3)
    assert "has changed" in (lab.data_dir / "campaigns/night.log").read_text()


def test_a_passing_jam_of_several_mounts_costs_one_attempt(lab):
    for mount in ("hwp_0_0", "hwp_1_0", "hwp_1_1"):
        lab.twin.schedule("jam", mount=mount, duration_s=30)
    assert run(lab, JOBS)["failed"] == []
    assert stored(lab) == [(0, "fail"), *done(0, 1, 2)]


def test_failures_that_come_late_do_not_end_the_night(lab):
    """One plate fails its move while the others are under way, and stopping them fails theirs."""
    first, *others = plates = [plate for row in lab.bench.plates for plate in row]
    lab.RE(apply_coin_table(CoinTable([-90] * 10)))
    first._drive = lambda dial: first._done_moving(success=False)
    for plate in others:
        plate._drive = lambda dial: None
    lab.RE.subscribe(lambda *_: [vars(plate).pop("_drive", None) for plate in plates], "stop")
    assert run(lab, JOBS)["failed"] == []
    assert stored(lab) == [(0, "fail"), *done(0, 1, 2)]


def test_a_job_that_keeps_failing_is_passed_over_until_asked(lab):
    lab.twin.schedule("jam", mount="hwp_0_0", duration_s=100)
    [failure] = run(lab, "retries: 1\nretry_wait_s: 60\n" + JOBS)["failed"]
    assert (failure["job"], "hwp_0_0" in failure["reason"]) == (0, True)
    history = [(0, "fail"), (0, "fail"), (1, "fail"), *done(1, 2)]
    assert stored(lab) == history
    assert run(lab)["failed"] == [failure]
    assert run(lab, retry_failed=True)["failed"] == []
    assert stored(lab) == [*history, *done(0)]


def test_a_job_that_fails_before_its_run_opens_is_recorded(lab):
    Path("mine.csv").write_text("1\n2\n3\n2\n1\n")
    lab.RE.subscribe(lambda *_: Path("mine.csv").unlink(missing_ok=True), "start")
    result = run(lab, "retries: 0\njobs: [{sweep: {target: [uniform, mine.csv, poisson]}}]")
    assert stored(lab) == [*done(0), (1, "fail"), *done(2)]
    assert "mine.csv" in lab.runs[-2].stop["reason"] == result["failed"][0]["reason"]


def test_a_dropout_is_waited_out_up_to_the_limit(lab):
    lab.twin.schedule("dropout", start_s=12, duration_s=600)
    run(lab, JOBS)
    assert stored(lab) == done(0, 1, 2)
    assert lab.twin.clock.elapsed_s() > 612
    assert "Job 1: The source has dropped out" in (lab.data_dir / "campaigns/night.log").read_text()
    assert min(each.fidelity for each in lab.runs) > 0.85
    lab.twin.schedule("dropout", duration_s=400)
    result = run(lab, "retries: 0\nsource_wait_s: 300\n" + JOBS, again=True)
    assert stored(lab)[3:] == [(0, "fail"), *done(1, 2)]
    assert "dropped out" in result["failed"][0]["reason"]


def test_no_job_starts_after_the_end_time(lab):
    end = datetime.datetime.fromtimestamp(lab.bench.clock.time() + 750)
    text = f"until: {end:%H:%M:%S}\nrepeat: 9\njobs: [{{target: uniform, count_time: 60}}]"
    result = run(lab, text)  # each job counts for 300 s
    assert (result["status"], result["done"], result["left"]) == ("out of time", 3, 6)


def interrupt(ending, everywhere):
    Path(FILE).write_text("retries: 0\nrepeat: 2\njobs: [{target: [3, 1]}]")
    with open_lab("sim", seed=1, steps=1) as lab:
        messages = []
        lab.RE.msg_hook = messages.append
        run(lab)
        edges = [n for n, m in enumerate(messages) if m.command in ("open_run", "close_run")]
        opens, closes = edges[:2]
        for at in range(len(messages) - 2) if everywhere else (opens, opens + 30, closes):
            Path(FILE).write_text(f"name: n{at}\nretries: 0\nrepeat: 2\njobs: [{{target: [3, 1]}}]")
            before = len(lab.runs)
            pause_at(lab, None, at)
            with contextlib.suppress(RunEngineInterrupted):
                run(lab)
            lab.RE.msg_hook = None
            if lab.RE.state == "paused":
                getattr(lab.RE, ending)()
            assert run(lab)["done"] == 2
            runs = lab.runs[before:]
            assert {each.status for each in runs} <= {"success", "abort"}
            whole = [each for each in runs if each.status == "success"]
            assert [each.start["campaign"]["job"] for each in whole] == [0, 1]
            assert all(each.fidelity for each in whole)


@pytest.mark.parametrize("ending", ["abort", "stop", "halt", "resume"])
def test_an_interruption_is_neither_a_failure_nor_a_success(ending):
    interrupt(ending, everywhere=False)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["abort", "stop", "halt", "resume"])
def test_an_interruption_at_every_message(ending):
    interrupt(ending, everywhere=True)


@pytest.mark.parametrize(("document", "lasting"), [("event", 1), ("event", 99), ("stop", 1)])
def test_a_full_disk_stops_the_night_and_is_not_the_jobs_failure(
    lab, monkeypatch, document, lasting
):
    write, refused = RunWriter.write, []

    def write_until_full(self, name, content):
        if len(lab.runs) == 2 and (refused or name == document) and len(refused) < lasting:
            refused.append(name)
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, name, content)

    with monkeypatch.context() as patch:
        patch.setattr(RunWriter, "write", write_until_full)
        with pytest.raises(StorageError, match="No space left"):
            run(lab, "retries: 0\n" + JOBS)
    assert run(lab)["failed"] == []
    assert stored(lab) == [*done(0), (1, "abort"), *done(1, 2)]


def test_one_campaign_runs_once_at_a_time(lab):
    pause_at(lab, "trigger", 0)
    with pytest.raises(RunEngineInterrupted):
        run(lab, JOBS)
    with open_lab("sim") as other, pytest.raises(ValueError, match="already running"):
        run(other)
    lab.RE.resume()
    assert stored(lab) == done(0, 1, 2)


def test_a_name_is_never_a_path(lab):
    run(lab, "name: ../My/night\njobs: [{target: uniform}]")
    [log] = Path().rglob("*.log")
    assert log.absolute().parent == lab.data_dir / "campaigns"


def test_the_listing_tells_states_and_times_that_come_true(lab):
    run(lab, "jobs: [{target: uniform}]")
    Path(FILE).write_text("jobs: [{target: uniform}, {target: gaussian, refine: 2, repeat: 2}]")
    before_s = lab.bench.clock.time()
    listing = list_jobs(lab.profile, lab.runs, FILE)
    assert [job["state"] for job in listing["jobs"]] == ["done", "to do", "to do"]
    assert (lab.bench.clock.time(), len(lab.runs)) == (before_s, 1)
    run(lab)
    assert listing["estimated_s"] == pytest.approx(lab.bench.clock.time() - before_s, rel=0.4)


def test_a_busy_benchs_times_follow_the_count_rate_that_it_last_gave(monkeypatch):
    Path(FILE).write_text(
        "jobs: [{target: uniform, refine: 1}, {plan: measure_g2, count_time: 900}]"
    )
    with Lab(load_profile("sim", steps=2, noise_seed=1, pair_rate_hz=5e5), None) as lab:
        took_s = lab.RE(train_and_measure("uniform", refine=1)).plan_result["bench_s"]
    real = {
        "name": "sim",
        "steps": 2,
        "simulated": True,
        "counter": {"driver": "tdc1", "port": "x"},
    }
    real |= {part: {"driver": "manual"} for part in ("plates", "awp", "stage")}
    Path("real.json").write_text(json.dumps(real))
    holder = FileLock("held.lock")  # another process has it, so no port is opened
    monkeypatch.setattr(instrument, "FileLock", lambda *_, **__: FileLock("held.lock", timeout=0))
    with holder:
        listing = list_jobs(load_profile("real.json"), lab.runs, FILE)
    assert listing["bench_in_use"]
    assert took_s > 150  # the usual twin takes under half of that
    assert [job["estimated_s"] for job in listing["jobs"]] == pytest.approx([took_s, 900], rel=0.3)


@pytest.fixture
def server(monkeypatch):
    """A webhook on loopback. It answers with `server.status`, once `server.ready` is set."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            made.posts.append((self.path, self.headers["Authorization"], json.loads(body)))
            made.ready.wait()
            with contextlib.suppress(OSError):
                self.send_response(made.failures.pop() if made.failures else made.status)
                self.send_header("Location", "/elsewhere")
                self.end_headers()

        def log_message(self, *args):
            pass

    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(webhook, "RETRY_WAITS_S", (0.01,) * 4)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as made:
        made.posts, made.failures, made.status, made.ready = [], [], 204, threading.Event()
        made.url = f"http://me:s3cret@127.0.0.1:{made.server_port}/hook/s3cret"
        made.ready.set()
        threading.Thread(target=made.serve_forever, args=(0.01,)).start()
        yield made
        made.ready.set()
        made.shutdown()


def everything_written(lab):
    return b"".join(path.read_bytes() for path in lab.data_dir.rglob("*") if path.is_file())


def test_the_webhook_hears_of_trouble_and_the_end(lab, server):
    lab.twin.schedule("dropout", duration_s=31)
    jobs = "jobs: [{target: uniform, count_time: 3, repeat: 2}]"
    limits = "retries: 1\nretry_wait_s: 0\nsource_wait_s: 0"
    run(lab, f"name: <!all>\n{limits}\nwebhook: {server.url}\n{jobs}")
    assert {post[:2] for post in server.posts} == {("/hook/s3cret", "Basic bWU6czNjcmV0")}
    first, trouble, end = (post[2] for post in server.posts)
    assert (first["event"], first["failed"]) == ("retry", [])
    assert (trouble["event"], end["event"], end["done"]) == ("failed", "end", 1)
    for post in (trouble, end):
        assert (post["name"], post["simulated"]) == ("<!all>", True)
        assert "SIMULATED" in post["text"]
        assert "<" not in post["text"]
    assert b"s3cret" not in everything_written(lab)


def test_the_webhook_tries_again_and_has_a_heartbeat(lab, server):
    def events():
        return [post[2]["event"] for post in server.posts]

    server.failures = [503, 429]
    lab.twin.schedule("dropout", duration_s=5)
    lab.RE.subscribe(
        lambda *_: len(lab.runs) > 1 and wait_for(lambda: "heartbeat" in events()), "stop"
    )
    limits = "retries: 1\nretry_wait_s: 9\nsource_wait_s: 0\nheartbeat_s: 1"
    run(lab, f"{limits}\nwebhook: {server.url}\njobs: [{{target: uniform}}]")
    assert [event for event in events() if event != "heartbeat"] == ["retry"] * 3 + ["end"]
    assert "0 of 1 jobs done" in server.posts[events().index("heartbeat")][2]["text"]
    with pytest.raises(ValueError, match="needs a webhook"):
        run(lab, "heartbeat_s: 60\n" + JOBS)


def test_a_campaign_stops_after_its_job_when_asked_and_tells_of_a_changed_file(lab, qw):
    def meddle(name, start):
        if start["campaign"]["job"] == 0:
            Path(FILE).write_text("half an edit: [")
        else:
            said.extend([qw("campaign", FILE, "--stop"), " ".join(qw("status").split())])

    said, token = [], lab.RE.subscribe(meddle, "start")
    assert (run(lab, JOBS)["status"], stored(lab)) == ("stopped", done(0, 1))
    assert "will stop after its present job" in said[1]
    assert "night.yaml has changed" in said[1]
    assert "night.yaml has changed" in lab.campaigns.log_path("night").read_text()
    assert "No campaign" in qw("campaign", FILE, "--stop", status=2)
    lab.RE.unsubscribe(token)
    assert (run(lab, JOBS)["status"], stored(lab)) == ("finished", done(0, 1, 2))


@pytest.mark.parametrize("status", [500, 302, None])
def test_a_bad_webhook_never_fails_the_night(lab, server, monkeypatch, caplog, status):
    monkeypatch.setenv("QW_WEBHOOK", server.url)
    server.status = status or 204
    if status is None:
        monkeypatch.setattr(webhook, "TIMEOUT_S", 0.2)
        server.ready.clear()
    assert run(lab, "jobs: [{target: uniform}]")["status"] == "finished"
    assert f"The webhook {f'answered with status {status}' if status else ''}" in caplog.text
    assert "s3cret" not in caplog.text
    assert b"s3cret" not in everything_written(lab)


@pytest.mark.parametrize("url", ["file:///s3cret", "s3cret", "http://[s3cret", "http:///s3cret"])
def test_a_webhook_that_is_no_url_is_refused_unquoted(lab, url):
    with pytest.raises(ValueError, match="must be a URL") as error:
        run(lab, f"webhook: '{url}'\n" + JOBS)
    assert "s3cret" not in str(error.value)
    assert not len(lab.runs)


def test_a_dry_run_stores_and_posts_nothing(lab, server, capsys):
    Path(FILE).write_text(f"webhook: {server.url}\n" + JOBS)
    summarize_plan(campaign(FILE))
    assert capsys.readouterr().out.count("Open Run") == 3
    assert (server.posts, len(lab.runs), list(Path().rglob("*.log"))) == ([], 0, [])


@pytest.mark.parametrize(
    ("limits", "failed", "left"),
    [("retries: 2\nretry_wait_s: 600", [], 2), ("retries: 0", [0, 1], 0)],
)
def test_the_report_and_the_campaign_agree(lab, limits, failed, left):
    lab.twin.schedule("jam", mount="hwp_0_0")
    end = datetime.datetime.fromtimestamp(lab.bench.clock.time() + 300)
    for retry_failed in (False, True):
        text = f"{limits}\nuntil: {end:%H:%M:%S}\njobs: [{{target: uniform, repeat: 2}}]"
        own = run(lab, text, retry_failed=retry_failed)
        end += datetime.timedelta(seconds=300)
        [page] = lab.runs.report("page.html", figures=0)["campaigns"]
        assert ([job["job"] for job in own["failed"]], own["left"]) == (failed, left)
        assert (page["failed"], page["left"]) == (failed, left)


def test_a_job_can_deliver_random_numbers_and_a_rehearsal_writes_none():
    Path("sub").mkdir()
    job = "{plan: generate, target: uniform, count: 500, refine: 0, tolerance: 0.2"
    Path("sub/night.yaml").write_text(f"jobs: [{job}, sweep: {{output: [a.bin, b.bin]}}}}]")
    with open_lab("array", seed=1, steps=1) as lab:
        list_jobs(lab.profile, lab.runs, "sub/night.yaml")
        assert not list(Path().rglob("*.bin"))
        assert lab.RE(campaign("sub/night.yaml")).plan_result["done"] == 2
        assert [len(Path("sub", name).read_bytes()) for name in ("a.bin", "b.bin")] == [500, 500]
        with pytest.raises(ValueError, match="2 jobs would write"):
            run(lab, f"jobs: [{job}, output: a.bin, repeat: 2}}]")
