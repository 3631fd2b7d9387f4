"""The XML header of an ISMRMRD file: what is supported, and the grid that it describes."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_sparsefod.errors import BadDataError

_LARGEST_MATRIX = 4096


@dataclass(frozen=True)
class Axis:
    """One in-plane axis.

    Attributes
    ----------
    encoded : int
        The size of the encoded matrix.
    size : int
        How many pixels of the reconstructed image's size span the encoded field of view.
    kept : int
        How many of them lie in the reconstructed field of view.
    spacing : float
        In millimetres.
    """

    encoded: int
    size: int
    kept: int
    spacing: float

    def place(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the grid indices of samples at ``offsets`` from k = 0, and which of them are on the grid."""
        # On an even grid the highest frequency is also the lowest.
        return (offsets + self.size // 2) % self.size, np.abs(offsets) <= self.size // 2


@dataclass(frozen=True)
class Layout:
    """The encoding space of the imaging readouts. ``centre_line`` is the value of the line counter at k = 0."""

    read: Axis
    phase: Axis
    centre_line: int
    thickness: float
    separate_calibration: bool

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the header asks for that may not be meant."""
        if all(axis.encoded <= axis.size + 1 for axis in (self.read, self.phase)):
            return ()
        return (
            "The header's reconSpace has larger pixels than its encodedSpace, so outer k-space is left out. "
            "If the scan is oversampled, the encoded field of view must be larger in proportion.",
        )


def parse_header(xml: bytes | str) -> Any:
    """Return the ``ismrmrd.xsd.ismrmrdHeader`` of an XML document."""
    from ismrmrd.xsd import ismrmrdHeader
    from xsdata.formats.dataclass.parsers import XmlParser
    from xsdata.formats.dataclass.parsers.config import ParserConfig

    # The package's own entry point refuses elements that another version of the schema has.
    parser = XmlParser(config=ParserConfig(fail_on_unknown_properties=False))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of values that cannot be converted; those that we use are checked
            return parser.from_bytes(xml.encode() if isinstance(xml, str) else bytes(xml), ismrmrdHeader)
    except (ValueError, TypeError, SyntaxError) as error:
        raise BadDataError(f"The XML header is damaged ({error}). Convert the raw data again.") from error


def read_layout(header: Any, spaces: np.ndarray) -> Layout:
    """Return the one encoding space among ``spaces``, the readouts' references, if it is supported."""
    used = np.unique(spaces)
    if len(used) > 1 or used[0] >= len(header.encoding):
        raise BadDataError(
            f"The imaging readouts refer to encoding spaces {used.tolist()}, and the header has "
            f"{len(header.encoding)}. Write a file with one."
        )
    encoding = header.encoding[used[0]]
    _check_supported(encoding)
    read, phase = (_axis(encoding, name) for name in "xy")
    limits = encoding.encodingLimits.kspace_encoding_step_1
    parallel = encoding.parallelImaging
    return Layout(
        read,
        phase,
        centre_line=int(limits.center) if limits and limits.center else phase.encoded // 2,
        thickness=float(encoding.reconSpace.fieldOfView_mm.z or encoding.encodedSpace.fieldOfView_mm.z),
        separate_calibration=parallel is not None and enum_text(parallel.calibrationMode) in ("separate", "external"),
    )


def enum_text(value: Any) -> str | None:
    """Return the text of an optional enumeration, which the parser leaves as a string if it does not know it."""
    return None if value is None else str(getattr(value, "value", value)).strip().lower()


def _check_supported(encoding: Any) -> None:
    trajectory = enum_text(encoding.trajectory)
    if trajectory == "epi":
        raise BadDataError(
            "The trajectory is EPI, and uncorrected EPI readouts are not supported. Regrid them and correct the "
            "ghost, then write them as a Cartesian trajectory."
        )
    if trajectory != "cartesian":
        raise BadDataError(
            f"The trajectory is {trajectory}, and non-Cartesian readouts are not supported. Reconstruct images "
            "with another tool and fit those."
        )
    multiband = encoding.parallelImaging and encoding.parallelImaging.multiband
    if multiband and multiband.multiband_factor > 1:
        raise BadDataError("Simultaneous multi-slice (multiband) data are not supported. Separate the slices first.")


def _axis(encoding: Any, name: str) -> Axis:
    spaces = (encoding.encodedSpace, encoding.reconSpace)
    encoded, wanted = (int(getattr(space.matrixSize, name)) for space in spaces)
    encoded_fov, wanted_fov = (float(getattr(space.fieldOfView_mm, name)) for space in spaces)
    valid = all(0 < value < np.inf for value in (encoded, wanted, encoded_fov, wanted_fov))
    size = round(wanted * encoded_fov / wanted_fov) if valid else 0
    if not 1 < size <= _LARGEST_MATRIX:
        raise BadDataError(
            f"Along {name} the header encodes {encoded} points over {encoded_fov:g} mm and reconstructs {wanted} "
            f"over {wanted_fov:g} mm, which is no usable grid. Correct its encodedSpace and reconSpace."
        )
    return Axis(encoded, size, min(wanted, size), encoded_fov / size)
