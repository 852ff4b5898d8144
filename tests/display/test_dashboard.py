import html
import json
import re
import shutil
import subprocess
from pathlib import Path

import httpx
import pytest
from browser import CHROMIUM, browser, dashboard, started, wait_for
from helpers import QW

from qw_bluesky import open_runs
from qw_bluesky.archive.journal import Journal
from qw_bluesky.archive.night.following import Follower
from qw_bluesky.archive.night.series import Course
from qw_bluesky.archive.run_file import RunFile
from qw_bluesky.display import status
from qw_bluesky.plans import hold

TEXT = """</div><script>window.ran = 1</script><img src=x onerror="window.ran = 1"> {{ 7*7 }}"""
TOKEN = "twelve-or-more"


def contents(folder):
    return {path: (path.stat().st_mtime_ns, path.stat().st_size) for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def served(five_runs, tmp_path_factory):
    """A client with the token, the runs, and their folder. The writer of run 3 has died."""
    folder = shutil.copytree(five_runs, tmp_path_factory.mktemp("served") / "data")
    runs = open_runs(folder)
    runs[2].note(TEXT, tag="<i>odd</i>")
    [cut] = folder.glob("journal/000003_*.jsonl")
    cut.write_text("".join(cut.read_text().splitlines(keepends=True)[:-3]))
    cut.with_suffix(".lock").touch()
    before, cache = contents(folder), str(folder.with_name("cache"))
    with (
        dashboard(folder, QW_DASHBOARD_TOKEN=TOKEN, XDG_CACHE_HOME=cache) as address,
        httpx.Client(base_url=address.partition("?")[0], trust_env=False, timeout=120) as client,
    ):
        assert client.get(address).status_code == 200
        yield client, runs, folder
    assert contents(folder) == before


def listed(page):
    history = page.partition('id="history"')[2]
    return [int(number) for number in re.findall(r'<a href="/runs/[^"]*">(\d+)</a>', history)]


def test_the_first_response_holds_the_present_state(served):
    client, runs, _ = served
    page = client.get("/").text
    assert listed(page) == [5, 4, 3, 2, 1]
    for text in ("SIMULATED", "Nothing is running", "No light", "The process ended before"):
        assert text in page
    assert f"{runs[1].fidelity:.4f}" in page
    assert {link[:1] for link in re.findall(r'(?:src|href|action)="(?!data:)(.*?)"', page)} == {"/"}


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        ({"target": "gaussian", "polarization": "L"}, [2]),
        ({"target": "1,2,3,2,1"}, [3]),
        ({"status": "fail,abort"}, [5, 3]),
        ({"md": "sample.batch=7", "min_fidelity": "0.5", "since": "today"}, [1]),
        ({"tag": "<i>odd</i>", "note": "ONERROR"}, [2]),
        ({"last": "2"}, [5, 4]),
    ],
)
def test_the_history_has_the_filters_of_a_search(served, filters, expected):
    assert listed(served[0].get("/", params=filters).text) == expected


def test_a_bad_filter_is_explained_and_no_file_is_opened_for_a_visitor(served, tmp_path):
    page = served[0].get("/", params={"since": TEXT}).text
    assert "is not understood" in page
    assert "<img src=x" not in page
    (tmp_path / "private.csv").write_text("1,2,3,2,1")
    assert listed(served[0].get("/", params={"target": tmp_path / "private.csv"}).text) == []


def test_a_run_has_its_notes_figure_and_exports(served):
    client, runs, _ = served
    address = f"/runs/{runs[2].uid}"
    for page in (client.get("/").text, client.get(address).text):
        assert TEXT in html.unescape(page)
        assert not re.search("<img src=x|<i>odd", page)
    assert client.get(f"{address}/figure.png").content.startswith(b"\x89PNG")
    exported = client.get(f"{address}/export.json").json()
    assert (exported["fidelity"], exported["logbook"]["tags"]) == (runs[2].fidelity, ["<i>odd</i>"])
    assert [client.get(a).status_code for a in ("/runs/zz", f"{address}/export.py")] == [404, 404]
    assert client.post("/").status_code == 405


def test_a_foreign_name_or_a_missing_token_is_refused(served):
    def answer(path="/", **headers):
        return httpx.get(
            served[0].base_url.join(path), headers=headers, trust_env=False
        ).status_code

    bearer = f"Bearer {TOKEN}"
    assert answer(authorization=bearer) == answer(authorization=bearer, host="localhost:9") == 200
    for host in ("elsewhere.example", "127.0.0.1.elsewhere.example", "localhost.example", "["):
        assert answer(authorization=bearer, host=host) == 400
    for path in (
        "/",
        "/update",
        "/?token=wrong-but-as-long",
        f"/runs/{served[1][1].uid}/export.csv",
    ):
        assert answer(path) == 401


