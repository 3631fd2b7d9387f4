"""Small k-space scans with known tensors, and an ISMRMRD writer that shares no code with the product.

The anatomy is a function of world position, and the samples are explicit Fourier sums, so a reader that mirrors,
transposes or shifts anything gets the wrong answer.
"""

from dataclasses import dataclass, field

import ismrmrd
import numpy as np
from ismrmrd import xsd
from scipy.spatial.transform import Rotation

FLIP = np.array([-1.0, -1, 1])  # between RAS and LPS
OBLIQUE = Rotation.from_euler("xyz", [25, -35, 50], degrees=True).as_matrix().T  # rows: read, phase, slice in LPS
CENTRE = np.array([12.0, -30, 21])  # LPS
PIXEL = np.array([2.0, 2.5])
SPACING, THICKNESS = 4.0, 3.0
BVALS = np.array([0.0] + 6 * [1000.0])
DIRECTIONS = np.array([[0, 0, 0], [1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1], [0, 1, 1], [0, 1, -1]]) / np.sqrt(2)
_FIBRES = np.array([[0.6, 0.64, 0.48], [-0.8, 0.36, 0.48]])


def anatomy(points):
    """Return S0 and (..., 3, 3) tensors at (..., 3) RAS points: a ball of two bundles, brighter to one side."""
    offset = points - CENTRE * FLIP
    s0 = (np.linalg.norm(offset, axis=-1) < 13.1) * (100 + offset @ [2.0, 1, -1.5])
    fibre = _FIBRES[(offset @ [1, 0.3, 0.2] > 1.07).astype(int)]
    return s0, 0.4e-3 * np.eye(3) + 1.2e-3 * fibre[..., :, None] * fibre[..., None, :]


def truth(shape, affine):
    """Return S0 and (x, y, z, 6) tensors on a grid."""
    s0, tensors = anatomy(np.moveaxis(np.indices(shape), 0, -1) @ affine[:3, :3].T + affine[:3, 3])
    return s0, tensors[..., [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]


def weighted_images(s0, tensors, bvals=BVALS, directions=DIRECTIONS):
    """Return (..., n_volumes) magnitudes of (..., 3, 3) tensors."""
    return s0[..., None] * np.exp(-bvals * np.einsum("vi,...ij,vj->...v", directions, tensors, directions))


@dataclass
class Scan:
    """How to acquire the anatomy. ``heights`` are the slices' places in the order of their counter."""

    matrix: tuple = (18, 15)
    encoded: tuple = (18, 15)
    axes: np.ndarray = field(default_factory=OBLIQUE.copy)
    heights: tuple = (0,)
    coils: int = 1
    averages: int = 1
    counter: str = "contrast"
    first_line: int = 0
    first_sample: int = 0
    sigma: float = 0.0
    n_volumes: int = 7

    def header(self):
        def space(matrix):
            fov = (PIXEL * matrix).tolist()
            return xsd.encodingSpaceType(
                matrixSize=xsd.matrixSizeType(x=matrix[0], y=matrix[1], z=1),
                fieldOfView_mm=xsd.fieldOfViewMm(x=fov[0], y=fov[1], z=THICKNESS),
            )

        n_lines = self.encoded[1]
        lines = xsd.limitType(minimum=0, maximum=n_lines - 1 - self.first_line, center=n_lines // 2 - self.first_line)
        encoding = xsd.encodingType(
            encodedSpace=space(self.encoded),
            reconSpace=space(self.matrix),
            encodingLimits=xsd.encodingLimitsType(kspace_encoding_step_1=lines),
            trajectory=xsd.trajectoryType.CARTESIAN,
        )
        gradients = [
            xsd.diffusionType(gradientDirection=xsd.gradientDirectionType(rl=rl, ap=ap, fh=fh), bvalue=b)
            for b, (rl, ap, fh) in zip(BVALS.tolist(), (DIRECTIONS * FLIP).tolist(), strict=True)
        ]
        return xsd.ismrmrdHeader(
            experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=127_000_000),
            encoding=[encoding],
            sequenceParameters=xsd.sequenceParametersType(
                diffusionDimension=xsd.diffusionDimensionType(self.counter), diffusion=gradients[: self.n_volumes]
            ),
        )

    def readouts(self):
        generator = np.random.default_rng(0)
        x, y = (np.arange(size) - size // 2 for size in self.encoded)
        along_x, along_y = (np.exp(-2j * np.pi * np.outer(i, i) / len(i)) / np.sqrt(len(i)) for i in (x, y))
        x, y = np.meshgrid(x * PIXEL[0], y * PIXEL[1], indexing="ij")
        angles = 2 * np.pi * np.arange(self.coils)[:, None, None] / self.coils
        coils = np.exp((0.03 + 0.01j) * (x * np.cos(angles) + y * np.sin(angles)) + 1j * angles)
        coils /= np.linalg.norm(coils, axis=0)
        readouts = []
        for index, height in enumerate(self.heights):
            position = CENTRE + height * SPACING * self.axes[2]
            points = position + x[..., None] * self.axes[0] + y[..., None] * self.axes[1]
            images = weighted_images(*anatomy(points * FLIP))
            for volume, average in np.ndindex(self.n_volumes, self.averages):
                phase = np.exp(1j * (generator.uniform(-3, 3) + generator.uniform(-0.04, 0.04) * (x - y)))
                samples = along_x @ (coils * images[..., volume] * phase) @ along_y
                samples += self.sigma * (generator.normal(size=(*samples.shape, 2)) @ [1, 1j])
                for line in range(self.first_line, self.encoded[1]):
                    readout = self._readout(samples[:, self.first_sample :, line], position, volume)
                    readout.idx.slice, readout.idx.kspace_encode_step_1 = index, line - self.first_line
                    readout.idx.average += average
                    readouts.append(readout)
        return [readouts[index] for index in generator.permutation(len(readouts))]

    def _readout(self, samples, position, volume):
        readout = ismrmrd.Acquisition.from_array(samples.astype(np.complex64), sample_time_us=5.0)
        readout.center_sample = self.encoded[0] // 2 - self.first_sample
        readout.position[:] = position
        readout.read_dir[:], readout.phase_dir[:], readout.slice_dir[:] = self.axes
        if self.counter.startswith("user_"):
            readout.idx.user[int(self.counter[-1])] = volume
        else:
            setattr(readout.idx, self.counter, volume)
        return readout

    def write(self, path, edit=None):
        """Write the file, after ``edit(header, readouts)`` has changed them in place."""
        header, readouts = self.header(), self.readouts()
        if edit:
            edit(header, readouts)
        path.parent.mkdir(parents=True, exist_ok=True)
        with ismrmrd.File(str(path), "w") as file:
            file["dataset"].header = header
            file["dataset"].acquisitions = readouts
        return path


def flagged_readout(samples, flag, **fields):
    readout = ismrmrd.Acquisition.from_array(samples.astype(np.complex64), **fields)
    readout.set_flag(flag)
    return readout


def write_gradient_files(path, bvals, vectors):
    np.savetxt(path.with_suffix(".bval"), [bvals])
    np.savetxt(path.with_suffix(".bvec"), np.transpose(vectors))
