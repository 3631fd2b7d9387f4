"""The fibre and signal methods as a model in the style of DIPY's, on arrays."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bids_sparsefod.errors import BadDataError, UsageError
from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.methods.reconstruction import Reconstruction, check_fits_images, reconstruct
from bids_sparsefod.methods.table import DEFAULT_METHOD
from bids_sparsefod.model.fibres.dipy_peaks import dipy_harmonics, peaks_and_metrics
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.harmonics import harmonic_degree, sh_basis
from bids_sparsefod.model.scan.dipy_gradients import from_gtab
from bids_sparsefod.model.scan.gradient_table import check_table
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.preparation.cleaning import clean_scan, odd_volumes
from bids_sparsefod.preparation.damage.screening import screen
from bids_sparsefod.preparation.table.coherence import degrees_between, find_misalignment
from bids_sparsefod.preparation.table.order import find_disorder
from bids_sparsefod.solvers.kernels.compute import Compute


class SparseFODModel:
    """A reconstruction method with its gradients and settings.

    As everywhere in DIPY, the vectors of ``gtab`` must follow the data's voxel axes, and all results are in those
    axes. A BIDS .bvec does not when the image's affine has a positive determinant: ``read_gtab`` allows for that.

    Parameters
    ----------
    gtab : dipy.core.gradients.GradientTable
    method : str
        Any fibre, ridgelet or harmonic method.
    response : Response or (axial, radial), optional
        Diffusivities in mm^2/s. By default they are estimated from the data of each fit.
    keep_outliers : bool
        Only warn of damaged volumes and slices in (x, y, z, n_volumes) data, and fit them as they are.
    num_threads : int
        Never changes a result.
    **settings
        The method's own: ``some_name=`` for the flag ``--some-name``.

    Examples
    --------
    >>> import nibabel as nib
    >>> from dipy.data import get_fnames
    >>> from bids_sparsefod import SparseFODModel, read_gtab
    >>> dwi, bval, bvec = get_fnames(name="small_64D")  # a crop that DIPY ships
    >>> image = nib.load(dwi)
    >>> gtab = read_gtab(bval, bvec, image.affine)
    >>> fit = SparseFODModel(gtab).fit(image.get_fdata(), voxel_size=image.header.get_zooms()[:3])
    >>> fit.peaks.shape
    (10, 10, 10, 5, 3)
    """

    def __init__(
        self,
        gtab: Any,
        method: str = DEFAULT_METHOD,
        *,
        response: Response | Sequence[float] | None = None,
        keep_outliers: bool = False,
        num_threads: int = 1,
        **settings: Any,
    ) -> None:
        self.gtab = gtab
        self._method, self._settings = choose_method(method, settings)
        check_fits_images(self._method)
        given = from_gtab(gtab)
        self._table = check_table(given.bvals, given.directions, b0_threshold=0)
        self._response = _as_response(response)
        self._keep_outliers = keep_outliers
        self._compute = Compute(num_threads)

    def fit(
        self,
        data: np.ndarray,
        mask: np.ndarray | None = None,
        *,
        voxel_size: Sequence[float] = (1.0, 1.0, 1.0),
        noise: float | np.ndarray | None = None,
    ) -> "SparseFODFit":
        """Fit all voxels together, since they share a calibration and some methods consult neighbours.

        Parameters
        ----------
        data : (x, y, z, n_volumes) array
            Or (x, y, n_volumes) for a slice, (n, n_volumes) for unrelated voxels, (n_volumes,) for one. Not changed.
        mask : array of the voxels' shape, optional
            Positive where to fit. Voxels with no b=0 signal, or with NaN, are left out too.
        voxel_size : three floats
            In mm, for voxels that are not cubes.
        noise : float or array of the voxels' shape, optional
            The standard deviation of the noise before any preprocessing, in the data's units. By default, estimated.

        Examples
        --------
        >>> from dipy.data import get_3shell_gtab
        >>> from bids_sparsefod import SparseFODModel, simulate
        >>> gtab = get_3shell_gtab()
        >>> phantom = simulate(gtab, "crossing", (8, 8, 4), snr=25)
        >>> SparseFODModel(gtab, "nnls").fit(phantom.data, phantom.mask, noise=40).sigma
        40.0
        """
        data = np.asanyarray(data)
        inside = self._check_data(data, mask)
        if np.shape(voxel_size) != (3,) or not all(0 < size < np.inf for size in voxel_size):
            raise UsageError(f"The voxel size is {voxel_size}. Give three positive lengths in mm.")
        signal = np.ascontiguousarray(data[inside], np.float32)
        if len(self._table.volumes) < data.shape[-1]:
            signal = np.ascontiguousarray(signal[:, self._table.volumes])
        grid = _as_grid(inside)
        scan, notes = clean_scan(signal, grid, np.diag([*voxel_size, 1.0]), self._table.acquisition)
        if data.ndim == 4:
            screened = screen(scan, self._table.volumes, keep_outliers=self._keep_outliers)
            scan, notes = screened.scan, notes + screened.warnings + _table_warning(screened.scan, screened.is_sound)
        else:
            notes += odd_volumes(scan, self._table.volumes) + _table_warning(scan, True)
        inside[inside.copy()] = scan.mask[grid]
        levels = None if noise is None else _noise_levels(noise, inside)
        result = reconstruct(
            scan, self._method, self._settings, response=self._response, noise=levels, compute=self._compute
        )
        for message in self._table.warnings + notes + result.warnings:
            warnings.warn(message, stacklevel=2)
        return SparseFODFit(self, inside, scan.s0, result)

    def _check_data(self, data: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        """Return the mask as a new bool array."""
        n_volumes = len(self.gtab.bvals)
        if not 1 <= data.ndim <= 4 or data.shape[-1] != n_volumes or data.dtype.kind not in "iuf":
            raise BadDataError(
                f"The data are {data.dtype} of shape {data.shape}, and gtab has {n_volumes} volumes. "
                f"Give real magnitudes shaped (x, y, z, {n_volumes})."
            )
        inside = np.ones(data.shape[:-1], bool) if mask is None else np.array(np.asarray(mask) > 0)
        if inside.shape != data.shape[:-1]:
            raise BadDataError(f"The mask has shape {inside.shape}. Give one of the voxels' shape, {data.shape[:-1]}.")
        if data.ndim == 1 and self._response is None and self._method.family == "fibres":
            raise UsageError(
                "A response cannot be estimated from one voxel, which is what DIPY's peaks_from_model fits at a time. "
                "Fit the whole image and use the fit's peaks or pam, or give the model a response."
            )
        return inside


class SparseFODFit:
    """The result of :meth:`SparseFODModel.fit`. Arrays have the voxels' shape, and zeros outside ``mask``.

    All directions are in the axes of the model's ``gtab``: the voxel axes, not the world's.

    Examples
    --------
    >>> from dipy.data import get_3shell_gtab
    >>> from bids_sparsefod import SparseFODModel, simulate
    >>> gtab = get_3shell_gtab()
    >>> fit = SparseFODModel(gtab, "nnls").fit(simulate(gtab, "crossing", (8, 8, 4)).data)
    >>> fit.peaks.shape, fit.fractions.shape, fit.shm_coeff.shape
    ((8, 8, 4, 5, 3), (8, 8, 4, 3), (8, 8, 4, 45))
    """

    def __init__(self, model: SparseFODModel, mask: np.ndarray, s0: np.ndarray, result: Reconstruction) -> None:
        self.model, self.mask = model, mask
        self._s0, self._result = s0, result

    @cached_property
    def peaks(self) -> np.ndarray:
        """(..., 5, 3) fibres, longest first, each as long as its volume fraction; zeros where absent."""
        return self._on_grid(self._result.peaks)

    @cached_property
    def fractions(self) -> np.ndarray | None:
        """(..., 3) fibre, grey-matter-like and free-water fractions. None for a signal method."""
        fibres = self._result.fibres
        return None if fibres is None else self._on_grid(fibres.fractions)

    @cached_property
    def uncertainty(self) -> np.ndarray | None:
        """(..., 5) half-angle in degrees of each peak's 90% cone. None if the method gives none."""
        fibres = self._result.fibres
        return None if fibres is None or fibres.uncertainty is None else self._on_grid(fibres.uncertainty)

    @cached_property
    def shm_coeff(self) -> np.ndarray:
        """(..., 45) harmonics of the FOD, or of a signal method's ODF, in DIPY's default basis.

        That is ``descoteaux07`` with ``legacy=True``, which DIPY's trackers assume. Our image files are in MRtrix3's.
        The default method's FOD integrates to the apparent fibre density.
        """
        return self._on_grid(dipy_harmonics(self._result.harmonics, np.eye(3)))

    @cached_property
    def pam(self) -> Any:
        """The peaks as DIPY's ``PeaksAndMetrics``, with ``shm_coeff``, for any of its trackers."""
        pam = peaks_and_metrics(self._result.peaks, self.mask)
        pam.shm_coeff = self.shm_coeff
        return pam

    @property
    def response(self) -> Response:
        """The diffusivities that were given or estimated."""
        return self._result.calibration.response

    @property
    def sigma(self) -> float:
        """The standard deviation of the noise that was given or estimated, in the data's units."""
        return self._result.calibration.sigma

    def odf(self, sphere: Any) -> np.ndarray:
        """Return the (..., n_vertices) values of ``shm_coeff`` on a DIPY sphere, with negative ripples set to zero.

        Examples
        --------
        >>> from dipy.data import default_sphere, get_3shell_gtab
        >>> from bids_sparsefod import SparseFODModel, simulate
        >>> gtab = get_3shell_gtab()
        >>> fit = SparseFODModel(gtab, "nnls").fit(simulate(gtab, "crossing", (8, 8, 4)).data)
        >>> fit.odf(default_sphere).shape
        (8, 8, 4, 362)
        """
        harmonics = self._result.harmonics
        basis = sh_basis(sphere.vertices, harmonic_degree(harmonics.shape[1])).astype(np.float32)
        return self._on_grid(np.maximum(harmonics @ basis.T, 0))

    def predict(self, gtab: Any = None, S0: float | np.ndarray | None = None) -> np.ndarray:
        """Return the (..., n_volumes) noise-free signal, by default for the model's ``gtab`` and the data's own b=0.

        Examples
        --------
        >>> from dipy.data import get_3shell_gtab
        >>> from bids_sparsefod import SparseFODModel, simulate
        >>> gtab = get_3shell_gtab()
        >>> fit = SparseFODModel(gtab, "nnls").fit(simulate(gtab, "crossing", (8, 8, 4)).data)
        >>> fit.predict().shape
        (8, 8, 4, 193)
        """
        signal = self._result.predict(from_gtab(self.model.gtab if gtab is None else gtab))
        signal *= (self._s0 if S0 is None else np.broadcast_to(S0, self.mask.shape)[self.mask])[:, None]
        return self._on_grid(signal)

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        """DIPY's compiled peak finder and stopping criteria take nothing but float64."""
        return unmask(values.astype(float), self.mask)


