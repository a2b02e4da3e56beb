"""A new Zarr store on disk, which stays gone once a failed save has removed it."""

import asyncio
from pathlib import Path
from typing import TYPE_CHECKING

from zarr.abc.store import Store
from zarr.storage import LocalStore

if TYPE_CHECKING:
    from zarr.abc.buffer import Buffer


class NewStore(LocalStore):
    """A local store whose writes never make its root.

    When one chunk fails, dask and Zarr raise at once, and those under way run on. Zarr's own
    store makes every missing parent folder, so they would bring back what had been tidied away.
    """

    async def set(self, key: str, value: "Buffer") -> None:
        await asyncio.to_thread(self._write, Path(key), value)

    async def set_if_not_exists(self, key: str, value: "Buffer") -> None:
        await Store.set_if_not_exists(self, key, value)

    def _write(self, key: Path, value: "Buffer") -> None:
        for folder in reversed(key.parents[:-1]):
            (self.root / folder).mkdir(exist_ok=True)
        (self.root / key).write_bytes(value.to_bytes())
