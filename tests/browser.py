"""Headless Chromium, driven through its DevTools protocol, and a dashboard for it to look at."""

import base64
import contextlib
import itertools
import json
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from helpers import QW
from websockets.sync.client import connect

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


def wait_for(condition, limit_s=120):
    end = time.monotonic() + limit_s
    while not (value := condition()):
        assert time.monotonic() < end, "It did not happen in time."
        time.sleep(0.02)
    return value


@contextlib.contextmanager
def started(*command, **options):
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextlib.contextmanager
def dashboard(folder, port=0, **environment):
    """The address of a ``qw dashboard`` on loopback."""
    command = (*QW, "dashboard", "--json", "--data", folder, "--port", port)
    with started(*command, stdout=subprocess.PIPE, env=os.environ | environment) as process:
        yield json.loads(process.stdout.readline())["url"]


class Page:
    def __init__(self, socket, address, width):
        self._socket, self._numbers, self._session = socket, itertools.count(), {}
        #: Every address that the page has asked for.
        self.requests = []
        target = self.call("Target.createTarget", url="about:blank", newWindow=True)
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        self.call("Network.enable")
        self.resize(width)
        self.call("Page.navigate", url=address)
        wait_for(
            lambda: self("location.href != 'about:blank' && document.readyState == 'complete'")
        )

    def call(self, method, **params):
        number = next(self._numbers)
        self._socket.send(
            json.dumps({"id": number, "method": method, "params": params} | self._session)
        )
        while (message := json.loads(self._socket.recv(120))).get("id") != number:
            if message.get("method") == "Network.requestWillBeSent":
                self.requests.append(message["params"]["request"]["url"])
        return message["result"]

    def __call__(self, script):
        return self.call("Runtime.evaluate", expression=script, returnByValue=True)["result"].get(
            "value"
        )

    @property
    def text(self):
        return self("document.body.innerText")

    @property
    def overflow(self):
        return self("document.documentElement.scrollWidth - document.documentElement.clientWidth")

    def resize(self, width, height=900):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def save_picture(self, path):
        Path(path).write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))


@contextlib.contextmanager
def browser():
    """Gives ``open_page(address, width)``. No name can be looked up, so it stays on loopback."""
    flags = [
        *("--headless", "--disable-gpu", "--disable-dev-shm-usage", "--remote-debugging-port=0"),
        *("--disable-background-networking", "--no-proxy-server", "--hide-scrollbars"),
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    if os.geteuid() == 0:  # Chromium's sandbox refuses to start as root
        flags.append("--no-sandbox")
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        command = (CHROMIUM, *flags, f"--user-data-dir={folder}")
        stack.enter_context(started(*command, stderr=subprocess.DEVNULL))
        said = Path(folder, "DevToolsActivePort")
        wait_for(lambda: said.exists() and len(said.read_text().split()) == 2)
        socket = "ws://127.0.0.1:{}{}".format(*said.read_text().split())

        def open_page(address, width=1400):
            options = {"max_size": None, "max_queue": None, "proxy": None}
            return Page(stack.enter_context(connect(socket, **options)), address, width)

        yield open_page
