"""The one way in which hot loops are compiled."""

import functools
import hashlib
import inspect
import logging
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import overload

from bids_sparsefod.solvers.kernels import internals

if internals.ENABLED:
    from bids_sparsefod.solvers.kernels.internals.cache_lock import compile_in_turn
    from bids_sparsefod.solvers.kernels.internals.quick_loading import load_without_compiler

logger = logging.getLogger(__name__)

# Lets sums be vectorised, yet keeps NaN and infinity meaningful.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_PACKAGE = Path(__file__).parents[2]
_OUR_IMPORT = re.compile(r"(?:from|import) bids_sparsefod\.([\w.]+)(?: import (\([^)]*\)|.*))?")


def kernel(function: Callable[..., Any]) -> Any:
    """Compile ``function`` on first use, cache it on disk and release the GIL while it runs.

    Threads come from :class:`~bids_sparsefod.solvers.kernels.compute.Compute`, because numba's own thread pool does not
    survive the fork that Nipype makes.
    """
    return _compile(function)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """As :func:`kernel`, for code that allocates nothing, which spares it from counting references to arrays.

    It is copied into any kernel that calls it, because a call passes every field of every array.
    """
    return _compile(function, forceinline=True, **internals.WITHOUT_REFERENCE_COUNTS)


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    """Return a function that is cached as a whole if Python calls it, and becomes part of any kernel that does."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    options |= {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}

    @functools.cache
    def dispatcher() -> Any:
        # numba would notice changes to the kernel's own file only, and keep old callees and constants after an upgrade.
        function.__qualname__ = f"{function.__name__}_{_source_digest(Path(inspect.getfile(function)))}"
        result = _cached(function, **options)
        if internals.ENABLED:
            compile_in_turn(result, _lock_file)
            load_without_compiler(result)
        else:
            _warn_of_release()
        return result

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return dispatcher()(*arguments)

    as_callee: Any = options | {"no_cpython_wrapper": True}
    overload(call, jit_options=as_callee, strict=False)(lambda *arguments: function)
    return call


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the installation nor HOME is writable.
        numba.config.CACHE_DIR = _temporary_cache().name  # type: ignore[attr-defined]
        return numba.njit(cache=True, **options)(function)


def _lock_file() -> Path:
    """Return the one lock of all kernels, in the folder where numba would keep those of this module."""
    return Path(_cached(kernel).stats.cache_path, "compiling.lock")


@functools.cache
def _warn_of_release() -> None:
    newest = ".".join(map(str, internals.NEWEST_TESTED))
    logger.warning("numba %s is untested, so kernels take a slower form. Install numba %s.", numba.__version__, newest)


@functools.cache
def _source_digest(source: Path) -> str:
    """Return a digest of a file and of all our files that it imports, directly or not."""
    found, unread = {source}, [source]
    while unread:
        new = _imported_files(unread.pop()) - found
        found |= new
        unread += new
    return hashlib.sha256("".join(sorted(map(_read_source, found))).encode()).hexdigest()[:8]


@functools.cache
def _imported_files(source: Path) -> set[Path]:
    found = set()
    for module, names in _OUR_IMPORT.findall(_read_source(source)):
        stem = _PACKAGE.joinpath(*module.split("."))
        for each in (stem, *(stem / name for name in re.findall(r"\w+", names))):  # A name may be a module too.
            found |= {path for path in (each.with_suffix(".py"), each / "__init__.py") if path.is_file()}
    return found


@functools.cache
def _read_source(source: Path) -> str:
    return source.read_text(encoding="utf-8")


@functools.cache
def _temporary_cache() -> tempfile.TemporaryDirectory[str]:
    logger.warning("No writable cache for compiled kernels, so every run compiles them. Set NUMBA_CACHE_DIR.")
    return tempfile.TemporaryDirectory(prefix="sparsefod-kernels-")
