"""Short scans with something to predict: volumes of real brains that were left out, and the truth of phantoms."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from bids_sparsefod.evaluation.schemes import even_scheme, most_even_subset
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.methods.sparsefod.axes import BASIS, DEGREES, TO_HARMONICS, signal_atoms
from bids_sparsefod.methods.sparsefod.posterior.evidence import Evidence, gather_evidence
from bids_sparsefod.model.fibres.dictionary import build_dictionary
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.harmonics import FOD_DEGREE, lobe_taper, sh_basis
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.preparation.calibration.estimation import calibrate
from bids_sparsefod.preparation.calibration.pooling import TOLERANCE, Pooling
from bids_sparsefod.solvers.kernels.compute import SERIAL
from bids_sparsefod.solvers.sparse.nonnegative import solve_nonnegative
from training.brains import Brain
from training.phantoms import random_phantom
from training.preprocessing import denoised, flickering, interpolated, noisier, unsteady
from training.workers import forked

LEAST_LEFT_OUT = 20  # directions of the highest shell
PHANTOM_EVERY = 4  # examples
DIRECTIONS = (6, 6, 8, 10, 12, 12, 15, 15, 15, 15, 17, 20, 24, 30, 40)
BLOCK_SHAPE, BLOCK_VOXELS = (20, 20, 9), 3600  # what is fitted of a brain
MOST_CALIBRATED = 30_000  # voxels round the block; more take too long to denoise
CROPPED = 0.25  # share of the examples calibrated on the block alone, whose purest bundles are less pure than a head's
TENSOR_WEIGHT = 8.0  # of degree 2, against all higher ones
PHANTOM_WEIGHT = 0.3  # Their truth has no noise, so it would count for more than a brain's volumes.
FULL_PERCENTILE, MOST_BRIGHTNESS = 75, 1.3  # A voxel counts as its squared signal, up to that much of a full one's.
MOST_FINE_COMPONENTS = 24  # of the left-out signal beyond degree 2


@dataclass(frozen=True)
class Example:
    """A fitted short scan. Its FODs ``f`` should make ``importance * |f @ design.T - targets|^2`` small."""

    mask: np.ndarray
    evidence: Evidence
    design: np.ndarray  # (m, N_AXES)
    targets: np.ndarray  # (n_voxels, m)
    importance: np.ndarray  # (n_voxels,)
    truth: np.ndarray | tuple[MaskedScan, Calibration]  # a phantom's (n_voxels, k, 3) peaks, or the left-out scan
    shapes: np.ndarray | None = None  # (n_voxels, 45): that scan's deconvolution as it would be written, of unit norm

    @property
    def is_phantom(self) -> bool:
        return isinstance(self.truth, np.ndarray)


def make_examples(brains: list[list[Brain]], count: int, seed: int) -> list[Example]:
    """Return examples of phantoms, and of each brain in turn in any of its variants."""

    def make(number: int) -> Example:
        rng, (n_phantoms, place) = np.random.default_rng([seed, number]), divmod(number, PHANTOM_EVERY)
        if place == PHANTOM_EVERY - 1:
            return _phantom_example(rng)
        variants = brains[(number - n_phantoms) % len(brains)]
        return _brain_example(variants[rng.integers(len(variants))], rng)

    with forked(make) as run:
        return run((number,) for number in range(count))


def _importance(scale: np.ndarray) -> np.ndarray:
    return np.minimum(scale / np.percentile(scale, FULL_PERCENTILE), MOST_BRIGHTNESS) ** 2


def _brain_example(brain: Brain, rng: np.random.Generator) -> Example:
    turn = np.eye(4)
    turn[:3, :3] = Rotation.random(random_state=rng).as_matrix()
    table = Acquisition(brain.scan.acquisition.bvals, brain.scan.acquisition.directions @ turn[:3, :3].T)
    block, surroundings = _choose_block(brain, rng)
    surroundings = block if rng.random() < CROPPED else surroundings
    whole = replace(brain.scan, affine=turn @ brain.scan.affine, acquisition=table).within(surroundings)
    given = _choose_volumes(table, rng)
    short, whole = _degraded(whole.select(given), whole, brain.calibration.sigma, rng)
    calibration = _miscalibrated(calibrate(short), rng)

    rows, profile = block[surroundings], brain.calibration.profile[block]
    short = short.within(rows)
    evidence = fitted_evidence(short, replace(calibration, profile=calibration.profile[rows]))

    # Only the highest shell is predicted. A short scan without that shell knows nothing of its response.
    left_out = np.setdiff1d(table.shells[-1], given)
    response = (calibration if len(left_out) < len(table.shells[-1]) else brain.calibration).response
    scale = evidence.to_fraction * short.s0
    measured = whole.signal[rows]
    noise = brain.calibration.sigma * np.median(profile) / np.percentile(scale, FULL_PERCENTILE)
    design, targets = _signal_targets(measured[:, left_out] / scale[:, None], table.select(left_out), response, noise)
    volumes = np.r_[np.flatnonzero(~table.weighted), left_out]
    sharp = _deconvolve(measured[:, volumes], table.select(volumes), response) * lobe_taper() * (DEGREES > 0)
    shapes = sharp / np.maximum(np.linalg.norm(sharp, axis=1, keepdims=True), np.finfo("f4").tiny)
    rest = replace(short, signal=measured, acquisition=table).select(volumes)
    truth = rest, replace(brain.calibration, profile=profile)
    return Example(short.mask, evidence, design, targets.astype("f4"), _importance(scale), truth, shapes.astype("f4"))


def _choose_volumes(table: Acquisition, rng: np.random.Generator) -> np.ndarray:
    """Return one or two b=0 volumes, and an even or an uneven part of one shell or of two."""
    chosen = [rng.permutation(np.flatnonzero(~table.weighted))[: rng.integers(1, 3)]]
    shells = table.shells
    if len(shells) > 1:
        shells = [shells[-1:], shells[:1], shells][rng.choice(3, p=[0.6, 0.25, 0.15])]
    for shell in shells:
        count = min(rng.choice(DIRECTIONS), len(shell) - LEAST_LEFT_OUT * (shell is table.shells[-1]))
        spare = 0 if count > 8 and rng.random() < 0.2 else rng.integers(count // 2, 40)
        offered = rng.permutation(shell)[: count + spare]
        chosen.append(offered[most_even_subset(table.directions[offered], count)])
    return np.sort(np.concatenate(chosen))


def _choose_block(brain: Brain, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return which voxels lie in a block round some white matter, and which lie round those."""
    positions = np.argwhere(brain.scan.mask)
    reach = np.abs((positions - positions[rng.choice(brain.white)] + 0.25) / BLOCK_SHAPE).max(axis=1)
    ranked = np.sort(reach)
    return reach <= ranked[:BLOCK_VOXELS][-1], reach <= ranked[:MOST_CALIBRATED][-1]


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
    pooling = Pooling(scan, calibration.noise_levels(len(scan)), None, TOLERANCE, SERIAL)
    return gather_evidence(scan, calibration, pooling, SERIAL)


