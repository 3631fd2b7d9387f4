"""Short scans with something to predict: volumes of real brains that were left out, and the truth of phantoms."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage, signal, spatial
from scipy.spatial.transform import Rotation
from steadying import steadied

from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme, most_even_subset
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.io.bids.discovery import loose_scan
from bids_sparsefod.io.dwi.loading import check_scan
from bids_sparsefod.methods.sparsefod.posterior.evidence import (
    BASIS,
    DEGREES,
    TO_HARMONICS,
    Evidence,
    gather_evidence,
    signal_atoms,
)
from bids_sparsefod.methods.sparsefod.stages import THOROUGH, fit_sparse
from bids_sparsefod.model.calibration.estimation import calibrate
from bids_sparsefod.model.calibration.response import Calibration, Response
from bids_sparsefod.model.fibres.dictionary import build_dictionary
from bids_sparsefod.model.harmonics import FOD_DEGREE, sh_basis
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.model.scan.neighbours import neighbourhood
from bids_sparsefod.solvers.kernels.compute import SERIAL
from bids_sparsefod.solvers.sparse.nonnegative import solve_nonnegative

DIRECTIONS = (6, 6, 8, 10, 12, 12, 15, 15, 15, 15, 17, 20, 24, 30, 40)
BLOCK = (20, 20, 9)  # voxels that are fitted, of a whole brain
MOST_DENOISED = 40_000  # voxels; more take too long
MOTION, EDDY_SHIFT = 0.15, 0.5  # voxels, at most; the volumes of `sherbrooke` lie about 0.3 apart
TENSOR_WEIGHT = 8.0  # of degree 2, against all higher ones
SHARPNESS_WEIGHT = 0.3  # of a deconvolution of the left-out volumes, which alone says anything of degree 8


@dataclass(frozen=True)
class Example:
    """A fitted short scan. Its FODs ``f`` should make ``weights * |f @ design.T - targets|^2`` small."""

    source: str
    mask: np.ndarray
    affine: np.ndarray
    evidence: Evidence
    design: np.ndarray  # (m, N_AXES)
    targets: np.ndarray  # (n_voxels, m)
    weights: np.ndarray  # (n_voxels,)
    truth: np.ndarray | tuple[MaskedScan, Calibration]  # a phantom's (n_voxels, k, 3) peaks, or the left-out scan


@dataclass(frozen=True)
class Brain:
    """A long scan, and its calibration."""

    name: str
    scan: MaskedScan
    calibration: Calibration


def read_brains(data: Path) -> dict[str, list[Brain]]:
    """Return each scan at its own resolution and at lower ones, where it has less noise."""
    slices = _read(
        [data / "multishell/sub-slices/dwi/sub-slices_dwi"],
        data / "multishell/derivatives/reference/sub-slices/dwi/sub-slices_desc-brain_mask.nii.gz",
    )
    reference = data / "leftout/derivatives/reference/sub-sherbrooke/dwi"
    sherbrooke = _read(
        [data / "leftout/sub-sherbrooke/dwi/sub-sherbrooke_acq-double_dwi", reference / "sub-sherbrooke_acq-rest_dwi"],
        reference / "sub-sherbrooke_desc-brain_mask.nii.gz",
    )
    sherbrooke[1][..., : int(0.35 * sherbrooke[1].shape[2])] = False  # The cerebrum is enough, and quicker.
    steady = (steadied(*sherbrooke[:2], sherbrooke[3]), *sherbrooke[1:])
    return {
        "slices": [_coarser("slices", *slices, (f, f, 1)) for f in (1, 1, 1.25, 1.5)],
        "sherbrooke": [
            _coarser("sherbrooke", *each, (f, f, f))
            for each, factors in ((sherbrooke, (1, 1.55, 2.1)), (steady, (1, 1.3, 1.55, 1.8, 2.1)))
            for f in factors
        ],
    }


def make_examples(brains: dict[str, list[Brain]], count: int, seed: int) -> Iterator[Example]:
    """Yield examples of both brains and of phantoms, in turn."""
    sources = ("slices", "sherbrooke", "slices", "sherbrooke", "phantom")
    for number in range(count):
        rng, source = np.random.default_rng([seed, number]), sources[number % len(sources)]
        if source == "phantom":
            yield _phantom_example(rng)
        else:
            yield _brain_example(brains[source][rng.integers(len(brains[source]))], rng)


def _read(stems: list[Path], mask_file: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray, Acquisition]:
    tables = [check_scan(loose_scan(f"{s}.nii.gz", f"{s}.bval", f"{s}.bvec"), mask="none").acquisition for s in stems]
    acquisition = Acquisition(np.concatenate([t.bvals for t in tables]), np.vstack([t.directions for t in tables]))
    volumes = np.concatenate([nib.load(f"{stem}.nii.gz").get_fdata(dtype="f4") for stem in stems], axis=3)
    mask = nib.load(mask_file)
    return volumes, mask.get_fdata() > 0, mask.affine, acquisition


def _coarser(
    name: str, volumes: np.ndarray, mask: np.ndarray, affine: np.ndarray, table: Acquisition, factors: tuple
) -> Brain:
    """Crop k-space, as a scanner would, which keeps the noise white."""
    shape = np.round(np.divide(mask.shape, factors)).astype(int)
    for axis in np.flatnonzero(shape != mask.shape):
        volumes = signal.resample(volumes, shape[axis], axis=axis)
    ratios = np.divide(mask.shape, shape)
    mask = ndimage.affine_transform(mask.astype(float), ratios, output_shape=tuple(shape), order=1) > 0.5
    mask &= (volumes[..., ~table.weighted] > 0).all(axis=3)
    scan = MaskedScan(np.abs(volumes[mask]).astype("f4", order="C"), mask, affine @ np.diag([*ratios, 1]), table)
    return Brain(name, scan, calibrate(scan))


def _brain_example(brain: Brain, rng: np.random.Generator) -> Example:
    whole, turn = brain.scan, np.eye(4)
    turn[:3, :3] = Rotation.random(random_state=rng).as_matrix()
    table = Acquisition(whole.acquisition.bvals, whole.acquisition.directions @ turn[:3, :3].T)
    whole = replace(whole, affine=turn @ whole.affine, acquisition=table)
    given = _choose_volumes(table, rng)
    short = whole.select(given)
    if rng.random() < 0.4:
        short = _unsteady(short, rng)
    if rng.random() < 0.3:
        real, imaginary = brain.calibration.sigma * rng.uniform(0.5, 2.5) * rng.normal(size=(2, *short.signal.shape))
        short = replace(short, signal=np.hypot(short.signal + real, imaginary).astype("f4"))
    if rng.random() < 0.15 and len(short) < MOST_DENOISED:
        short = _denoised(short)
    calibration = _miscalibrated(calibrate(short), rng)

    rows = _choose_block(brain, rng)
    short = replace(short, signal=short.signal[rows], mask=unmask(rows, short.mask))
    evidence = fitted_evidence(short, replace(calibration, profile=calibration.profile[rows]))

    # Only the highest shell is predicted. A short scan without that shell knows nothing of its response.
    left_out = np.setdiff1d(table.shells[-1], given)
    response = (calibration if len(left_out) < len(table.shells[-1]) else brain.calibration).response
    scale = evidence.to_fraction * short.s0
    measured = whole.signal[rows]
    noise = brain.calibration.sigma * np.median(brain.calibration.profile[rows]) / np.percentile(scale, 75)
    design, targets = _signal_targets(measured[:, left_out] / scale[:, None], table.select(left_out), response, noise)
    volumes = np.r_[np.flatnonzero(~table.weighted), left_out]
    sharp = _deconvolve(measured[:, volumes], table.select(volumes), response) / scale[:, None]
    fine = np.exp(-0.02 * DEGREES * (DEGREES + 1)) * SHARPNESS_WEIGHT
    design = np.vstack([design, (fine[:, None] * TO_HARMONICS)[DEGREES > 4]])
    targets = np.hstack([targets, (fine * sharp)[:, DEGREES > 4]])
    weights = np.minimum(scale / np.percentile(scale, 75), 1.3) ** 2
    rest = replace(short, signal=measured, acquisition=table).select(volumes)
    truth = rest, replace(brain.calibration, profile=brain.calibration.profile[rows])
    return Example(brain.name, short.mask, short.affine, evidence, design, targets.astype("f4"), weights, truth)


def _unsteady(scan: MaskedScan, rng: np.random.Generator) -> MaskedScan:
    """Shift and scale each volume a little, as motion, eddy currents and drift do in a scan that is not corrected."""
    neighbours, steps = neighbourhood(scan)
    encoding = scan.affine[:3, rng.integers(2)] / np.linalg.norm(scan.affine[:3, :2], axis=0).mean()
    shifts = rng.uniform(0, MOTION) * rng.normal(size=(3, len(scan.acquisition)))
    shifts += rng.uniform(0, EDDY_SHIFT) * np.outer(encoding, rng.normal(size=len(scan.acquisition)))
    signal = scan.signal * (1 + rng.uniform(0, 0.015) * rng.normal(size=len(scan.acquisition)))
    for j in np.flatnonzero(np.linalg.norm(steps, axis=1) < 1.2):
        change = (scan.signal[neighbours[:, j]] - scan.signal) * (neighbours[:, j, None] >= 0)
        signal += 0.5 * change * (steps[j] @ shifts)
    return replace(scan, signal=np.abs(signal).astype("f4"))


def _denoised(scan: MaskedScan) -> MaskedScan:
    """Keep the principal components of each voxel's surroundings that stand above the noise, as MP-PCA does."""
    positions, size = np.argwhere(scan.mask), 49 if len(scan.acquisition) > 25 else 27
    patches = scan.signal[spatial.KDTree(positions).query(positions, size)[1]]
    short, long = sorted(patches.shape[1:])
    energy, components = np.linalg.eigh(patches.swapaxes(1, 2) @ patches.astype(float))
    energy, components, counts = energy[:, -short:] / long, components[..., -short:], np.arange(1, short + 1)
    could_be_noise = (energy - energy[:, :1]) / (4 * np.sqrt(counts / long)) < energy.cumsum(axis=1) / counts
    kept = counts > (counts * could_be_noise).max(axis=1, keepdims=True)
    signal = np.einsum("vij,vj->vi", components, kept * np.einsum("vi,vij->vj", scan.signal, components))
    return replace(scan, signal=np.maximum(signal, 1e-3).astype("f4"))


