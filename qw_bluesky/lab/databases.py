"""`db`, with a lab or without one."""

import os
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from qw_bluesky.archive.catalog.copying import TiledCopy
from qw_bluesky.archive.catalog.local import Catalog
from qw_bluesky.archive.catalog.server import Server
from qw_bluesky.archive.catalog.shared import SharedCatalog
from qw_bluesky.archive.journal import readable_folder

if TYPE_CHECKING:
    from databroker.v1 import Broker


def open_db(data_dir: str | os.PathLike[str] | None = None) -> "Broker":
    """The runs in a data folder as a ``databroker.Broker``, without opening a bench.

    If ``$QW_SERVER`` names a shared server, it also finds the other machines' runs there.

    Parameters
    ----------
    data_dir
        The folder, which may be read-only: by default ``$QW_DATA``, else the user's data folder.
    """
    return broker_over(tiled_copy(readable_folder(data_dir), Server.chosen(None)))


def tiled_copy(data_dir: Path, server: Server | None) -> TiledCopy:
    return Catalog(data_dir) if server is None else SharedCatalog(data_dir, server)


def broker_over(tiled: TiledCopy) -> "Broker":
    if (found := version("databroker")).startswith(("0.", "1.")):
        raise ImportError(
            f"db needs databroker 2, but {found} is installed. Packages such as apstools put it "
            "there. Run: pip install 'databroker[back-compat]>=2.0.2,<2.1'. `runs` works meanwhile."
        )
    from qw_bluesky.archive.db.broker import JournalBroker  # slow to import

    return JournalBroker(tiled)
