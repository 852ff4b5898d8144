"""databroker's face on the catalog.

Only this module uses databroker's private names: `JournalBroker` overrides `_catalog` and `_reg`,
which Broker's own constructor would set. A test checks that Broker still has them.
"""

import numbers
from typing import Any

from databroker.utils import wrap_in_deprecated_doct
from databroker.v1 import Broker, Header, Registry

from qw_bluesky.archive.catalog.local import Catalog
from qw_bluesky.archive.catalog.shared import SharedCatalog


class JournalBroker(Broker):
    """A Broker that opens its catalog at the first query, and fills in what each query needs."""

    def __init__(self, catalog: Catalog | SharedCatalog) -> None:
        # Broker's own would open the catalog at once.
        self._source = catalog
        self.prepare_hook = wrap_in_deprecated_doct

    @property
    def _catalog(self) -> Any:
        return self._source.client()

    @property
    def _reg(self) -> Registry:
        return Registry(self._catalog)

    @property
    def v2(self) -> Any:
        return self._source.caught_up()

    @property
    def v3(self) -> Any:
        return self.v2.v3

    def __call__(self, text_search: str | None = None, **kwargs: Any) -> Any:
        self._source.caught_up()
        return super().__call__(text_search, **kwargs)

    def __getitem__(self, key: Any) -> Any:
        # The journal knows the order of runs, and one run need not wait for all the others.
        journal = self._source.journal
        if isinstance(key, slice):
            finished = [file for file in journal.files() if file.is_finished()]
            return [self[file.uid] for file in finished[key]]
        if not isinstance(key, str | numbers.Integral):
            return [self[each] for each in key]
        try:
            file = journal.find(key if isinstance(key, str) else int(key), finished=True)
        except KeyError:
            if not (isinstance(key, str) and isinstance(self._source, SharedCatalog)):
                raise
            return Header(self._catalog[key], self)  # from another machine
        if not file.is_finished():
            raise KeyError(f"Run {file.scan_id} has not ended. Until it has, `runs` can read it.")
        client = self._source.client([file])
        if isinstance(self._source, SharedCatalog) and file.uid not in client:
            raise KeyError(f"Run {file.scan_id} is not on the server. 'qw sync' sends it.")
        return Header(client[file.uid], self)

    def get_table(self, headers: Any, *args: Any, **kwargs: Any) -> Any:
        table = super().get_table(headers, *args, **kwargs)
        if not isinstance(headers, Header):
            return table
        # As the devices were read. databroker's own order changes from one process to the next.
        read = [key for descriptor in headers.descriptors for key in descriptor["data_keys"]]
        return table[[key for key in dict.fromkeys([*read, *table.columns]) if key in table]]

    def __repr__(self) -> str:
        where = self._source.server.url if isinstance(self._source, SharedCatalog) else None
        return f"<databroker.Broker over {where or 'the embedded catalog'}>"
