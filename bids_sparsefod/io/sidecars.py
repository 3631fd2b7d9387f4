"""The keys of our JSON sidecars, after BEP016 where it has one."""

from dataclasses import asdict, dataclass, field
from typing import Any

from bids_sparsefod.methods.base import Method
from bids_sparsefod.model.acquisition import Acquisition
from bids_sparsefod.model.response import Calibration

FORMAT_VERSION = 1

_IN_WORLD_AXES = {"EncodingAxis": 3, "Reference": "xyz"}
VECTOR_ENCODING = {"Type": "3vector", **_IN_WORLD_AXES, "FillValue": 0.0}
TENSOR_ENCODING = {"Type": "tensor", **_IN_WORLD_AXES, "TensorRank": 2}


def harmonic_encoding(degree: int) -> dict[str, Any]:
    """Return the ``OrientationEncoding`` of even spherical harmonics up to ``degree``."""
    return {"Type": "sh", **_IN_WORLD_AXES, "SphericalHarmonicBasis": "mrtrix3", "SphericalHarmonicDegree": degree}


@dataclass(frozen=True)
class InputNotes:
    """How a scan was read: the sidecar's ``Input`` object, and the warnings that reading it gave."""

    facts: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def extended(self, facts: dict[str, Any], warnings: tuple[str, ...]) -> "InputNotes":
        """Return these notes with those of a later step."""
        return InputNotes(self.facts | facts, self.warnings + warnings)


def describe_acquisition(acquisition: Acquisition) -> dict[str, Any]:
    """Return the shells and the number of b=0 volumes."""
    shells = zip(acquisition.shell_bvals, acquisition.shells, strict=True)
    return {
        "Shells": [{"BValue": round(float(b), 1), "Directions": len(volumes)} for b, volumes in shells],
        "UnweightedVolumes": int((~acquisition.weighted).sum()),
    }


def describe_calibration(calibration: Calibration) -> dict[str, Any]:
    """Return the sidecar's ``Calibration`` object."""
    return {
        "Response": _camel_case(asdict(calibration.response)),
        "ResponseVoxels": calibration.n_voxels,
        "NoiseSigma": calibration.sigma,
        "SNR": calibration.snr,
    }


def describe_model(method: Method, settings: Any) -> dict[str, Any]:
    """Return the sidecar's ``Model`` object. A null parameter was taken from the data, and is among the estimates."""
    return {"Name": method.name, "Description": method.summary, "Parameters": _camel_case(asdict(settings))}


def _camel_case(values: dict[str, Any]) -> dict[str, Any]:
    return {name.title().replace("_", ""): value for name, value in values.items()}
