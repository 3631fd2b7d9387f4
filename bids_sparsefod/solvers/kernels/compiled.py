"""The one way in which hot loops are compiled."""

import contextlib
import functools
import hashlib
import inspect
import logging
import pickle
import re
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.runtime import rtsys

from bids_sparsefod._locking import exclusive
from bids_sparsefod.errors import CannotWriteError

logger = logging.getLogger(__name__)

# Lets sums be vectorised, yet keeps NaN and infinity meaningful.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_PACKAGE = Path(__file__).parents[2]
_OUR_IMPORT = re.compile(r"(?:from|import) bids_sparsefod\.([\w.]+)(?: import (\([^)]*\)|.*))?")
_DAMAGED = (EOFError, pickle.UnpicklingError)
# The releases of numba whose internals were tested. With others, kernels compile and load in its own, slower way.
_KNOWN_INTERNALS = numba.version_info.short in {(0, 68)}

if _KNOWN_INTERNALS:
    from bids_sparsefod.solvers.kernels.linking import ProgramCompiler, callee_type


def kernel(function: Callable[..., Any]) -> Any:
    """Compile ``function`` on first use, cache it on disk and release the GIL while it runs.

    Threads come from :class:`~bids_sparsefod.solvers.kernels.compute.Compute`, because numba's own thread pool does not
    survive the fork that Nipype makes.
    """
    return _compile(function)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """As :func:`kernel`, for code that allocates nothing, which spares it from counting references to arrays.

    If Python calls it, neither its loops nor its callees' are vectorised for it: use lanes.
    """
    return _compile(function, _nrt=False)


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    return _Kernel(function, {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", **options})


class _Kernel:
    """A function that is cached as a whole if Python calls it, and becomes part of any kernel that does."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, options

    def __call__(self, *arguments: Any) -> Any:
        return self._dispatcher(*arguments)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        return callee_type(self._function, self._options) if _KNOWN_INTERNALS else numba.typeof(self._dispatcher)

    @functools.cached_property
    def _dispatcher(self) -> Any:
        # numba would notice changes to the kernel's own file only, and keep old callees and constants after an upgrade.
        function = self._function
        function.__qualname__ = f"{function.__name__}_{_source_digest(Path(inspect.getfile(function)))}"
        pipeline = {"pipeline_class": ProgramCompiler} if _KNOWN_INTERNALS else {}
        dispatcher = _cached(function, no_cfunc_wrapper=True, **pipeline, **self._options)
        dispatcher.compile = functools.partial(_load_or_compile, dispatcher, dispatcher.compile)
        if _KNOWN_INTERNALS:
            dispatcher._cache.load_overload = functools.partial(_load_without_compiler, dispatcher._cache)
        return dispatcher


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the installation nor HOME is writable.
        numba.config.CACHE_DIR = _temporary_cache().name  # type: ignore[attr-defined]
        return numba.njit(cache=True, **options)(function)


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


def _load_without_compiler(cache: Any, signature: Any, context: Any) -> Any:
    """Load machine code as numba does, but without first importing all that it can compile, which takes a second."""
    rtsys.initialize(context)
    return cache._load_overload(signature, context)


class _NotCachedError(Exception):
    """Stops a compilation that numba has begun out of turn."""


class _Turn(threading.local):
    """What this thread is doing: only looking in the cache, or holding the lock that lets it write there."""

    looking = False
    holding = False


_turn = _Turn()
_one_thread = threading.Lock()


def _load_or_compile(dispatcher: Any, compile_signature: Callable[[Any], Any], signature: Any) -> Any:
    """Load a kernel from the cache, which needs no lock, or else compile it while no other process does.

    numba numbers a kernel's files with no lock, so two processes at once could file one's code under the other's types.
    """
    if not _turn.holding:
        _turn.looking = True
        try:
            return compile_signature(signature)
        except (_NotCachedError, *_DAMAGED):
            pass
        finally:
            _turn.looking = False
    with _holding_the_cache():
        try:
            return compile_signature(signature)  # The process before this one may have left it in the cache.
        except _DAMAGED:  # A machine went down before the files reached the disk.
            for index in Path(dispatcher.stats.cache_path).glob(f"*.{dispatcher.py_func.__qualname__}-*.nbi"):
                index.unlink()
            return compile_signature(signature)


@contextlib.contextmanager
def _holding_the_cache() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if not _turn.holding:
            stack.enter_context(_one_thread)  # Or another of ours would say that it waits for another job.
            # One lock for all kernels, in the folder where numba would keep those of this module.
            folder = Path(_cached(kernel).stats.cache_path)
            with contextlib.suppress(CannotWriteError):  # Nobody can write to the cache of a read-only image.
                stack.enter_context(exclusive(folder / "compiling.lock"))
            _turn.holding = True
            stack.callback(setattr, _turn, "holding", False)
        yield


class _CompilationStart(event.Listener):
    """Holds back a compilation until its turn, and explains the pause once per process."""

    explained = False

    def on_start(self, compilation: event.Event) -> None:
        if _turn.looking:
            raise _NotCachedError
        if _turn.holding and not self.explained:
            self.explained = True
            logger.info("Compiling kernels. This happens once per installation and takes up to 30 seconds.")

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _CompilationStart())
