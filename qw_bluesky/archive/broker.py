"""databroker's face on the catalog."""

from typing import Any

from databroker.utils import wrap_in_deprecated_doct
from databroker.v1 import Broker, Registry

from qw_bluesky.archive.catalog import Catalog


class JournalBroker(Broker):
    """A Broker that opens its catalog at the first query, and has it catch up before each."""

    def __init__(self, catalog: Catalog) -> None:  # Broker's own would open the catalog at once
        self._source = catalog
        self.prepare_hook = wrap_in_deprecated_doct

    @property
    def _catalog(self) -> Any:
        return self._source.client()

    @property
    def _reg(self) -> Registry:
        return Registry(self._catalog)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):  # Tiled refuses db[-2:]
            count = len(self._catalog)
            return [self[index - count] for index in range(count)[key]]
        return super().__getitem__(key)

    def __repr__(self) -> str:
        return "<databroker.Broker over the embedded catalog>"
