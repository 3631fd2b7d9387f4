"""Notes: warnings about something that cannot change the fibres, and so leave a result's verdict alone.

The mark is part of the text, so that it reaches the log, the sidecars and the reports unaided.
"""

_MARK = "Note: "
_FEW = 0.01


def note(message: str) -> str:
    """Mark a warning as a note."""
    return _MARK + message


def note_if_few(message: str, count: int, total: int) -> str:
    """Mark a warning as a note if it concerns one voxel or value, or at most one in a hundred."""
    return note(message) if count <= max(_FEW * total, 1) else message


def is_note(message: str) -> bool:
    return message.startswith(_MARK)
