"""Telling a URL of a night's trouble and its end. The URL is a secret, so no message has it."""

import json
import logging
import threading
import time
from collections.abc import Callable, Mapping
from urllib.parse import urlsplit

TIMEOUT_S = 10.0
_THREAD_NAME = "qw-webhook"

# httpx logs the URL of every request.
logging.getLogger("httpx").addFilter(lambda _: threading.current_thread().name != _THREAD_NAME)


class Webhook:
    """Posts JSON from threads of its own, in order. `complain` is told of any post that fails."""

    def __init__(self, url: str, complain: Callable[[str], None]) -> None:
        try:
            parts = urlsplit(url := url.strip())
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            usable = False
        if not usable or not url.isprintable() or " " in url:
            raise ValueError("The webhook must be a URL that starts with https:// or http://.")
        self._url, self._complain = url, complain
        self._posts: list[threading.Thread] = []

    def post(self, content: Mapping[str, object]) -> None:
        arguments = json.dumps(content), self._posts[-1] if self._posts else None
        thread = threading.Thread(target=self._send, args=arguments, name=_THREAD_NAME, daemon=True)
        self._posts.append(thread)
        thread.start()

    def close(self) -> None:
        """Wait for what is on its way, but not for a server that never finishes its answer."""
        end = time.monotonic() + TIMEOUT_S
        for thread in self._posts:
            thread.join(max(0, end - time.monotonic()))
        if any(thread.is_alive() for thread in self._posts):
            self._complain("The webhook did not answer in time.")

    def _send(self, body: str, previous: threading.Thread | None) -> None:
        import httpx  # here, so that opening a lab does not wait for it

        if previous is not None:
            previous.join(TIMEOUT_S / 2)
        headers = {"Content-Type": "application/json", "User-Agent": "qw_bluesky"}
        try:
            # As a stream, so that the answer's body is never read. Redirects are not followed.
            with httpx.stream(
                "POST", self._url, content=body, headers=headers, timeout=TIMEOUT_S
            ) as answer:
                if not answer.is_success:
                    self._complain(f"The webhook answered with status {answer.status_code}.")
        except Exception as error:  # its text may quote the URL
            self._complain(f"The webhook was not reached ({type(error).__name__}).")