def _choose_volumes(table: Acquisition, rng: np.random.Generator) -> np.ndarray:
    """Return one or two b=0 volumes, and an even or an uneven part of one shell or of two."""
    chosen = [rng.permutation(np.flatnonzero(~table.weighted))[: rng.integers(1, 3)]]
    shells = table.shells
    if len(shells) > 1:
        shells = [shells[-1:], shells[:1], shells][rng.choice(3, p=[0.6, 0.25, 0.15])]
    for shell in shells:
        count = min(rng.choice(DIRECTIONS), len(shell))
        spare = 0 if count > 8 and rng.random() < 0.2 else rng.integers(count // 2, 40)
        offered = rng.permutation(shell)[: count + spare]
        chosen.append(offered[most_even_subset(table.directions[offered], count)])
    return np.sort(np.concatenate(chosen))


def _choose_block(brain: Brain, rng: np.random.Generator) -> np.ndarray:
    """Return which voxels lie in one slice, or else in a block of the brain that is mostly white matter."""
    positions = np.argwhere(brain.scan.mask)
    if brain.name == "slices":
        return positions[:, 2] == rng.choice(positions[:, 2])
    size = np.array(brain.scan.mask.shape)
    centre = size * (0.5 + rng.uniform(-1, 1, 3) * [0.22, 0.25, 0.15] + [0, 0, 0.08])
    corner = np.round(centre - np.divide(BLOCK, 2))
    return ((positions >= corner) & (positions < corner + BLOCK)).all(axis=1)


def _miscalibrated(calibration: Calibration, rng: np.random.Generator) -> Calibration:
    """Other scans' estimates will be off in other ways."""
    response = calibration.response
    if rng.random() < 0.1:  # as if the user had given a tensor
        response = replace(response, white_matter=None)
    return replace(calibration, response=response, sigma=calibration.sigma * np.exp(0.15 * rng.normal()))


def fitted_evidence(scan: MaskedScan, calibration: Calibration) -> Evidence:
    """Constants that are fitted after the thorough first stage serve the quick one as well."""
    dictionary = build_dictionary(scan.acquisition, calibration.response)
    return gather_evidence(scan, calibration, fit_sparse(scan, calibration, dictionary, SERIAL, THOROUGH), SERIAL)


def _signal_targets(
    measured: np.ndarray, table: Acquisition, response: Response, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Split a shell into its part of degree 2 and the rest, each scaled to the size of an FOD's coefficients.

    A part counts less if it is mostly ``noise``, or its slopes would drown the other's.
    """
    atoms = signal_atoms(response.bundle, table)
    frame = np.linalg.qr(sh_basis(table.directions, 2), mode="complete")[0]
    rest = frame[:, 6:] @ np.linalg.svd(frame[:, 6:].T @ atoms, full_matrices=False)[0][:, :24]
    parts = [np.sqrt(TENSOR_WEIGHT) * frame[:, 1:6], rest]
    sizes = [np.linalg.norm(frame[:, 1:6].T @ atoms @ BASIS) / np.sqrt(5), np.linalg.norm(rest.T @ atoms @ BASIS) / 3]
    sizes = [size * (1 + (noise / size) ** 2) ** 0.3 for size in sizes]
    projection = np.hstack([part / size for part, size in zip(parts, sizes, strict=True)])
    return projection.T @ atoms, measured @ projection


def _deconvolve(measured: np.ndarray, table: Acquisition, response: Response) -> np.ndarray:
    """Return the harmonics of a non-negative fit, whose mean over the sphere is the fibres' b=0 signal."""
    dictionary = build_dictionary(table, response)
    atoms = dictionary.atoms.copy()
    atoms[:, :-2] = response.bundle.attenuation(table.bvals[:, None], table.directions @ dictionary.axes.T)
    weights = solve_nonnegative(atoms, measured.astype(float)).dense()[:, :-2]
    return 4 * np.pi * weights @ sh_basis(dictionary.axes, FOD_DEGREE)


def _phantom_example(rng: np.random.Generator) -> Example:
    affine = np.diag([2.0, 2.0, rng.choice([2.0, 2.0, 2.0, 3.0, 5.0]), 1.0])
    affine[:3, :3] = Rotation.random(random_state=rng).as_matrix() @ affine[:3, :3]
    phantom = make_phantom(
        rng.choice(["mixed", "mixed", "mixed", "crossing", "thin", "kissing"]),
        (*[rng.choice([18, 24])] * 2, 7),
        seed=rng.integers(1000, 2**31),  # The benchmarks' phantoms have lower seeds.
        affine=affine,
        crossing_angle=rng.uniform(28, 90),
        axial=rng.uniform(1.3e-3, 1.9e-3),
        radial=rng.uniform(0.15e-3, 0.45e-3),
        dispersion=rng.uniform(0, 14),
    )
    bvals = [[1000], [1500], [2000], [3000], [4000], [1000, 2500]][rng.integers(6)]
    table = even_scheme(rng.choice([*DIRECTIONS, 60]), bvals, n_b0=rng.integers(1, 3), seed=rng.integers(2**31))
    scan = simulate_scan(phantom, table, snr=np.exp(rng.uniform(np.log(10), np.log(80))), seed=rng.integers(2**31))
    calibration = _miscalibrated(calibrate(scan), rng)
    evidence = fitted_evidence(scan, calibration)

    truth = np.zeros((len(scan), len(DEGREES)))
    for bundle in phantom.bundles:
        truth[bundle.rows] += 4 * np.pi * bundle.fractions[:, None] * sh_basis(bundle.axes, FOD_DEGREE)
    scale = evidence.to_fraction * scan.s0
    taper = np.exp(-0.02 * np.maximum(DEGREES * (DEGREES + 1) - 6, 0)) * np.where(DEGREES > 4, 0.6, 1)
    weights = 0.3 * np.minimum(scale / np.percentile(scale, 75), 1.3) ** 2
    targets = truth * taper * (phantom.s0 / scale)[:, None]
    design = taper[:, None] * TO_HARMONICS
    return Example("phantom", scan.mask, scan.affine, evidence, design, targets, weights, phantom.peaks)
