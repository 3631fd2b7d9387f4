"""Errors that users can act on. Each says the cause and the remedy, and carries its BIDS App exit code."""


class SparseFODError(Exception):
    """A failure that is shown as one message, with no traceback."""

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
