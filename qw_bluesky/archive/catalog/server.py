"""A shared Tiled server's address and key."""

import os
import re
from typing import Any
from urllib.parse import urlsplit

_PROBE_S = 5.0


class ServerError(ConnectionError):
    """The shared server cannot be used just now. The runs are safe in the journal."""


class KeyRefusedError(ServerError):
    """The server refuses the key, so trying again will not help."""


class Server:
    """The key stays in the environment, so that no message, log or document can pick it up."""

    def __init__(self, url: str) -> None:
        # No message repeats the address, in case it holds a key.
        try:
            parts = urlsplit(url := url.strip())
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid or re.search(r"[\s\x00-\x1f]", url):
            raise ValueError("The server's address must be like http://127.0.0.1:8000.")
        if set("@?#") & set(url):
            raise ValueError(
                "The server's address may not hold a key or a password, since addresses are "
                "logged. End it before any '?', and put the key in $TILED_API_KEY."
            )
        self._base, _, node = url.rstrip("/").partition("/api/v1")
        self._node = node.removeprefix("/metadata").strip("/")
        self.url = f"{self._base}/api/v1/metadata/{self._node}" if self._node else self._base
        _key()

    @classmethod
    def chosen(cls, url: str | None) -> "Server | None":
        """The given one, else $QW_SERVER's. An empty address means none."""
        url = os.environ.get("QW_SERVER", "") if url is None else url
        return cls(url) if url.strip() else None

    def check(self) -> None:
        """Raise a ServerError unless it answers a search. Tiled's client would retry for 45 s."""
        import httpx

        try:
            status = httpx.get(
                f"{self._base}/api/v1/search/{self._node}",
                params={"page[limit]": 1, "fields": ""},
                headers={"Authorization": f"Apikey {_key()}"},
                timeout=_PROBE_S,
            ).status_code
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            reason = str(error) or type(error).__name__
            raise ServerError(f"The server {self.url} does not answer ({reason}).") from None
        if status in (401, 403):
            raise KeyRefusedError(f"The server {self.url} refuses the key in $TILED_API_KEY.")
        if status >= 400:
            raise ServerError(f"The server {self.url} answers with HTTP status {status}.")

    def connect(self) -> Any:
        from tiled.client import from_uri

        return from_uri(self.url, api_key=_key(), remember_me=False)


def _key() -> str:
    key = os.environ.get("TILED_API_KEY", "").strip()
    if not re.fullmatch(r"[!-~]+", key):
        raise ValueError("A shared server needs its key, as one word, in $TILED_API_KEY.")
    return key
