"""Short scans with something to predict: volumes of real brains that were left out, and the truth of phantoms."""

from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
from degrading import denoised, flickering, interpolated, more_weighted, noisier, unsteady
from scipy import ndimage, signal
from scipy.spatial.transform import Rotation
from steadying import steadied
from workers import forked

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
from bids_sparsefod.methods.sparsefod.stages import fit_sparse
from bids_sparsefod.model.fibres.dictionary import build_dictionary
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.harmonics import FOD_DEGREE, sh_basis
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.preparation.calibration.estimation import calibrate
from bids_sparsefod.solvers.kernels.compute import SERIAL
from bids_sparsefod.solvers.sparse.nonnegative import solve_nonnegative

DIRECTIONS = (6, 6, 8, 10, 12, 12, 15, 15, 15, 15, 17, 20, 24, 30, 40)
BLOCK = (20, 20, 9)  # voxels that are fitted, of a whole brain
MOST_CALIBRATED = 30_000  # voxels round the block; more take too long to denoise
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
    """Return each scan at its own resolution and at lower ones, where it has less noise, and at higher b-values."""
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
    # A pair multiplies the size of the voxels, and b. A repeated one is drawn more often.
    return {
        "slices": [
            _brain("slices", _coarser(*slices, (factor, factor, 1)), power)
            for factor, power in ((1, 1), (1, 1), (1, 1), (1.25, 1), (1.5, 1), (1, 1.4), (1.25, 1.25))
        ],
        "sherbrooke": [
            _brain("sherbrooke", _coarser(*each, (factor,) * 3), power)
            for each, variants in (
                (steady, ((1.55, 1), (1, 1), (1.3, 1), (1.8, 1), (2.1, 1), (1.55, 1.4), (1.8, 1.8), (2.1, 2.2))),
                (sherbrooke, ((1, 1), (1.55, 1), (2.1, 1))),
            )
            for factor, power in variants
        ],
    }


def _brain(name: str, scan: MaskedScan, power: float) -> Brain:
    scan = scan if power == 1 else more_weighted(scan, power)
    return Brain(name, scan, calibrate(scan))


def make_examples(brains: dict[str, list[Brain]], count: int, seed: int) -> list[Example]:
    """Return examples of both brains and of phantoms, in turn."""
    sources = ("slices", "sherbrooke", "slices", "sherbrooke", "phantom")

    def make(number: int) -> Example:
        rng, source = np.random.default_rng([seed, number]), sources[number % len(sources)]
        if source == "phantom":
            return _phantom_example(rng)
        return _brain_example(brains[source][rng.integers(len(brains[source]))], rng)

    with forked(make) as run:
        return run((number,) for number in range(count))


def _read(stems: list[Path], mask_file: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray, Acquisition]:
    tables = [check_scan(loose_scan(f"{s}.nii.gz", f"{s}.bval", f"{s}.bvec"), mask="none").acquisition for s in stems]
    acquisition = Acquisition(np.concatenate([t.bvals for t in tables]), np.vstack([t.directions for t in tables]))
    volumes = np.concatenate([nib.load(f"{stem}.nii.gz").get_fdata(dtype="f4") for stem in stems], axis=3)
    mask = nib.load(mask_file)
    return volumes, mask.get_fdata() > 0, mask.affine, acquisition


def _coarser(
    volumes: np.ndarray, mask: np.ndarray, affine: np.ndarray, table: Acquisition, factors: tuple
) -> MaskedScan:
    """Crop k-space, as a scanner would, which keeps the noise white."""
    shape = np.round(np.divide(mask.shape, factors)).astype(int)
    for axis in np.flatnonzero(shape != mask.shape):
        volumes = signal.resample(volumes, shape[axis], axis=axis)
    ratios = np.divide(mask.shape, shape)
    mask = ndimage.affine_transform(mask.astype(float), ratios, output_shape=tuple(shape), order=1) > 0.5
    mask &= (volumes[..., ~table.weighted] > 0).all(axis=3)
    return MaskedScan(np.abs(volumes[mask]).astype("f4", order="C"), mask, affine @ np.diag([*ratios, 1]), table)