def _table_warning(scan: MaskedScan, is_sound: bool) -> tuple[str, ...]:
    if is_sound and find_disorder(scan):
        return ("gtab's vectors seem to be out of step with the volumes, so the fibres are probably wrong.",)
    found = find_misalignment(scan, np.eye(3))
    if found.rotation is not None:
        angle = degrees_between(found.rotation, np.eye(3))
        return (f"gtab's vectors seem to be rotated by about {angle:.0f} degrees against the anatomy. Check them.",)
    if not (fixes := found.fixes):
        return ()
    return (
        f"The fibres would be more coherent after '{fixes[0]}' of gtab's vectors, so they are probably wrong. "
        "The vectors must follow the data's voxel axes: read a BIDS or FSL .bvec with read_gtab.",
    )


def _as_response(response: Any) -> Response | None:
    if response is None or isinstance(response, Response):
        return response
    if len(response) != 2 or not all(np.isscalar(value) for value in response):
        raise UsageError(
            "The response is not a pair of numbers. Give the axial and radial diffusivity in mm^2/s; "
            "of DIPY's (eigenvalues, S0) these are the first two eigenvalues."
        )
    return Response.of_fibre(*map(float, response))


def _noise_levels(noise: float | np.ndarray, mask: np.ndarray) -> np.ndarray:
    if np.shape(noise) not in ((), mask.shape):
        raise UsageError(f"The noise has shape {np.shape(noise)}. Give a number or the voxels' shape, {mask.shape}.")
    levels = np.broadcast_to(noise, mask.shape)[mask]
    if levels.dtype.kind not in "iuf" or not (np.isfinite(levels) & (levels > 0)).all():
        raise UsageError("The noise is not a positive number in every voxel of the mask. Give a standard deviation.")
    return levels.astype(np.float32)


def _as_grid(mask: np.ndarray) -> np.ndarray:
    """Return a 3-D mask of the same voxels. Those of a plain list are set apart, so that none has a neighbour."""
    if mask.ndim >= 2:
        return np.atleast_3d(mask)
    grid = np.zeros((2 * mask.size - 1, 1, 1), bool)
    grid[::2, 0, 0] = mask
    return grid
