"""Small ISMRMRD files with the habits of the Siemens converter, from code that shares nothing with the product."""

from dataclasses import dataclass

import ismrmrd
import numpy as np
from ismrmrd import xsd
from kspace_files import BVALS, CENTRE, DIRECTIONS, FLIP, OBLIQUE, anatomy, weighted_images, write_gradient_files
from scipy.integrate import cumulative_trapezoid

SIZE, PIXEL = 24, 1.4
CALIBRATION, BOTH = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING
_CENTRAL = range(SIZE // 2 - 7, SIZE // 2 + 7)


@dataclass
class Protocol:
    """How the anatomy is acquired.

    ``reference`` is "separate", "gradient echo" (separate, with short readouts that are never reversed), "embedded"
    (in every volume) or "embedded once". ``lobe`` is the ramp up, flat top, ramp down and delay of an EPI readout.
    ``ghost`` holds the coefficients of the reversed lines' phase, which are scaled anew for each shot.
    With a ``vendor``, the samples are Fourier sums of the opposite sign, as Siemens' are.
    """

    oversampling: float = 1
    header_oversampling: int = 1
    first_line: int = 0
    step: int = 1
    shots: int = 1
    averages: int = 1
    reference: str = ""
    epi: bool = False
    lobe: tuple | None = (120, 300, 120, 20)
    ghost: tuple = (0.5, -1.3)
    coils: int = 6
    heights: tuple = (0,)
    vendor: str = ""
    motion: float = 2.0  # the most radians that the phase of a shot changes across the image
    beside: float = 0.0  # the brightness of something outside the field of view along the readout

    @property
    def n_samples(self):
        return int(self.oversampling * SIZE)

    @property
    def dwell(self):
        return (sum(self.lobe[:3]) - 2 * self.lobe[3]) / self.n_samples if self.epi and self.lobe else 5.0

    def frequencies(self, reverse):
        """In cycles over the field of view, in the order of acquisition."""
        if not (self.epi and self.lobe):
            return ((np.arange(self.n_samples) - self.n_samples // 2) / self.oversampling)[:: -1 if reverse else 1]
        corners, delay = np.cumsum([0, *self.lobe[:3]]), self.lobe[3]
        times = np.linspace(0, corners[-1], 5001)
        area = cumulative_trapezoid(np.interp(times, corners, [0, 1, 1, 0]), times, initial=0)
        at = np.interp(delay + (np.arange(self.n_samples) + 0.5) * self.dwell, times, area) - area[-1] / 2
        return (-1 if reverse else 1) * SIZE * at / np.ptp(np.interp([delay, corners[-1] - delay], times, area))

    def header(self):
        def space(factor):
            return xsd.encodingSpaceType(
                matrixSize=xsd.matrixSizeType(x=factor * SIZE, y=SIZE, z=1),
                fieldOfView_mm=xsd.fieldOfViewMm(x=factor * SIZE * PIXEL, y=SIZE * PIXEL, z=3.0),
            )

        encoding = xsd.encodingType(
            encodedSpace=space(self.header_oversampling),
            reconSpace=space(1),
            encodingLimits=xsd.encodingLimitsType(
                kspace_encoding_step_1=xsd.limitType(minimum=0, maximum=SIZE - 1 - self.first_line, center=SIZE // 2),
                slice=xsd.limitType(minimum=0, maximum=len(self.heights) - 1, center=0),
            ),
            trajectory=xsd.trajectoryType("epi" if self.epi and self.lobe else "cartesian"),
        )
        if self.epi and self.lobe:
            names = ("rampUpTime", "flatTopTime", "rampDownTime", "acqDelayTime", "numSamples")
            pairs = zip(names, (*self.lobe, self.n_samples), strict=True)
            encoding.trajectoryDescription = xsd.trajectoryDescriptionType(
                identifier="ConventionalEPI",
                userParameterLong=[xsd.userParameterLongType(name=name, value=value) for name, value in pairs],
                userParameterDouble=[xsd.userParameterDoubleType(name="dwellTime", value=self.dwell)],
            )
        conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=123_000_000)
        system = xsd.acquisitionSystemInformationType(systemVendor=self.vendor) if self.vendor else None
        return xsd.ismrmrdHeader(
            acquisitionSystemInformation=system, experimentalConditions=conditions, encoding=[encoding]
        )

    def readouts(self):
        generator, readouts = np.random.default_rng(0), []
        x, y = np.meshgrid(np.arange(-SIZE, SIZE) / SIZE, np.arange(-SIZE // 2, SIZE // 2) / SIZE, indexing="ij")
        angles = 2 * np.pi * (np.arange(self.coils)[:, None, None] + 0.3) / self.coils
        coils = np.exp((2.5 + 2j) * (x * np.cos(angles) + y * np.sin(angles)) + 1j * angles)
        coils /= np.linalg.norm(coils, axis=0)
        for index, height in enumerate(self.heights):
            position = CENTRE + 3.0 * height * OBLIQUE[2]
            points = position + SIZE * PIXEL * (x[..., None] * OBLIQUE[0] + y[..., None] * OBLIQUE[1])
            images = weighted_images(*anatomy(points * FLIP))
            images += self.beside * (np.hypot(x - 0.62, y) < 0.08)[..., None]
            place = {"slice": index, "position": position}
            if self.reference in ("separate", "gradient echo"):
                other = coils * 30 * (images[..., 0] > 0) * np.exp(2j * x)
                readouts += self._shot(other, dict.fromkeys(_CENTRAL, CALIBRATION), generator, place)
            for volume, average, shot in np.ndindex(len(BVALS), self.averages, self.shots):
                phase = generator.uniform(-1, 1, 3) * (self.motion if volume else self.shots == 1)
                image = coils * images[..., volume] * np.exp(1j * (phase[0] + phase[1] * x + phase[2] * y))
                lines = dict.fromkeys(range(self.first_line, SIZE, self.step)[shot :: self.shots])
                if self.reference == "embedded" or (self.reference == "embedded once" and not volume):
                    lines |= {line: BOTH if line in lines else CALIBRATION for line in _CENTRAL}
                readouts += self._shot(image, lines, generator, place | {"repetition": volume, "average": average})
        return readouts

    def _shot(self, images, lines, generator, place):
        """``images`` is twice as wide as the field of view, and ``lines`` gives each line's flag."""
        x, y = np.arange(-SIZE, SIZE) / SIZE, np.arange(-SIZE // 2, SIZE // 2) / SIZE
        is_reference = "repetition" not in place
        short = is_reference and self.reference == "gradient echo"
        epi = self.epi and not short
        train = [(line, epi and echo % 2 == 1, [lines[line]]) for echo, line in enumerate(sorted(lines))]
        flags = [ismrmrd.ACQ_IS_PHASECORR_DATA, CALIBRATION if is_reference else None]
        train = [(SIZE // 2, reverse, flags) for reverse in (True, False, True) if epi] + train
        ghost = np.exp(1j * generator.uniform(0.7, 1.3) * np.polyval(self.ghost[::-1], 2 * x))
        frequencies = [np.arange(-16, 16) / 2] if short else [self.frequencies(False), self.frequencies(True)]
        turn = (2j if self.vendor else -2j) * np.pi
        along = [np.exp(turn * np.outer(x, each)) for each in frequencies]
        readouts = []
        for line, reverse, flags in train:
            profile = images @ np.exp(turn * (line - SIZE // 2) * y) * (ghost if reverse else 1)
            samples = (profile @ along[reverse] / SIZE).astype(np.complex64)
            readout = ismrmrd.Acquisition.from_array(samples, center_sample=samples.shape[1] // 2)
            readout.sample_time_us, readout.position[:] = self.dwell, place["position"]
            readout.read_dir[:], readout.phase_dir[:], readout.slice_dir[:] = OBLIQUE
            for counter in ("slice", "repetition", "average"):
                setattr(readout.idx, counter, place.get(counter, 0))
            first = _CENTRAL[0] if short else self.first_line
            readout.idx.kspace_encode_step_1, readout.idx.user[5] = line - first, SIZE // 2 - first
            readout.idx.segment = reverse
            for flag in filter(None, [*flags, reverse and ismrmrd.ACQ_IS_REVERSE]):
                readout.set_flag(flag)
            readouts.append(readout)
        return readouts

    def write(self, path, edit=None):
        """Write the file and its gradients, after ``edit(header, readouts)`` has changed them in place."""
        header, readouts = self.header(), self.readouts()
        if edit:
            edit(header, readouts)
        with ismrmrd.File(str(path), "w") as file:
            file["dataset"].header, file["dataset"].acquisitions = header, readouts
        write_gradient_files(path, BVALS, DIRECTIONS @ (OBLIQUE * FLIP).T * [-1, 1, 1])
        return path