def _brain_example(brain: Brain, rng: np.random.Generator) -> Example:
    turn = np.eye(4)
    turn[:3, :3] = Rotation.random(random_state=rng).as_matrix()
    table = Acquisition(brain.scan.acquisition.bvals, brain.scan.acquisition.directions @ turn[:3, :3].T)
    block, surroundings = _choose_block(brain, rng)
    whole = _within(replace(brain.scan, affine=turn @ brain.scan.affine, acquisition=table), surroundings)
    given = _choose_volumes(table, rng)
    short, whole = _degraded(whole.select(given), whole, brain.calibration.sigma, rng)
    calibration = _miscalibrated(calibrate(short), rng)

    rows, profile = block[surroundings], brain.calibration.profile[block]
    short = _within(short, rows)
    evidence = fitted_evidence(short, replace(calibration, profile=calibration.profile[rows]))

    # Only the highest shell is predicted. A short scan without that shell knows nothing of its response.
    left_out = np.setdiff1d(table.shells[-1], given)
    response = (calibration if len(left_out) < len(table.shells[-1]) else brain.calibration).response
    scale = evidence.to_fraction * short.s0
    measured = whole.signal[rows]
    noise = brain.calibration.sigma * np.median(profile) / np.percentile(scale, 75)
    design, targets = _signal_targets(measured[:, left_out] / scale[:, None], table.select(left_out), response, noise)
    volumes = np.r_[np.flatnonzero(~table.weighted), left_out]
    sharp = _deconvolve(measured[:, volumes], table.select(volumes), response) / scale[:, None]
    fine = np.exp(-0.02 * DEGREES * (DEGREES + 1)) * SHARPNESS_WEIGHT
    design = np.vstack([design, (fine[:, None] * TO_HARMONICS)[DEGREES > 4]])
    targets = np.hstack([targets, (fine * sharp)[:, DEGREES > 4]])
    weights = np.minimum(scale / np.percentile(scale, 75), 1.3) ** 2
    rest = replace(short, signal=measured, acquisition=table).select(volumes)
    truth = rest, replace(brain.calibration, profile=profile)
    return Example(brain.name, short.mask, short.affine, evidence, design, targets.astype("f4"), weights, truth)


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


def _choose_block(brain: Brain, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return which voxels lie in one slice, or else in a block of mostly white matter; and which lie round those."""
    positions = np.argwhere(brain.scan.mask)
    if brain.name == "slices":
        return positions[:, 2] == rng.choice(positions[:, 2]), np.ones(len(positions), bool)
    size = np.array(brain.scan.mask.shape)
    centre = np.round(size * (0.5 + rng.uniform(-1, 1, 3) * [0.22, 0.25, 0.15] + [0, 0, 0.08]))
    reach = np.abs((positions - centre + 0.25) / BLOCK).max(axis=1)
    return reach < 0.5, reach <= np.sort(reach)[:MOST_CALIBRATED][-1]


def _within(scan: MaskedScan, rows: np.ndarray) -> MaskedScan:
    return replace(scan, signal=scan.signal[rows], mask=unmask(rows, scan.mask))


def _degraded(
    short: MaskedScan, whole: MaskedScan, sigma: float, rng: np.random.Generator
) -> tuple[MaskedScan, MaskedScan]:
    """Spoil a short scan, then preprocess it. Blur is not to be undone, so the whole scan is interpolated too."""
    if rng.random() < 0.35:
        short = unsteady(short, rng)
    if rng.random() < 0.3:
        short = flickering(short, rng)
    if rng.random() < 0.25:
        short = noisier(short, sigma * rng.uniform(0.5, 2.5), rng)
    if rng.random() < 0.3:
        short = denoised(short)
    if rng.random() < 0.3:
        softness = rng.uniform(0.2, 1.2)
        short, whole = interpolated(short, softness, rng), interpolated(whole, softness, rng)
    return short, whole


def _miscalibrated(calibration: Calibration, rng: np.random.Generator) -> Calibration:
    """Other scans' estimates will be off in other ways."""
    response = calibration.response
    if rng.random() < 0.1:  # as if the user had given a tensor
        response = replace(response, white_matter=None)
    return replace(calibration, response=response, sigma=calibration.sigma * np.exp(0.15 * rng.normal()))


def fitted_evidence(scan: MaskedScan, calibration: Calibration) -> Evidence:
    dictionary = build_dictionary(scan.acquisition, calibration.response)
    return gather_evidence(scan, calibration, fit_sparse(scan, calibration, dictionary, SERIAL), SERIAL)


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
