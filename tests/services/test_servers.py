import contextlib
import inspect
import json
import math
import os
import signal
import subprocess

import bluesky.plans as bp
import databroker
import httpx
import psutil
import pytest
from helpers import QW, install_example
from odd_devices import Reads, odd_names, odd_values
from tiled.client import from_uri

from qw_bluesky import CoinTable, open_lab, open_runs, plans
from qw_bluesky.archive.catalog.server import ServerError
from qw_bluesky.archive.catalog.writing import write_run
from qw_bluesky.archive.journal import Journal
from qw_bluesky.plans import train_and_measure
from qw_bluesky.results.kinds import registered_plans

pytestmark = pytest.mark.services


@contextlib.contextmanager
def broker(services):
    """As someone without qw_bluesky would open it."""
    client = from_uri(services.url, api_key=services.key, remember_me=False)
    with client.context:
        yield databroker.Broker(client)


def whole_in_postgres(services):
    found = "SELECT key FROM nodes WHERE metadata->'stop'->>'exit_status' IS NOT NULL"
    return services.sql("qw_catalog", found)


def qw(*arguments, **settings):
    command = [*QW, *map(str, arguments)]
    return subprocess.run(
        command, env=os.environ | settings, capture_output=True, text=True, timeout=600
    )


def assert_no_secret(services, folder, *outputs):
    names = ("TILED_API_KEY", "QSERVER_ZMQ_PRIVATE_KEY_FOR_SERVER", "QSERVER_ZMQ_PUBLIC_KEY")
    files = [*services.root.glob("*.log"), *(p for p in folder.rglob("*") if p.is_file())]
    texts = {path: path.read_bytes() for path in files} | {o: o.encode() for o in outputs}
    for secret in (services.password, *(services.settings[name] for name in names)):
        assert [where for where, text in texts.items() if secret.encode() in text] == []


def test_one_setting_sends_a_run_and_db_reads_the_server(services, tmp_path):
    done = qw("run", "gaussian", "--json", QW_SERVER=services.url)
    result = json.loads(done.stdout)
    services.wait_until(lambda: result["uid"] in whole_in_postgres(services), "the run")
    with open_lab(data_dir="another machine", server=services.url) as lab:
        mine = lab.RE(bp.count([lab.bench.counter], 2), who="me").run_start_uids[0]
        assert lab.db[-1].uid == mine
        assert [header.uid for header in lab.db(who="me")] == [mine]
        since = lab.db[result["uid"]].start["time"] - 1e-3
        both = lab.db(detectors="counter", since=since)
        assert [header.uid for header in both] == [result["uid"], mine]
        assert both[-1].uid == mine
        assert lab.db(target_name="gaussian", steps={"$gt": 3})[-1].uid == result["uid"]
        assert lab.db.v2[-1].start["uid"] == mine
        header = lab.db[result["uid"]]
        assert header.table()["counter_coincidences"].tolist() == result["counts"]
        assert header.table("scans")["measured"].iloc[-1].tolist() == result["measured"]
        assert [name for name, _ in header.v2.documents()][-1] == "stop"
    assert_no_secret(services, tmp_path, done.stdout, done.stderr)


def test_sync_copies_a_history_once_and_mends_a_partial_copy(services, tmp_path):
    with open_lab() as lab:
        result = lab.RE(train_and_measure("uniform", md={"who": "O'Neil"})).plan_result
        lab.RE(bp.count([lab.bench.counter], 3))
    with broker(services) as db:
        write_run(db.v2, Journal(lab.data_dir).files()[0].documents()[:-1])
    for copied in (2, 0):
        done = qw("sync", "--server", services.url, "--json")
        assert json.loads(done.stdout) == {"copied": copied, "left_out": []}, done.stderr
    with broker(services) as db:
        (header,) = db(who="O'Neil")
        assert header.table()["counter_coincidences"].tolist() == result["counts"]
        assert len(db[open_runs()[2].uid].table()) == 3


def test_no_run_loses_its_counts_or_breaks_the_searches_of_others(services):
    md = {"odd": True, "ratio": math.inf, "low": [-math.inf, math.nan, 1e300], "text": "a\0"}
    many = [Reads(f"f{number}", number) for number in range(520)]
    with open_lab() as lab:
        devices = [lab.bench.counter, *odd_names(), *odd_values(), *many]
        (uid,) = lab.RE(bp.count(devices, 2, md=md))
        counts = lab.db[uid].table()["counter_herald_singles"].tolist()
    done = qw("sync", "--json", QW_SERVER=services.url)
    assert (done.returncode, json.loads(done.stdout)) == (0, {"copied": 1, "left_out": []})
    assert "'peaks' is left out" in done.stderr
    with broker(services) as db:
        (header,) = db(odd=True)
        assert (header.start["ratio"], header.start["low"]) == (None, [None, None, 2**53 - 1])
        table = header.table(fields=["counter_herald_singles", "f_2theta"])
        assert table.counter_herald_singles.tolist() == counts
        assert table.f_2theta.tolist() == [0, 0.5]
        assert uid in [each.uid for each in db(since="2020-01-01")]