def _signal_targets(
    measured: np.ndarray, table: Acquisition, response: Response, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Split a shell into its part of degree 2 and the rest, each scaled to the size of an FOD's coefficients.

    A part counts less if it is mostly ``noise``, or its slopes would drown the other's.
    """
    atoms = signal_atoms(response.bundle, table)
    frame = np.linalg.qr(sh_basis(table.directions, 2), mode="complete")[0]
    rest = frame[:, 6:] @ np.linalg.svd(frame[:, 6:].T @ atoms, full_matrices=False)[0][:, :MOST_FINE_COMPONENTS]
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
    phantom, harmonics = random_phantom(rng)
    bvals = [[1000], [1500], [2000], [3000], [4000], [1000, 2500]][rng.integers(6)]
    table = even_scheme(rng.choice([*DIRECTIONS, 60]), bvals, n_b0=rng.integers(1, 3), seed=rng.integers(2**31))
    scan = simulate_scan(phantom, table, snr=np.exp(rng.uniform(np.log(10), np.log(80))), seed=rng.integers(2**31))
    calibration = _miscalibrated(calibrate(scan), rng)
    evidence = fitted_evidence(scan, calibration)

    scale = evidence.to_fraction * scan.s0
    taper = np.minimum(lobe_taper() / lobe_taper()[1], 1)  # Degree 2 counts in full, and higher ones as written.
    targets = 4 * np.pi * harmonics * taper * (phantom.s0 / scale)[:, None]
    design = taper[:, None] * TO_HARMONICS
    return Example(scan.mask, evidence, design, targets, PHANTOM_WEIGHT * _importance(scale), phantom.peaks)
