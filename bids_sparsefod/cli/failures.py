"""From whatever went wrong to one error that the user can act on."""

import errno
import re
import traceback
from pathlib import Path

from bids_sparsefod import errors
from bids_sparsefod.errors import CannotWriteError, SparseFODError

_WRITE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG)
_EXCEPTION_LINE = re.compile(
    r"^\t*((?:\w+\.)*\w*(?:Error|Exception|Interrupt|BrokenProcessPool))(?:: |$)", re.MULTILINE
)
_CRASH_POSTSCRIPT = re.compile("When creating this crashfile|During the creation of this crashfile")

KILLED = (
    "A worker process was killed, most likely for lack of memory. "
    "Allow more memory, or run fewer scans at once with --mem-mb or --nprocs."
)


def explain(error: BaseException) -> SparseFODError:
    """Return ``error`` if it is ours, and otherwise the error that describes it."""
    if isinstance(error, SparseFODError):
        return error
    return explain_traceback("".join(traceback.format_exception(error, chain=False)))


def explain_traceback(text: str) -> SparseFODError:
    """Return the error that ends a traceback. Nipype hands a node's failure on as text, under every plugin."""
    lines = list(_EXCEPTION_LINE.finditer(text))
    if not lines:
        return _unexpected(text.strip().splitlines()[-1])
    module, _, kind = lines[-1][1].rpartition(".")
    message = re.sub(r"\n\t+", "\n", text[lines[-1].end() :]).strip()
    if module == errors.__name__:
        return getattr(errors, kind)(message)
    if kind.endswith("MemoryError"):
        return SparseFODError("There is not enough memory. Allow more, or give a tighter --mask.")
    if kind == "BrokenProcessPool":
        return SparseFODError(KILLED)
    if any(message.startswith(f"[Errno {number}]") for number in _WRITE_ERRORS):
        return CannotWriteError(f"Cannot write: {message}. Free some space, or choose another output or --work-dir.")
    return _unexpected(f"{kind}: {message}")


def read_crashes(folder: Path) -> dict[str, SparseFODError]:
    """Return the errors in a folder of Nipype's crash files, by the full names of their nodes."""
    crashes = {}
    for path in sorted(folder.iterdir()):
        heading, _, rest = path.read_text(errors="replace").partition("\n")
        if _EXCEPTION_LINE.search(rest):  # A full disk leaves empty files.
            crashes[heading.removeprefix("Node: ")] = explain_traceback(_CRASH_POSTSCRIPT.split(rest)[0])
    return crashes


def _unexpected(what: str) -> SparseFODError:
    return SparseFODError(f"Unexpected failure ({what}). Run again with -v for the traceback, and report it.")
