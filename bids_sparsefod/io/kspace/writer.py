"""Writing k-space as an ISMRMRD file."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.evaluation.kspace.clinical import ClinicalScan, Shot
from bids_sparsefod.io.dwi.gradients import write_gradients
from bids_sparsefod.io.files.atomic import atomic_path
from bids_sparsefod.io.kspace.geometry import DIRECTION_FIELDS, LPS_TO_RAS
from bids_sparsefod.io.kspace.gridding import CENTRE_COUNTER
from bids_sparsefod.io.kspace.volumes import gradient_files
from bids_sparsefod.model.kspace.samples import KSpace
from bids_sparsefod.model.scan.frames import voxel_axes

_PROTON_FREQUENCY = 127_740_000  # Hz at 3 T; the schema demands one
_DWELL_TIME = 5.0  # microseconds
_CHUNK = 256  # records


def write_kspace(kspace: KSpace, path: Path | str, noise: np.ndarray | None = None) -> Path:
    """Write k-space with complete readouts and no oversampling, and any (n_scans, n_coils, n_samples) noise scans.

    The ``contrast`` counter indexes the header's gradients.
    """
    slices = (_slice_records(kspace, index) for index in range(kspace.shape[2]))
    return _write(Path(path), _header(kspace), noise, slices)


def write_clinical(scan: ClinicalScan, path: Path | str) -> Path:
    """Write an echo-planar scan as the Siemens converter would, with its gradients in a .bval and .bvec beside it."""
    shots = (_shot_records(scan, index, shot) for index in range(scan.shape[2]) for shot in scan.shots(index))
    _write(Path(path), _clinical_header(scan), scan.noise_scans(), shots, sample_time_us=scan.lobe.dwell)
    write_gradients(scan.acquisition, scan.affine, *gradient_files(Path(path)))
    return Path(path)


def _write(path: Path, header: Any, noise: np.ndarray | None, blocks: Iterable[np.ndarray], **fields: Any) -> Path:
    """Write noise scans, with more header ``fields``, and then blocks of records."""
    import h5py
    import ismrmrd
    from ismrmrd.hdf5 import acquisition_dtype

    first = [] if noise is None else [_records(noise, flags=_flag("IS_NOISE_MEASUREMENT"), **fields)]
    with atomic_path(path) as temporary:
        with ismrmrd.Dataset(temporary, mode="w") as dataset:
            dataset.write_xml_header(header.toXML())
        with h5py.File(temporary, "r+") as file:
            table = file["dataset"].create_dataset("data", (0,), acquisition_dtype, maxshape=(None,), chunks=(_CHUNK,))
            for records in chain(first, blocks):
                _append(table, records)
    return path


def _flag(name: str) -> np.uint64:
    import ismrmrd

    return np.uint64(1 << (getattr(ismrmrd, f"ACQ_{name}") - 1))


def _append(table: Any, records: np.ndarray) -> None:
    first = len(table)
    records["head"]["scan_counter"] = first + np.arange(len(records))
    table.resize((first + len(records),))
    table[first:] = records


def _records(readouts: np.ndarray, **fields: Any) -> np.ndarray:
    """Return the records of (n_readouts, n_coils, n_samples) readouts, with more header ``fields``."""
    from ismrmrd.hdf5 import acquisition_dtype

    _, n_coils, n_samples = readouts.shape
    records = np.zeros(len(readouts), acquisition_dtype)
    common = {"version": 1, "available_channels": n_coils, "active_channels": n_coils, "sample_time_us": _DWELL_TIME}
    for name, value in (common | {"number_of_samples": n_samples, "center_sample": n_samples // 2} | fields).items():
        records["head"][name] = value
    for record, samples in zip(records, readouts, strict=True):
        record["data"] = np.ascontiguousarray(samples, np.complex64).view(np.float32).ravel()
        record["traj"] = np.empty(0, np.float32)
    return records


def _place(scan: KSpace | ClinicalScan, index: int) -> dict[str, np.ndarray]:
    """Return the header fields that say where a slice lies."""
    centre = scan.affine[:3] @ [scan.shape[0] // 2, scan.shape[1] // 2, index, 1]
    directions = dict(zip(DIRECTION_FIELDS, voxel_axes(scan.affine).T * LPS_TO_RAS, strict=True))
    return directions | {"position": centre * LPS_TO_RAS}


def _slice_records(kspace: KSpace, index: int) -> np.ndarray:
    data = kspace.read_slice(index)
    images, lines = np.nonzero(data.lines)
    records = _records(data.samples[images, :, :, lines], **_place(kspace, index))
    counters, flags = records["head"]["idx"], records["head"]["flags"]
    counters["slice"], counters["contrast"], counters["kspace_encode_step_1"] = index, images, lines
    flags[np.diff(images, prepend=-1) != 0] |= _flag("FIRST_IN_SLICE")
    flags[np.diff(images, append=-1) != 0] |= _flag("LAST_IN_SLICE")
    return records


def _shot_records(scan: ClinicalScan, index: int, shot: Shot) -> np.ndarray:
    records = _records(shot.readouts, sample_time_us=scan.lobe.dwell, **_place(scan, index))
    counters, flags = records["head"]["idx"], records["head"]["flags"]
    counters["slice"], counters["repetition"], counters["segment"] = index, shot.volume or 0, shot.reverse
    counters["kspace_encode_step_1"] = shot.lines - scan.first_line
    counters["user"][:, CENTRE_COUNTER] = scan.shape[1] // 2 - scan.first_line
    flags[shot.reverse] |= _flag("IS_REVERSE")
    flags[shot.navigator] |= _flag("IS_PHASECORR_DATA")
    if shot.volume is None:
        flags |= _flag("IS_PARALLEL_CALIBRATION")
    return records


def _limit(count: int, centre: int = 0) -> Any:
    from ismrmrd import xsd

    return xsd.limitType(minimum=0, maximum=count - 1, center=centre)


def _plain_header(scan: KSpace | ClinicalScan) -> Any:
    """Return the header of a Cartesian scan with no oversampling and no gradients."""
    from ismrmrd import xsd

    n_read, n_lines, n_slices = scan.shape
    width, height, thickness = (np.linalg.norm(scan.affine[:3, :3], axis=0) * [n_read, n_lines, 1]).tolist()
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(x=n_read, y=n_lines, z=1),
        fieldOfView_mm=xsd.fieldOfViewMm(x=width, y=height, z=thickness),
    )
    limits = xsd.encodingLimitsType(kspace_encoding_step_1=_limit(n_lines, n_lines // 2), slice=_limit(n_slices))
    encoding = xsd.encodingType(
        encodedSpace=space, reconSpace=space, encodingLimits=limits, trajectory=xsd.trajectoryType.CARTESIAN
    )
    return xsd.ismrmrdHeader(
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(receiverChannels=scan.n_coils),
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=_PROTON_FREQUENCY),
        encoding=[encoding],
    )


def _header(kspace: KSpace) -> Any:
    from ismrmrd import xsd

    header, acquisition = _plain_header(kspace), kspace.sampling.acquisition
    gradients = [
        xsd.diffusionType(gradientDirection=xsd.gradientDirectionType(rl=rl, ap=ap, fh=fh), bvalue=b)
        for b, (rl, ap, fh) in zip(
            acquisition.bvals.tolist(), (acquisition.directions * LPS_TO_RAS).tolist(), strict=True
        )
    ]
    header.encoding[0].encodingLimits.contrast = _limit(len(acquisition))
    header.sequenceParameters = xsd.sequenceParametersType(
        diffusionDimension=xsd.diffusionDimensionType.CONTRAST, diffusion=gradients
    )
    return header


def _clinical_header(scan: ClinicalScan) -> Any:
    from ismrmrd import xsd

    header, lobe = _plain_header(scan), scan.lobe
    encoding = header.encoding[0]
    encoding.encodingLimits.kspace_encoding_step_1.maximum -= scan.first_line  # The converter leaves the centre.
    encoding.encodingLimits.repetition = _limit(len(scan.acquisition))
    times = {"rampUpTime": lobe.ramp_up, "flatTopTime": lobe.flat_top, "rampDownTime": lobe.ramp_down}
    whole = times | {"acqDelayTime": lobe.delay, "numSamples": scan.n_samples, "numberOfNavigators": scan.n_navigators}
    encoding.trajectory = xsd.trajectoryType.EPI
    encoding.trajectoryDescription = xsd.trajectoryDescriptionType(
        identifier="ConventionalEPI",
        userParameterLong=[xsd.userParameterLongType(name=name, value=int(value)) for name, value in whole.items()],
        userParameterDouble=[xsd.userParameterDoubleType(name="dwellTime", value=lobe.dwell)],
    )
    encoding.parallelImaging = xsd.parallelImagingType(
        accelerationFactor=xsd.accelerationFactorType(kspace_encoding_step_1=scan.step, kspace_encoding_step_2=1),
        calibrationMode=xsd.calibrationModeType.SEPARATE,
    )
    return header
