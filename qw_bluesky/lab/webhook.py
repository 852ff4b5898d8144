"""Telling a URL of a night's trouble and its end. The URL is a secret, so no message has it."""

import contextlib
import json
import logging
import queue
import threading
import time
from collections.abc import Callable, Mapping
from urllib.parse import urlsplit

TIMEOUT_S = 10.0
#: The waits before a message is sent again. Once the campaign has ended, only the first is left.
RETRY_WAITS_S = (2.0, 10.0, 60.0, 300.0)
_THREAD_NAME = "qw-webhook"

Message = Mapping[str, object]

# httpx logs the URL of every request.
logging.getLogger("httpx").addFilter(lambda _: threading.current_thread().name != _THREAD_NAME)


def checked_url(url: str) -> str:
    try:
        parts = urlsplit(url := url.strip())
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or not url.isprintable() or " " in url:
        raise ValueError("The webhook must be a URL that starts with https:// or http://.")
    return url


class Webhook:
    """Posts JSON in order, from a thread of its own. `complain` is told of each post that fails."""

    def __init__(
        self, url: str, complain: Callable[[str], None], heartbeat_s: float | None = None
    ) -> None:
        self._url, self._complain, self._heartbeat_s = url, complain, heartbeat_s
        #: Makes what is sent whenever nothing else has been for `heartbeat_s`.
        self.heartbeat: Callable[[], Message] | None = None
        self._waiting: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name=_THREAD_NAME, daemon=True)
        self._thread.start()

    def post(self, message: Message) -> None:
        self._waiting.put(message)

    def close(self) -> None:
        """Wait for what is on its way, but not for a server that never finishes its answer."""
        self._closing.set()
        self._waiting.put(None)
        self._thread.join(TIMEOUT_S)
        if self._thread.is_alive():
            self._complain("The webhook did not answer in time.")

    def _work(self) -> None:
        while True:
            try:
                message = self._waiting.get(timeout=self._heartbeat_s)
            except queue.Empty:
                with contextlib.suppress(OSError):  # the next one will do as well
                    if self.heartbeat:
                        self._send(self.heartbeat())
                continue
            if message is None:
                return
            self._deliver(message)

    def _deliver(self, message: Message) -> None:
        for wait_s in RETRY_WAITS_S:
            if self._send(message):
                return
            if self._closing.wait(wait_s):
                time.sleep(RETRY_WAITS_S[0])
                break
        self._send(message)

    def _send(self, message: Message) -> bool:
        """False if it failed in a way that may pass."""
        import httpx  # here, so that opening a lab does not wait for it

        headers = {"Content-Type": "application/json", "User-Agent": "qw_bluesky"}
        try:
            # As a stream, so that the answer's body is never read. Redirects are not followed.
            with httpx.stream(
                "POST", self._url, content=json.dumps(message), headers=headers, timeout=TIMEOUT_S
            ) as answer:
                if not answer.is_success:
                    self._complain(f"The webhook answered with status {answer.status_code}.")
                return not (answer.is_server_error or answer.status_code in (408, 429))
        except Exception as error:  # its text may quote the URL
            self._complain(f"The webhook was not reached ({type(error).__name__}).")
            return False
