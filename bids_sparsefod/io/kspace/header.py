"""The XML header of an ISMRMRD file: what is supported, and the grid that it describes."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.kspace.readouts import CONVERT_AGAIN
from bids_sparsefod.model.kspace.epi import Lobe

_LARGEST_MATRIX = 4096
_LOBE_TIMES = ("rampUpTime", "flatTopTime", "rampDownTime")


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

    @property
    def resolved(self) -> int:
        """How many points of the encoded matrix are left without its oversampling."""
        return round(self.encoded * self.kept / self.size)

    def oversampled(self, factor: float) -> "Axis":
        """Return the axis with the same pixels, encoded over ``factor`` times the reconstructed field of view."""
        return Axis(round(factor * self.resolved), round(factor * self.kept), self.kept, self.spacing)

    def place(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the grid indices of samples at ``offsets`` from k = 0, and which of them are on the grid."""
        # On an even grid the highest frequency is also the lowest.
        return (offsets + self.size // 2) % self.size, np.abs(offsets) <= self.size // 2


@dataclass(frozen=True)
class Layout:
    """One encoding space, as the header states it.

    Attributes
    ----------
    centre_line, last_line : int
        The values of the line counter at k = 0 and at its limit.
    n_slices : int
        How many slices were prescribed; zero if the header does not say.
    timings : dict
        The numbers that describe an echo-planar trajectory, by name; None for a Cartesian one.
    """

    read: Axis
    phase: Axis
    centre_line: int
    last_line: int
    n_slices: int
    thickness: float
    separate_calibration: bool
    timings: dict[str, float] | None

    def lobe(self, n_samples: int, dwell: float) -> Lobe | None:
        """Return the gradient under a readout, if the header has its ramps. ``dwell`` is the readout's own."""
        timings = self.timings or {}
        up, flat, down = (timings.get(name, 0.0) for name in _LOBE_TIMES)
        if not (up or down):
            return None
        dwell = timings.get("dwellTime") or dwell
        spare = up + flat + down - n_samples * dwell
        delay = timings.get("acqDelayTime") or max(spare / 2, 0.0)  # Left unset, the samples are centred on the lobe.
        # Times are whole microseconds, so the last sample may seem to be a little late.
        if not (min(up, flat, down, delay) >= 0 and dwell > 0 and delay <= spare + dwell + 2):
            raise BadDataError(
                f"The header's EPI timings do not fit the readouts: {n_samples} samples of {dwell:g} microseconds, "
                f"after a delay of {delay:g}, on a gradient of {up:g} + {flat:g} + {down:g}. {CONVERT_AGAIN}, "
                "or correct the trajectoryDescription."
            )
        return Lobe(up, flat, down, delay, dwell)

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
        raise BadDataError(f"The XML header is damaged ({error}). {CONVERT_AGAIN}.") from error


def read_layout(header: Any, spaces: np.ndarray) -> Layout:
    """Return the one encoding space among ``spaces``, the readouts' references, if it is supported."""
    used = np.unique(spaces)
    if len(used) > 1 or used[0] >= len(header.encoding):
        raise BadDataError(
            f"The readouts refer to encoding spaces {used.tolist()}, and the header has "
            f"{len(header.encoding)}. Write a file with one."
        )
    encoding = header.encoding[used[0]]
    _check_supported(encoding)
    read, phase = (_axis(encoding, name) for name in "xy")
    limits, slices = encoding.encodingLimits.kspace_encoding_step_1, encoding.encodingLimits.slice
    parallel = encoding.parallelImaging
    return Layout(
        read,
        phase,
        centre_line=int(limits.center) if limits and limits.center else phase.encoded // 2,
        last_line=int(limits.maximum) if limits and limits.maximum else phase.encoded - 1,
        n_slices=int(slices.maximum) - int(slices.minimum) + 1 if slices else 0,
        thickness=float(encoding.reconSpace.fieldOfView_mm.z or encoding.encodedSpace.fieldOfView_mm.z),
        separate_calibration=parallel is not None and enum_text(parallel.calibrationMode) in ("separate", "external"),
        timings=_timings(encoding) if enum_text(encoding.trajectory) == "epi" else None,
    )


def enum_text(value: Any) -> str | None:
    """Return the text of an optional enumeration, which the parser leaves as a string if it does not know it."""
    return None if value is None else str(getattr(value, "value", value)).strip().lower()


def _check_supported(encoding: Any) -> None:
    trajectory = enum_text(encoding.trajectory)
    if trajectory not in ("cartesian", "epi"):
        raise BadDataError(
            f"The trajectory is {trajectory}, and non-Cartesian readouts are not supported. Reconstruct images "
            "with another tool and fit those."
        )
    multiband = encoding.parallelImaging and encoding.parallelImaging.multiband
    if multiband and multiband.multiband_factor > 1:
        raise BadDataError("Simultaneous multi-slice (multiband) data are not supported. Separate the slices first.")


def _timings(encoding: Any) -> dict[str, float]:
    described = encoding.trajectoryDescription
    parameters = [*described.userParameterLong, *described.userParameterDouble] if described else []
    try:
        return {parameter.name: float(parameter.value) for parameter in parameters}
    except (TypeError, ValueError) as error:
        raise BadDataError(
            f"The header's trajectoryDescription holds a value that is no number ({error}). {CONVERT_AGAIN}."
        ) from error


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