def test_runs_taken_while_the_server_is_down_arrive_when_it_is_back(services, tmp_path, caplog):
    with open_lab(server=services.url) as lab:
        services.stop("tiled", signal.SIGKILL)
        during = lab.RE(train_and_measure("uniform")).plan_result
        assert lab.db[-1].uid == during["uid"]
        with pytest.raises(ServerError, match="does not answer"):
            list(lab.db(plan_name="train_and_measure"))
        ended = qw("run", "binomial", "--json", "--data", "other", QW_SERVER=services.url)
        assert ended.returncode == 0
        assert "sent later" in ended.stderr
        assert qw("sync", QW_SERVER=services.url).returncode == 1
        services.start_tiled()
        results = [during, json.loads(ended.stdout)]
        uids = {result["uid"] for result in results}
        services.wait_until(lambda: uids <= set(whole_in_postgres(services)), "both runs")
    with broker(services) as db:
        for result in results:
            assert db[result["uid"]].table()["counter_coincidences"].tolist() == result["counts"]
    assert_no_secret(services, tmp_path, ended.stderr, caplog.text)


def test_tiled_needs_its_key(services, lab):
    lab.RE(bp.count([lab.bench.counter]))
    assert httpx.get(f"{services.url}/api/v1/search/").status_code == 401
    done = qw("sync", QW_SERVER=services.url, TILED_API_KEY="mistyped")
    assert (done.returncode, "refuses the key" in done.stderr) == (2, True)
    assert "mistyped" not in done.stderr


def plans_allowed(services):
    """Each plan's parameters, as the queue server lists them to a client."""
    from bluesky_queueserver.manager.comms import zmq_single_request  # slow to import

    reply, error = zmq_single_request(
        "plans_allowed",
        {"user_group": "primary"},
        timeout=60_000,
        zmq_server_address=services.settings["QSERVER_ZMQ_CONTROL_ADDRESS"],
        server_public_key=services.settings["QSERVER_ZMQ_PUBLIC_KEY"],
    )
    assert not error
    allowed = reply["plans_allowed"]
    return {name: [each["name"] for each in plan["parameters"]] for name, plan in allowed.items()}


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # the client leaves its loop open
def test_a_queued_plan_runs_and_is_read_back_from_postgresql(services, tmp_path, monkeypatch):
    def until(text):
        services.wait_until(lambda: text in services.qserver("status"), text)

    install_example(monkeypatch, "qw_polarization_sweep:KIND")
    services.start_queue()
    assert "manager_state" not in services.qserver("status", QSERVER_ZMQ_PUBLIC_KEY="")
    services.qserver("environment", "open")
    until("'worker_environment_state': 'idle'")
    reply = services.qserver("allowed", "plans")
    assert [n for n in plans.__all__ if n.islower() and f"'{n}'" not in reply] == ["scan_modes"]
    listed = plans_allowed(services)
    for name, plan in registered_plans().items():
        assert listed[name] == list(inspect.signature(plan).parameters), name
    assert "recovery" in listed["train_and_measure"]
    assert "recovery" in listed["sweep_polarization"]
    (tmp_path / "night.yaml").write_text("name: queued\njobs: [{target: uniform}]")
    CoinTable.hadamard(4).save(tmp_path / "table.csv")
    for plan in (
        json.dumps({"name": "apply_coin_table", "args": [str(tmp_path / "table.csv")]}),
        '{"name":"train_and_measure","args":["gaussian"]}',
        json.dumps({"name": "campaign", "args": [str(tmp_path / "night.yaml")]}),
        '{"name":"hold","args":[[1,2,3,2,1]],"kwargs":{"duration_h":0.05,"refine":0}}',
        '{"name":"sweep_polarization","args":[2]}',
    ):
        assert "'success': True" in services.qserver("queue", "add", "plan", plan)
    services.qserver("queue", "start")
    until("'items_in_history': 5")
    assert services.qserver("history", "get").count("'exit_status': 'completed'") == 5

    first, job, held, swept = open_runs()
    assert swept.result["angles_deg"] == [0, 180]
    assert job.start["campaign"] == {"name": "queued", "job": 0}
    uids = {first.uid, job.uid, held.uid}
    services.wait_until(lambda: uids <= set(whole_in_postgres(services)), "the runs")
    with broker(services) as db:
        header = db[first.uid]
        assert (header.start["target_name"], header.stop["exit_status"]) == ("gaussian", "success")
        assert header.table()["counter_coincidences"].tolist() == first.result["counts"]
    assert services.sql("qw_tables", "SELECT tablename FROM pg_tables WHERE schemaname = 'public'")

    roots = [psutil.Process(process.pid) for process in services.processes.values()]
    listening = []
    for process in [*roots, *(child for root in roots for child in root.children(recursive=True))]:
        with contextlib.suppress(psutil.NoSuchProcess):
            listening += [c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"]
    assert len(listening) >= 4
    assert set(listening) == {"127.0.0.1"}
    services.qserver("environment", "close")
    until("'worker_environment_exists': False")
    assert_no_secret(services, tmp_path)
