"""A Tiled catalog on SQLite, served inside this process with no port."""

import contextlib
import logging
import secrets
import sqlite3
import warnings
from pathlib import Path

from bluesky_tiled_plugins.exporters import json_seq_exporter
from tiled.catalog import from_uri
from tiled.client import Context, from_context
from tiled.config import Authentication
from tiled.media_type_registration import default_serialization_registry
from tiled.server.app import build_app

_API_KEY = secrets.token_hex(32)  # Tiled keeps one for the whole process

default_serialization_registry.register("BlueskyRun", "application/json-seq", json_seq_exporter)


class EmbeddedTiled:
    """The catalog in `folder`, with a client of its `root`."""

    def __init__(self, folder: Path, *, new: bool) -> None:
        catalog, tables, arrays = folder / "catalog.db", folder / "tables.db", folder / "arrays"
        arrays.mkdir(parents=True, exist_ok=True)
        for database in (tables,) if new else (tables, catalog):
            # WAL lets one process read while another writes. This also fails on a damaged file.
            mode = "rwc" if new else "rw"
            connection = sqlite3.connect(f"{database.as_uri()}?mode={mode}", uri=True, timeout=30)
            with contextlib.closing(connection):
                connection.execute("PRAGMA journal_mode=WAL")
        for name in ("tiled.server.app", "tiled.catalog.adapter"):
            logging.getLogger(name).setLevel(logging.WARNING)
        tree = from_uri(
            f"sqlite+aiosqlite:///{catalog}",
            specs=[{"name": "CatalogOfBlueskyRuns", "version": "3.0"}],
            writable_storage=[str(arrays), f"sqlite:///{tables}"],
            init_if_not_exists=new,  # which can start a second Python
        )
        # Older Tiled brings this on itself, and a user can do nothing about it.
        warnings.filterwarnings("ignore", "Using `httpx` with `starlette.testclient`")
        app = build_app(tree, authentication=Authentication(single_user_api_key=_API_KEY))
        self._context = Context.from_app(app, api_key=_API_KEY)
        self.root = from_context(self._context)

    def close(self) -> None:
        self._context.close()
