"""From real images to the k-space samples of one slice: phase, coils, Fourier transform and sampling."""

import numpy as np
from scipy import fft

from bids_sparsefod.model.kspace.samples import KSpaceSlice

IN_PLANE = (-2, -1)  # readout, phase encoding


def to_kspace(images: np.ndarray, axes: tuple[int, ...] = IN_PLANE) -> np.ndarray:
    """The unitary Fourier transform, with both the image's centre and k = 0 at index ``n // 2``."""
    return fft.fftshift(fft.fftn(fft.ifftshift(images, axes), axes=axes, norm="ortho"), axes)


def to_image(samples: np.ndarray, axes: tuple[int, ...] = IN_PLANE) -> np.ndarray:
    """The inverse of :func:`to_kspace`."""
    return fft.fftshift(fft.ifftn(fft.ifftshift(samples, axes), axes=axes, norm="ortho"), axes)


def central(size: int, within: int) -> slice:
    """The ``size`` indices out of ``within`` that keep the centre at the centre."""
    first = within // 2 - size // 2
    return slice(first, first + size)


class Encoding:
    """The operator ``E = P F C`` of some images of one slice, and their data ``d``.

    Samples are held in the FFT's own order, and a complete readout is transformed once and for all, so that applying
    the operator costs one unshifted one-dimensional FFT. Norms are those of k-space.

    ``modulation``, shaped like the samples, is each coil's sensitivity times each image's phase. A line that was
    acquired several times has that weight.
    """

    def __init__(self, kspace: KSpaceSlice, modulation: np.ndarray) -> None:
        self._modulation, self._demodulation = modulation, modulation.conj()
        self._axes: tuple[int, ...] = (-1,)
        weights = np.sqrt(kspace.lines, dtype=kspace.samples.real.dtype)[:, None, None, :]
        if not kspace.readout.all():
            self._axes, weights = IN_PLANE, weights * kspace.readout[:, None]
        self._weights = fft.ifftshift(weights, self._axes)
        self.data = fft.fftn(to_image(kspace.samples), axes=self._axes, norm="ortho") * self._weights

    def forward(self, images: np.ndarray) -> np.ndarray:
        """Encode (n_images, n_read, n_lines) real images, or one that stands for all, as an array like ``data``."""
        samples = fft.fftn(self._modulation * images[:, None], axes=self._axes, norm="ortho", overwrite_x=True)
        samples *= self._weights
        return samples

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        """Return the (n_images, n_read, n_lines) real images ``Re(E^H samples)``."""
        coil_images = fft.ifftn(samples * self._weights, axes=self._axes, norm="ortho", overwrite_x=True)
        coil_images *= self._demodulation
        return coil_images.real.sum(axis=1)

    def misfit(self, images: np.ndarray) -> tuple[float, np.ndarray]:
        """Return ``||E images - d||^2`` and its gradient."""
        residual = self.forward(images)
        residual -= self.data
        parts = residual.view(residual.real.dtype)
        return float(np.vecdot(parts, parts).sum(dtype=np.float64)), 2 * self.adjoint(residual)


class Tethered:
    """A misfit of which a ``share`` is measured against ``images`` that were reconstructed already."""

    def __init__(self, encoding: Encoding, images: np.ndarray, share: float) -> None:
        self._encoding, self._images, self._share = encoding, images, share

    def misfit(self, images: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and its gradient."""
        value, gradient = self._encoding.misfit(images)
        difference, rest = images - self._images, 1 - self._share
        distance = float(np.vecdot(difference, difference).sum(dtype=np.float64))
        return rest * value + self._share * distance, rest * gradient + 2 * self._share * difference
