"""Telling a URL of a night's trouble and its end. The URL is a secret, so no message has it."""

import base64
import json
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable
from typing import Any

TIMEOUT_S = 10.0


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *args: Any) -> None:
        return None


class Webhook:
    """Posts JSON from threads of its own, in order. `complain` hears of any that fails."""

    def __init__(self, url: str, complain: Callable[[str], None]) -> None:
        try:
            parts = urllib.parse.urlsplit(url := url.strip())
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            usable = False
        if not usable or not url.isprintable() or " " in url:
            raise ValueError("The webhook must be a URL that starts with https:// or http://.")
        login, _, host = parts.netloc.rpartition("@")
        self._url = parts._replace(netloc=host).geturl()
        self._headers = {"Content-Type": "application/json", "User-Agent": "qw_bluesky"}
        if login:
            token = base64.b64encode(urllib.parse.unquote_to_bytes(login)).decode()
            self._headers["Authorization"] = f"Basic {token}"
        self._complain = complain
        self._posts: list[threading.Thread] = []

    def post(self, content: dict[str, Any]) -> None:
        body = json.dumps(content).encode()
        thread = threading.Thread(target=self._send, args=(body, self._posts[-1:]), daemon=True)
        self._posts.append(thread)
        thread.start()

    def close(self) -> None:
        """Wait for what is on its way, but not for a server that never finishes its answer."""
        end = time.monotonic() + TIMEOUT_S
        for thread in self._posts:
            thread.join(max(0, end - time.monotonic()))
        if any(thread.is_alive() for thread in self._posts):
            self._complain("The webhook did not answer in time.")

    def _send(self, body: bytes, before: list[threading.Thread]) -> None:
        for thread in before:
            thread.join(TIMEOUT_S / 2)
        try:
            request = urllib.request.Request(self._url, body, self._headers)
            urllib.request.build_opener(_NoRedirects).open(request, timeout=TIMEOUT_S).close()
        except urllib.error.HTTPError as error:
            error.close()
            self._complain(f"The webhook answered with status {error.code}.")
        except Exception as error:  # its text may quote the URL
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            self._complain(f"The webhook was not reached ({type(cause).__name__}).")
