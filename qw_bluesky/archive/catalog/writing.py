"""Writing a run to Tiled, embedded or shared. Importing this takes seconds."""

from typing import Any

from bluesky_tiled_plugins import TiledWriter

from qw_bluesky.archive.run_file import Document


def write_run(root: Any, documents: list[Document]) -> None:
    """Write a whole run, in place of whatever an interrupted attempt left."""
    uid = documents[0][1]["uid"]
    if uid in root:
        root.delete_contents(uid, recursive=True, external_only=False)
    # One batch for each stream: a column's type is fixed by the first batch that it sees.
    writer = TiledWriter(root, max_array_size=0, batch_size=len(documents) + 2)
    for name, document in documents:
        writer(name, document)
