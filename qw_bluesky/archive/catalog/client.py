"""What ``db.v2`` and ``db.v3`` are: Tiled's client, which first copies any new runs."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

from bluesky_tiled_plugins import CatalogOfBlueskyRuns
from tiled.queries import In

from qw_bluesky.archive.matching import run_test

_MOST_UIDS = 1000  # they must fit in one address


class KeptUpCatalog(CatalogOfBlueskyRuns):
    """It can be held while runs are taken, and so can a search of it."""

    catch_up: Callable[[], object]

    def new_variation(self, **changes: Any) -> Self:
        variation: Self = super().new_variation(**changes)
        variation.catch_up = self.catch_up
        return variation

    @property
    def v2(self) -> Self:
        return self.new_variation(structure_clients=super().v2.structure_clients)

    @property
    def v3(self) -> Self:
        return self.new_variation(structure_clients=super().v3.structure_clients)

    def search(self, query: object) -> Any:
        """Also takes a dict, as ``db(...)`` does, for which Tiled itself would find nothing."""
        if not isinstance(query, Mapping):
            return super().search(query)
        passes = run_test(query)
        uids = [uid for uid, run in self.items() if passes(run.metadata)]
        if len(uids) > _MOST_UIDS:
            raise ValueError(f"{len(uids)} runs match. Use db(...), or one of tiled.queries.")
        return super().search(In("start.uid", uids))

    def __len__(self) -> int:
        self.catch_up()
        return int(CatalogOfBlueskyRuns.__len__(self.new_variation()))  # Tiled's own is cached

    def __getitem__(self, key: object) -> Any:
        self.catch_up()
        return super().__getitem__(key)

    def __iter__(self) -> Iterator[str]:
        self.catch_up()
        yield from super().__iter__()

    def keys(self) -> Any:
        self.catch_up()
        return super().keys()

    def values(self) -> Any:
        self.catch_up()
        return super().values()

    def items(self) -> Any:
        self.catch_up()
        return super().items()


def keep_up(client: Any, catch_up: Callable[[], object]) -> KeptUpCatalog:
    """The same catalog as `client`, which calls `catch_up` before each look at its runs."""
    catalog = KeptUpCatalog(
        client.context,
        item=client.item,
        structure_clients=client.structure_clients,
        sorting=client.sorting,
    )
    catalog.catch_up = catch_up
    return catalog
