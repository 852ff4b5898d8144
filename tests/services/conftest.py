"""Real servers on loopback, started from the shipped settings and stopped afterwards."""

import contextlib
import glob
import os
import secrets
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx
import pytest
from helpers import QW


def wait_until(condition, what, limit_s=300):
    deadline = time.monotonic() + limit_s
    while not (found := condition()):
        assert time.monotonic() < deadline, f"Waited in vain for {what}."
        time.sleep(0.3)
    return found


def program(name):
    debian = sorted(glob.glob("/usr/lib/postgresql/*/bin"), reverse=True)
    folders = [str(Path(sys.executable).parent), *debian, os.environ["PATH"]]
    found = shutil.which(name, path=os.pathsep.join(folders))
    assert found, f"{name} is not installed. .ci/run shows what these tests need."
    return found


class Services:
    wait_until = staticmethod(wait_until)

    def __init__(self, root):
        self.root, self.folder, self.processes = root, root / "servers", {}
        subprocess.run([*QW, "servers", self.folder], check=True, capture_output=True)
        exports = shlex.split((self.folder / "secrets.sh").read_text())[1::2]
        self.settings = dict(each.split("=", 1) for each in exports)
        # The shipped settings, on ports that are free.
        with contextlib.ExitStack() as stack:
            held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(5)]
            *free, self.postgres_port = (str(s.getsockname()[1]) for s in held)
        tiled, control, info, redis = free
        for name, ports in {
            "tiled.yml": {"8000": tiled},
            "queueserver.yml": {"60615": control, "60625": info, "60590": redis},
            "redis.conf": {"60590": redis},
        }.items():
            text = (self.folder / name).read_text()
            for shipped, port in ports.items():
                assert shipped in text
                text = text.replace(shipped, port)
            (self.folder / name).write_text(text)
        self.password = secrets.token_hex(16)
        self.url, self.key = f"http://127.0.0.1:{tiled}", self.settings["TILED_API_KEY"]
        self.settings |= {
            "QW_SERVER": self.url,
            "PGHOST": "127.0.0.1",
            "PGPORT": self.postgres_port,
            "PGUSER": "qw",
            "PGPASSWORD": self.password,
            "QSERVER_ZMQ_CONTROL_ADDRESS": f"tcp://127.0.0.1:{control}",
        }

    def start(self, name, *arguments, ready, **options):
        with (self.root / f"{name}.log").open("a") as log:
            self.processes[name] = process = subprocess.Popen(
                [program(name), *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                **{"cwd": self.folder, "env": os.environ | self.settings} | options,
            )
        wait_until(lambda: process.poll() is not None or ready(), f"{name} to start")
        assert process.poll() is None, self.log(name)

    def stop(self, name, how=signal.SIGINT):
        process = self.processes.pop(name)
        process.send_signal(how)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(20)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # whatever it has left in its own group
        process.wait()

    def log(self, name):
        return (self.root / f"{name}.log").read_text()

    def start_postgres(self):
        home, who = self.root / "postgres", {}
        home.mkdir()
        (home / "password").write_text(self.password)
        if os.geteuid() == 0:  # as whom PostgreSQL will not run
            who = {"user": "nobody", "extra_groups": []}
            self.root.chmod(0o711)
            for path in (home, home / "password"):
                shutil.chown(path, "nobody")
        options = "-D data -U qw --pwfile password -A scram-sha-256 -E UTF8 --no-locale --no-sync"
        subprocess.run(
            [program("initdb"), *options.split()], cwd=home, check=True, capture_output=True, **who
        )
        self.start(
            *shlex.split(f"postgres -D data -h 127.0.0.1 -p {self.postgres_port} -k '' -F"),
            ready=lambda: "ready to accept" in self.log("postgres"),
            cwd=home,
            **who,
        )
        for name in ("qw_catalog", "qw_tables"):
            self.sql("postgres", f"CREATE DATABASE {name}")

    def sql(self, database, statement):
        command = [program("psql"), "-d", database, "-XAtc", statement]
        return subprocess.check_output(command, env=os.environ | self.settings, text=True).split()

    def start_tiled(self):
        def answers():
            with contextlib.suppress(httpx.HTTPError):
                return httpx.get(f"{self.url}/healthz").is_success

        self.start("tiled", "serve", "config", "tiled.yml", ready=answers)

    def start_queue(self, **settings):
        self.start(
            "redis-server",
            "redis.conf",
            ready=lambda: "ready to accept" in self.log("redis-server").lower(),
        )
        self.start(
            *("start-re-manager", "--config", "queueserver.yml"),
            ready=lambda: "manager_state" in self.qserver("status"),
            env=os.environ | self.settings | settings,
        )

    def qserver(self, *arguments, **settings):
        environment = os.environ | self.settings | settings
        command = [program("qserver"), *arguments]
        return subprocess.run(
            command, env={k: v for k, v in environment.items() if v}, capture_output=True, text=True
        ).stdout


@pytest.fixture(scope="session")
def running_services():
    # Not pytest's folder, which another user cannot enter.
    with tempfile.TemporaryDirectory(prefix="qw-") as root:
        services = Services(Path(root))
        try:
            services.start_postgres()
            services.start_tiled()
            yield services
        finally:
            for name in list(services.processes)[::-1]:
                services.stop(name)
                print(f"== {name}", services.log(name)[-3000:], sep="\n")  # shown on a failure


@pytest.fixture
def services(running_services, monkeypatch):
    """PostgreSQL and Tiled are up, and the environment has Tiled's key."""
    if "tiled" not in running_services.processes:
        running_services.start_tiled()
    monkeypatch.setenv("TILED_API_KEY", running_services.key)
    return running_services
