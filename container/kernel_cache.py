"""Let numba read the kernels that were compiled into the image, although it cannot write there.

The image names ``ImageLocator`` in NUMBA_CACHE_LOCATOR_CLASSES. This leans on numba's internals, so it belongs to the
image, where numba is pinned, and not to the package.
"""

from numba.core import caching


class ImageLocator(caching.InTreeCacheLocator):
    """Finds the cache beside the source."""

    def ensure_cache_path(self) -> None:
        """Accept a read-only folder, which numba would pass over."""


def _save_nothing(*_: object) -> None:
    """Keep in memory a kernel that the image lacks. Numba would fail on writing it."""


caching.Cache.save_overload = _save_nothing
