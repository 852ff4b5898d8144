"""What needs no server. tests/services has the rest."""

import socket
import stat

import bluesky.plans as bp
import pytest
import yaml

from qw_bluesky import open_lab
from qw_bluesky.archive.catalog.uploader import Uploader


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("127.0.0.1:8000", "must be like"),
        ("http://127.0.0.1:8000?api_key=s3cret", "may not hold a key"),
        ("http://me:s3cret@127.0.0.1:8000", "may not hold a key"),
        ("http://127.0.0.1:8000", "needs its key"),
    ],
)
def test_a_bad_setting_is_refused_without_being_repeated(qw, monkeypatch, address, message):
    monkeypatch.delenv("TILED_API_KEY", raising=False)
    error = qw("sync", "--server", address, status=2)
    assert message in error
    assert "s3cret" not in error


def test_a_run_is_taken_and_left_due_while_the_server_is_down(monkeypatch, caplog, tmp_path):
    monkeypatch.setenv("TILED_API_KEY", "s3cret")
    monkeypatch.setattr(Uploader, "_wake", lambda self: None)  # it would wait for a day
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with open_lab(server=f"http://127.0.0.1:{closed.getsockname()[1]}") as lab:
            (uid,) = lab.RE(bp.count([lab.bench.counter])).run_start_uids
    assert "does not answer" in caplog.text
    assert [path.name for path in tmp_path.glob("data/outbox/*/*")] == [f"000001_{uid}.due"]
    stored = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert b"s3cret" not in stored + caplog.text.encode()


def test_the_shipped_settings_are_private_and_on_loopback(qw, tmp_path):
    folder = tmp_path / "servers"
    said = qw("servers", folder)
    tiled, queue = (
        yaml.safe_load((folder / n).read_text()) for n in ("tiled.yml", "queueserver.yml")
    )
    assert tiled["uvicorn"]["host"] == "127.0.0.1"
    assert tiled["authentication"]["allow_anonymous_access"] is False
    assert all("//127.0.0.1:" in queue["network"][f"zmq_{k}_addr"] for k in ("control", "info"))
    secrets = folder / "secrets.sh"
    assert stat.S_IMODE(secrets.stat().st_mode) == 0o600
    before = secrets.read_text()
    assert before.partition("TILED_API_KEY=")[2][:64] not in said
    assert "already has" in qw("servers", folder, status=2)
    assert secrets.read_text() == before
