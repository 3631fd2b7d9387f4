"""The files that nodes hand each other. They belong to the work folder of one version.

A file is a line of JSON, each array's bytes, and where that line starts. NumPy can map the arrays, which it cannot do
inside an .npz, so a step reads only the voxels that it looks at. It is one file because Nipype hashes and keeps only
the files that are named.
"""

import dataclasses
import json
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.lib.format import descr_to_dtype, header_data_from_array_1_0

from bids_sparsefod.errors import BadDataError

Stored = TypeVar("Stored")
_ALIGNMENT = 64  # bytes
_DIGITS = 16  # at the file's end, which say where the line of JSON starts


def save(value: Any, path: Path | str, *, append: bool = False) -> str:
    """Write one of our dataclasses, holding arrays, JSON values, tuples or more dataclasses.

    With ``append`` it follows what the file holds already, which can still be read from the start.
    """
    arrays: list[np.ndarray] = []
    layout = json.dumps(_encode(value, arrays)).encode() + b"\n"
    if not append:
        Path(path).unlink(missing_ok=True)  # Arrays that map an earlier file of this name must keep their content.
    with Path(path).open("ab") as file:
        file.write(bytes(_padded(file.tell()) - file.tell()))
        start = file.tell()
        for content in (memoryview(layout), *(array.view(np.uint8).data for array in arrays)):
            file.write(content)
            file.write(bytes(_padded(len(content)) - len(content)))
        file.write(b"%*d" % (_DIGITS, start))
    return str(path)


def load(path: Path | str, kind: type[Stored]) -> Stored:
    """Open what :func:`save` wrote, which must be a ``kind``. Changing its arrays does not change the file."""
    try:
        with Path(path).open("rb") as file:
            file.seek(max(Path(path).stat().st_size - _DIGITS, 0))
            start = file.seek(int(file.read()))
            layout = file.readline()
        value = _decode(json.loads(layout), np.memmap(path, mode="c")[start + _padded(len(layout)) :])
    except (ValueError, TypeError) as error:
        raise BadDataError(
            f"{path} is damaged, or is not a file of this version's steps. Run again with --force."
        ) from error
    if not isinstance(value, kind):
        raise BadDataError(f"{path} holds a {type(value).__name__}, not a {kind.__name__}. Check the graph's wiring.")
    return value


def _padded(n_bytes: int) -> int:
    return n_bytes + -n_bytes % _ALIGNMENT


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        header = header_data_from_array_1_0(value) | {"offset": sum(_padded(array.nbytes) for array in arrays)}
        arrays.append(value.ravel("F" if header["fortran_order"] else "C"))
        return header
    if dataclasses.is_dataclass(value):
        fields = {field.name: _encode(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
        return {"module": type(value).__module__, "class": type(value).__name__, "fields": fields}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, tuple):
        return {"tuple": [_encode(item, arrays) for item in value]}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, content: np.ndarray) -> Any:
    match value:
        case {"descr": descr, "shape": shape, "fortran_order": fortran, "offset": offset}:
            return np.ndarray(shape, descr_to_dtype(descr), content, offset, order="F" if fortran else "C")
        case {"module": module, "class": name, "fields": fields} if module.startswith("bids_sparsefod."):
            return getattr(import_module(module), name)(**{key: _decode(item, content) for key, item in fields.items()})
        case {"dict": items}:
            return {key: _decode(item, content) for key, item in items.items()}
        case {"tuple": items}:
            return tuple(_decode(item, content) for item in items)
        case list():
            return [_decode(item, content) for item in value]
    return value
