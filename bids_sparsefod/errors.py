"""Errors that users can act on. Each says the cause and the remedy, and carries its BIDS App exit code."""

import difflib
import errno
from collections.abc import Iterable
from concurrent.futures import BrokenExecutor
from pathlib import Path

_WRITE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG)


class SparseFODError(Exception):
    """A failure that is shown as one message, with no traceback.

    Examples
    --------
    >>> from bids_sparsefod import SparseFODError, read_kspace
    >>> try:
    ...     read_kspace("missing.h5")
    ... except SparseFODError as error:
    ...     print(error.exit_code, error)
    66 ...missing.h5 does not exist...
    """

    exit_code = 1


class NotBIDSError(SparseFODError):
    """The input folder is not a BIDS dataset."""

    exit_code = 16


class NothingSelectedError(SparseFODError):
    """The filters leave nothing to process."""

    exit_code = 18


class UsageError(SparseFODError, ValueError):
    """A flag or argument is wrong."""

    exit_code = 64


class BadDataError(SparseFODError, ValueError):
    """An input exists but cannot be used."""

    exit_code = 65


class MissingInputError(SparseFODError):
    """An input does not exist or cannot be read."""

    exit_code = 66


class CannotWriteError(SparseFODError):
    """An output cannot be written."""

    exit_code = 73


def explain(error: BaseException) -> SparseFODError:
    """Return ``error`` if it is ours, and otherwise the error that describes it."""
    match error:
        case SparseFODError():
            return error
        case MemoryError():
            return SparseFODError(
                f"There is not enough memory{f' ({error})' * bool(str(error))}. Allow more, or lower --nprocs. "
                "If the scan should be small, check the sizes in its header."
            )
        case BrokenExecutor():
            return SparseFODError(
                "A worker process was killed, most likely for lack of memory. "
                "Allow more memory, or run fewer scans at once with --mem-mb or --nprocs."
            )
        case OSError(errno=number) if number in _WRITE_ERRORS:
            return CannotWriteError(f"Cannot write: {error}. Free some space, or choose another output or --work-dir.")
    last_line = str(error).strip().rpartition("\n")[2]  # Nipype's own errors hold whole tracebacks.
    return SparseFODError(
        f"Unexpected failure ({type(error).__name__}: {last_line}). Run again with -v for the traceback, and report it."
    )


def naming(error: SparseFODError, source: Path | str | None) -> SparseFODError:
    """Return ``error`` with the scan's file in front, unless it names a file of that scan already."""
    if source is None or Path(source).name.split(".")[0] + "." in str(error):
        return error
    return type(error)(f"{source}: {error}")


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return a sentence, after a space, that offers the known word nearest to a mistyped one; or nothing."""
    by_lower_case = {each.lower(): each for each in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]}?" if nearest else ""
