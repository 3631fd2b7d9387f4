"""Writing k-space as an ISMRMRD file."""

from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod.io.files.atomic import atomic_path
from bids_sparsefod.io.kspace.geometry import DIRECTION_FIELDS, LPS_TO_RAS
from bids_sparsefod.model.kspace.samples import KSpace
from bids_sparsefod.model.scan.frames import voxel_axes

_PROTON_FREQUENCY = 127_740_000  # Hz at 3 T; the schema demands one
_DWELL_TIME = 5.0  # microseconds
_CHUNK = 256  # records


def write_kspace(kspace: KSpace, path: Path | str, noise: np.ndarray | None = None) -> Path:
    """Write k-space with complete readouts and no oversampling, and any (n_scans, n_coils, n_samples) noise scans.

    The ``contrast`` counter indexes the header's gradients.
    """
    import h5py
    import ismrmrd
    from ismrmrd.hdf5 import acquisition_dtype

    with atomic_path(path) as temporary:
        with ismrmrd.Dataset(temporary, mode="w") as dataset:
            dataset.write_xml_header(_header(kspace).toXML())
        with h5py.File(temporary, "r+") as file:
            table = file["dataset"].create_dataset("data", (0,), acquisition_dtype, maxshape=(None,), chunks=(_CHUNK,))
            if noise is not None:
                _append(table, _records(noise, flags=1 << (ismrmrd.ACQ_IS_NOISE_MEASUREMENT - 1)))
            for index in range(kspace.shape[2]):
                _append(table, _slice_records(kspace, index))
    return Path(path)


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


def _slice_records(kspace: KSpace, index: int) -> np.ndarray:
    import ismrmrd

    data = kspace.read_slice(index)
    images, lines = np.nonzero(data.lines)
    centre = kspace.affine[:3] @ [kspace.shape[0] // 2, kspace.shape[1] // 2, index, 1]
    directions = dict(zip(DIRECTION_FIELDS, voxel_axes(kspace.affine).T * LPS_TO_RAS, strict=True))
    records = _records(data.samples[images, :, :, lines], position=centre * LPS_TO_RAS, **directions)
    counters, flags = records["head"]["idx"], records["head"]["flags"]
    counters["slice"], counters["contrast"], counters["kspace_encode_step_1"] = index, images, lines
    flags[np.diff(images, prepend=-1) != 0] |= 1 << (ismrmrd.ACQ_FIRST_IN_SLICE - 1)
    flags[np.diff(images, append=-1) != 0] |= 1 << (ismrmrd.ACQ_LAST_IN_SLICE - 1)
    return records


def _header(kspace: KSpace) -> Any:
    from ismrmrd import xsd

    def limit(count: int, centre: int = 0) -> Any:
        return xsd.limitType(minimum=0, maximum=count - 1, center=centre)

    n_read, n_lines, n_slices = kspace.shape
    acquisition = kspace.sampling.acquisition
    width, height, thickness = (np.linalg.norm(kspace.affine[:3, :3], axis=0) * [n_read, n_lines, 1]).tolist()
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(x=n_read, y=n_lines, z=1),
        fieldOfView_mm=xsd.fieldOfViewMm(x=width, y=height, z=thickness),
    )
    limits = xsd.encodingLimitsType(
        kspace_encoding_step_1=limit(n_lines, n_lines // 2), slice=limit(n_slices), contrast=limit(len(acquisition))
    )
    gradients = [
        xsd.diffusionType(gradientDirection=xsd.gradientDirectionType(rl=rl, ap=ap, fh=fh), bvalue=b)
        for b, (rl, ap, fh) in zip(
            acquisition.bvals.tolist(), (acquisition.directions * LPS_TO_RAS).tolist(), strict=True
        )
    ]
    encoding = xsd.encodingType(
        encodedSpace=space, reconSpace=space, encodingLimits=limits, trajectory=xsd.trajectoryType.CARTESIAN
    )
    return xsd.ismrmrdHeader(
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(receiverChannels=kspace.n_coils),
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=_PROTON_FREQUENCY),
        encoding=[encoding],
        sequenceParameters=xsd.sequenceParametersType(
            diffusionDimension=xsd.diffusionDimensionType.CONTRAST, diffusion=gradients
        ),
    )
