"""The one way in which hot loops are compiled."""

import functools
import hashlib
import logging
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

logger = logging.getLogger(__name__)

# Lets sums be vectorised, yet keeps NaN and infinity meaningful.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_LAYERS_WITH_KERNELS = ("solvers", "model", "methods", "evaluation")


def kernel(function: Callable[..., Any]) -> Any:
    """Compile ``function`` on first use, cache it on disk and release the GIL while it runs.

    Threads come from :class:`~bids_sparsefod.solvers.kernels.compute.Compute`, because numba's own thread pool does not
    survive the fork that Nipype makes.
    """
    return _compile(function)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """As :func:`kernel`, for code that allocates nothing, which spares it from counting references to arrays."""
    return _compile(function, _nrt=False)


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nogil": True, "cache": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    compile_cached = numba.njit(**options)
    # numba would notice changes to the kernel's own file only, and so keep old callees and constants after an upgrade.
    function.__qualname__ += f"_{_source_digest()}"
    try:
        return compile_cached(function)
    except RuntimeError:  # Neither the installation nor HOME is writable.
        numba.config.CACHE_DIR = _temporary_cache().name  # type: ignore[attr-defined]
        return compile_cached(function)


@functools.cache
def _source_digest() -> str:
    package, digest = Path(__file__).parents[2], hashlib.sha256()
    for layer in _LAYERS_WITH_KERNELS:
        for source in sorted((package / layer).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:8]


@functools.cache
def _temporary_cache() -> tempfile.TemporaryDirectory[str]:
    logger.warning("No writable cache for compiled kernels, so every run compiles them. Set NUMBA_CACHE_DIR.")
    return tempfile.TemporaryDirectory(prefix="sparsefod-kernels-")


class _CompilationNotice(event.Listener):
    """Explains the pause, once per process."""

    given = False

    def on_start(self, compilation: event.Event) -> None:
        if not self.given and compilation.data["dispatcher"].py_func.__module__.startswith("bids_sparsefod"):
            self.given = True
            logger.info("Compiling kernels. This happens once per installation and takes under a minute.")

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
