"""Loading a cached kernel without numba's compiler, which takes longer to set up than all kernels take to load."""

from typing import Any

from numba.core.runtime import rtsys


def load_without_compiler(dispatcher: Any) -> None:
    """Make a cached function set up only numba's memory management. If it has to compile, it sets up the rest."""
    cache = dispatcher._cache

    def load_overload(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    cache.load_overload = load_overload
