"""The keys of our JSON sidecars, after BEP016 where it has one."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from bids_sparsefod import __version__
from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.dwi.responses import describe_contrast, describe_white_matter
from bids_sparsefod.methods.base import Method
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.notes import note_if_few
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.preparation.calibration.estimates import Calibration

FORMAT_VERSION = 1

_IN_WORLD_AXES = {"EncodingAxis": 3, "Reference": "xyz"}
VECTOR_ENCODING = {"Type": "3vector", **_IN_WORLD_AXES, "FillValue": 0.0}
SCALAR_ENCODING = {"Type": "scalar"}
# BEP016's type "tensor" stands for another order than MRtrix3's, so ours are six labelled components.
TENSOR_ENCODING = {**SCALAR_ENCODING, **_IN_WORLD_AXES}


def harmonic_encoding(degree: int) -> dict[str, Any]:
    """Return the ``OrientationEncoding`` of even spherical harmonics up to ``degree``."""
    return {"Type": "sh", **_IN_WORLD_AXES, "SphericalHarmonicBasis": "mrtrix3", "SphericalHarmonicDegree": degree}


@dataclass(frozen=True)
class InputNotes:
    """How a scan was read: the files, the sidecar's ``Input`` object, and the warnings that reading gave."""

    sources: tuple[str, ...] = ()
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def describe_acquisition(acquisition: Acquisition) -> dict[str, Any]:
    """Return the shells and the numbers of volumes. Repeats and opposites of a direction count as one."""
    shells = zip(acquisition.shell_bvals, map(acquisition.select, acquisition.shells), strict=True)
    return {
        "Shells": [{"BValue": round(float(b), 1), "Directions": shell.n_axes} for b, shell in shells],
        "Directions": acquisition.n_axes,
        "WeightedVolumes": int(acquisition.weighted.sum()),
        "UnweightedVolumes": int((~acquisition.weighted).sum()),
    }


def describe_scan(notes: InputNotes, calibration: Calibration | None, n_voxels: int) -> dict[str, Any]:
    """Return the keys that do not depend on the method. The sources in ``notes`` are URIs."""
    keys: dict[str, Any] = {
        "FormatVersion": FORMAT_VERSION,
        "SoftwareVersion": __version__,
        "Sources": list(notes.sources),
        "Input": notes.facts | {"MaskVoxels": n_voxels},
    }
    if calibration is None:
        return keys | {"Warnings": list(notes.warnings)}
    keys["Calibration"] = {
        "Response": _describe_response(calibration.response),
        "ResponseVoxels": calibration.n_voxels,
        "Fanning": calibration.fanning,
        "TissueContrast": describe_contrast(calibration.contrast),
        "NoiseSigma": calibration.sigma,
        "SNR": calibration.snr,
        "NoiseCorrection": calibration.noise_correction,
        "Interpolated": calibration.lattice is not None,
    }
    if size := calibration.voxel_size:
        keys["Calibration"]["EffectiveVoxelSize"] = [round(side, 3) for side in size]
        keys["Calibration"]["EffectiveResolution"] = round(float(np.cbrt(np.prod(size))), 3)
    return keys | {"Warnings": [*notes.warnings, *calibration.warnings]}


def describe_result(scan_keys: dict[str, Any], method: Method, settings: Any, maps: Maps) -> dict[str, Any]:
    """Add a method's settings, estimates and warnings. A null setting came from the data: see the estimates."""
    warnings = [*scan_keys["Warnings"], *maps.warnings]
    if unconverged := maps.estimates.get("VoxelsNotConverged"):
        where = " The param-converged image shows which." if "converged" in maps.images else ""
        total = int(np.count_nonzero(maps.mask))
        found = f"{method.name} did not converge in {unconverged:,} of {total:,} voxels, which hold its last iterate."
        warnings.append(note_if_few(found + where, unconverged, total))
    model = {"Name": method.name, "Description": method.summary, "Parameters": _camel_case(asdict(settings))}
    return {"Model": model, **scan_keys, "Warnings": list(dict.fromkeys(warnings)), "Estimates": maps.estimates}


def describe_image(values: np.ndarray, mask: np.ndarray, sources: Sequence[str], name: str) -> dict[str, Any]:
    """Return what BIDS and BEP016 require of an image of (n_voxels, ...) ``values``, under the file name ``name``."""
    keys: dict[str, Any] = {"SkullStripped": not mask.all()}
    keys |= {"OrientationEncoding": SCALAR_ENCODING} if values.ndim > 1 and "_dwimap." in name else {}
    keys |= {"SpatialReference": sources[0]} if sources else {}
    return keys | ({"Resolution": "That of the source"} if "_res-" in name else {})


def _describe_response(response: Response) -> dict[str, Any]:
    keys = _camel_case({name: getattr(response, name) for name in ("axial", "radial", "grey", "free")})
    return keys | {"WhiteMatter": describe_white_matter(response.white_matter), "BValues": response.bvals}


def _camel_case(values: dict[str, Any]) -> dict[str, Any]:
    return {name.title().replace("_", ""): value for name, value in values.items()}
