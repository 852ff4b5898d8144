"""``qw rebuild``, ``qw sync`` and ``qw servers``."""

import contextlib
import os
import secrets
import shlex
import sys
from collections.abc import Collection, Sequence
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qw_bluesky.cli import options

if TYPE_CHECKING:
    from qw_bluesky.archive.run_file import RunFile


def rebuild(data: options.Data = None, as_json: options.Json = False) -> None:
    """Make the index and the catalog again from the journal, which is left as it is.

    The catalog takes about two seconds for each run. Only `db.v2` and `db.v3` need it.
    """
    from qw_bluesky.archive.catalog.local import Catalog
    from qw_bluesky.archive.index import Index

    with contextlib.closing(Catalog(_folder_with_runs(data))) as catalog:
        try:
            Index(catalog.journal).rebuild()
            catalog.discard()
            ended = [file for file in catalog.journal.files() if file.is_finished()]
            catalog.client(ended)
        except OSError as error:
            raise _fault(f"The catalog cannot be written: {error}. The journal is whole.") from None
    _print_outcome(ended, catalog.refused, "in the new catalog", as_json)


def sync(
    server: Annotated[
        str | None, typer.Option(metavar="URL", help="The Tiled server. By default $QW_SERVER.")
    ] = None,
    data: options.Data = None,
    as_json: options.Json = False,
) -> None:
    """Copy every run that the shared server lacks, with the key in $TILED_API_KEY.

    It may be stopped and run again: no run is copied twice.
    """
    from qw_bluesky.archive.catalog.server import KeyRefusedError, Server
    from qw_bluesky.archive.catalog.shared import SharedCatalog

    if (chosen := Server.chosen(server)) is None:
        raise ValueError("No server is set. Give --server URL, or set $QW_SERVER.")
    with contextlib.closing(SharedCatalog(_folder_with_runs(data), chosen)) as catalog:
        try:
            due = catalog.post_history()
            catalog.client(due)
        except KeyRefusedError as error:
            raise ValueError(str(error)) from None
        except OSError as error:
            raise _fault(f"{error} Run this again to send the rest.") from None
    _print_outcome(due, catalog.refused, f"sent to {chosen.url}", as_json)


def servers(
    folder: Annotated[Path, typer.Argument(help="Where the servers will keep their files.")],
    as_json: options.Json = False,
) -> None:
    """Write the settings for a shared Tiled server and a queue server, with new keys."""
    folder = folder.expanduser().resolve()
    if set("#?%;") & set(str(folder)):
        raise ValueError(f"The servers would misread {folder}. Choose one without # ? % or ;")
    settings = {
        "QW_SERVERS": str(folder),
        "QW_SERVER": "http://127.0.0.1:8000",
        "TILED_API_KEY": secrets.token_hex(32),
        "QW_CATALOG_DATABASE": "postgresql:///qw_catalog",
        "QW_TABLES_DATABASE": "postgresql:///qw_tables",
    }
    try:
        from zmq import curve_keypair
    except ImportError:
        print("The queue server gets no keys: pip install 'qw-bluesky[queue]'.", file=sys.stderr)
    else:
        public, private = (key.decode() for key in curve_keypair())
        while "$" in private:  # which the queue server would expand
            public, private = (key.decode() for key in curve_keypair())
        settings |= {
            "QSERVER_ZMQ_PUBLIC_KEY": public,
            "QSERVER_ZMQ_PRIVATE_KEY_FOR_SERVER": private,
        }
    shipped = files("qw_bluesky.profiles").joinpath("servers").iterdir()
    contents = {each.name: each.read_text() for each in shipped} | {
        "secrets.sh": "".join(f"export {k}={shlex.quote(v)}\n" for k, v in settings.items())
    }
    if taken := [name for name in contents if (folder / name).exists()]:
        raise ValueError(f"{folder} already has {taken[0]}. Choose a new folder.")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name, text in contents.items():
            with open(folder / name, "x", encoding="utf-8", opener=_private) as file:
                file.write(text)
    except OSError as error:
        raise ValueError(f"{folder} cannot be written: {error.strerror}.") from None
    if as_json:
        options.print_json({"folder": str(folder), "files": sorted(contents)})
    else:
        print(f"Wrote {', '.join(sorted(contents))} in {folder}. Keep secrets.sh to yourself.")


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _folder_with_runs(data: Path | None) -> Path:
    from qw_bluesky.archive.journal import data_folder

    if not ((folder := data_folder(data)) / "journal").is_dir():
        raise ValueError(f"There are no runs in {folder}. Name the data folder with --data.")
    return folder


def _fault(message: str) -> typer.Exit:
    options.print_error(message)
    return typer.Exit(1)


def _print_outcome(
    runs: Sequence["RunFile"], refused: Collection["RunFile"], where: str, as_json: bool
) -> None:
    copied, left_out = len(runs) - len(refused), sorted(file.scan_id for file in refused)
    if as_json:
        options.print_json({"copied": copied, "left_out": left_out})
    else:
        print(f"Runs {where}: {copied}.")
    if left_out:
        raise _fault(f"These runs could not be copied whole: {', '.join(map(str, left_out))}.")


COMMANDS = (rebuild, sync, servers)