def test_another_address_needs_a_token_and_a_port_must_be_free(served, qw, monkeypatch):
    assert "cannot listen" in qw("dashboard", "--port", served[0].base_url.port, status=2)
    monkeypatch.setattr("socket.create_server", None)  # whatever happens, nothing listens
    assert "needs a token" in qw("dashboard", "--host", "0.0.0.0", status=2)
    monkeypatch.setenv("QW_DASHBOARD_TOKEN", "short")
    assert "12 or more" in qw("dashboard", status=2)


def test_a_running_hold_is_followed_without_reading_anything_twice(lab, monkeypatch):
    follower, seen, read = Follower(Journal(lab.data_dir, read_only=True)), [], []
    read_from = RunFile.read_from

    def spy(file, offset):
        documents, end = read_from(file, offset)
        read.append(end - offset if file.read_only else 0)  # the lab indexes its own runs
        return documents, end

    def look(name, event):
        if "drifted" in event["data"]:
            now = status.Status(follower)
            seen.append((now.running[0][1].share, now.to_dict()["latest_scan"]["fidelity"]))
            assert now.freshness()[1].startswith("Running")
            with monkeypatch.context() as later:
                later.setattr(status.time, "time", lambda: event["time"] + 400)
                assert now.freshness()[1].startswith("STALE")

    monkeypatch.setattr(RunFile, "read_from", spy)
    lab.RE(hold("uniform", duration_h=0.2, refine=0), {"event": look})
    checks = lab.runs[-1].streams["checks"]
    assert seen == [(check["elapsed_s"] / 720, check["fidelity"]) for check in checks]
    assert sum(read) <= next(lab.data_dir.glob("journal/*.jsonl")).stat().st_size


def test_thinning_a_long_hold_keeps_its_dips_and_counts_every_check(history):
    [entry] = open_runs().entries(last=1)
    values = [0.5 if n in (7, 2500, 4999) else 0.99 + n * 1e-7 for n in range(5000)]
    course = Course([("descriptor", {"uid": "d", "name": "checks"})], most_points=100)
    for n, value in enumerate(values):
        data = {"bench_time": float(n), "fidelity": value}
        course.add([("event", {"descriptor": "d", "seq_num": n + 1, "data": data})])
    points = [point for point in course.points(entry) if not point.failed]
    assert 50 <= len(points) <= 101
    assert [point.time for point in points if point.fidelity == 0.5] == [7, 2500, 4999]
    assert course.fidelities == sorted(values)


def test_status_tells_a_terminal_the_same(history, qw):
    open_runs()[1].note("Door \x1b[2J open", bad=True)
    text, found = qw("status"), json.loads(qw("status", "--json"))
    for words in ("Nothing is running", "Failed (1): No light", "SIMULATED: 5", "Door ?[2J open"):
        assert words in text
    assert max(map(len, text.splitlines())) <= 80
    assert found["latest_scan"]["fidelity"] == open_runs()[3].fidelity
    assert "no runs yet" in qw("status", "--data", "nowhere")


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_a_browser_follows_a_campaign_through_a_restart_of_the_server(tmp_path, monkeypatch, qw):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    job = {"target": "uniform", "count_time": 0.3, "repeat": 500, "md": {"sample": TEXT}}
    Path("night.json").write_text(json.dumps({"name": TEXT, "jobs": [job]}))
    runs, folder = open_runs(), tmp_path / "data"

    def shows_a_new_scan():
        earlier = len(runs)
        wait_for(lambda: len(runs) > earlier + 1)
        fidelity = runs[earlier + 1].fidelity
        wait_for(
            lambda: (
                f"{fidelity:.4f}"
                in page(f"document.getElementById('run-{runs[earlier + 1].uid}')?.innerText ?? ''")
            )
        )
        number, shown = re.search(r"(?s)F = (\S+).*? of run (\d+)", page.text).group(2, 1)
        return int(number) > earlier and shown == f"{runs[int(number)].latest_scan['fidelity']:.4f}"

    command = (*QW, "campaign", "night.json", "--realtime", "--steps", 1)
    with browser() as open_page, started(*command, stdout=subprocess.DEVNULL) as campaign:
        with dashboard(folder) as address:
            page = open_page(address, 400)
            page("window.loadedOnce = true")
            assert shows_a_new_scan()
            assert f"Campaign {TEXT}" in page.text
            runs[1].note("Remark: " + TEXT)
            wait_for(lambda: "Remark: " + TEXT in page.text)
            assert page.overflow == 0
        wait_for(lambda: "STALE" in page.text)
        with dashboard(folder, httpx.URL(address).port):
            assert shows_a_new_scan()
            assert "STALE" not in page.text
            qw("campaign", "night.json", "--stop")
            assert campaign.wait(120) == 0
            wait_for(lambda: "Nothing is running" in page.text)
        assert (page("window.loadedOnce"), page("window.ran")) == (True, None)
    assert {run.status for run in runs} == {"success"}
    assert all(request.startswith((address, "data:")) for request in page.requests)
    assert len(page.requests) > 5
