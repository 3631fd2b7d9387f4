"""The default method against simulated truth. None of these phantoms' seeds was used to choose its priors."""

from dataclasses import replace

import numpy as np
import pytest
from dictionary_problems import RESPONSE, degrees_between, random_axes
from hypothesis import given
from hypothesis import strategies as st
from nibabel.orientations import apply_orientation, inv_ornt_aff

from bids_sparsefod.evaluation.metrics import score_peaks, score_phantom
from bids_sparsefod.evaluation.phantom import Label, make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.methods.reconstruction import reconstruct
from bids_sparsefod.methods.sparsefod.settings import SparseFODSettings
from bids_sparsefod.methods.table import METHODS
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.solvers.kernels.compute import Compute


def run(scan, **options):
    return reconstruct(scan, METHODS["sparsefod"], SparseFODSettings(), **options)


def case(geometry="mixed", directions=15, b=2000, snr=20, shape=(24, 24, 6), seed=50, **tissue):
    phantom = make_phantom(geometry, shape, seed=seed, **tissue)
    return phantom, simulate_scan(phantom, even_scheme(directions, b, seed=seed), snr=snr, seed=seed)


def uniform_scan(signal, acquisition, shape=(3, 3, 3)):
    mask = np.ones(shape, bool)
    return MaskedScan(np.tile(signal, (mask.size, 1)).astype(np.float32), mask, np.eye(4), acquisition)


@pytest.mark.parametrize(
    ("directions", "b", "success", "nearest"),
    [(15, 1000, 87, 5), (15, 3000, 87, 5.5), (6, 1500, 75, 10), (60, 3000, 90, 3.5), ((20, 30), (1000, 2500), 90, 3.5)],
)
def test_fibres_are_found_and_none_is_invented(directions, b, success, nearest):
    phantom, scan = case(directions=directions, b=b)
    scores = score_phantom(run(scan).peaks, phantom)
    assert scores["success"] >= success
    assert scores["nearest"] <= nearest
    assert scores["false_fibres"] < (4 if directions == 6 else 2)


@pytest.mark.parametrize("b", [1000, 3000])
def test_a_bundle_one_voxel_thin_survives_unless_it_runs_close_to_another(b):
    kept = []
    for phantom, scan in (case("thin", b=b, seed=seed) for seed in range(50, 54)):
        with np.errstate(invalid="ignore"):
            found, true = (degrees_between(peaks, phantom.thin[:, None]) for peaks in (run(scan).peaks, phantom.peaks))
        apart = (phantom.labels == Label.THIN) & ((true < 45).sum(axis=1) == 1)
        kept.extend((found[apart] < 20).any(axis=1))
    assert len(kept) > 200
    assert np.mean(kept) >= 0.9


def test_it_beats_the_published_method():
    phantom, scan = case()
    published = reconstruct(scan, METHODS["l2l0ss"], METHODS["l2l0ss"].settings())
    ours, theirs = (score_phantom(result.peaks, phantom) for result in (run(scan), published))
    assert ours["success"] > theirs["success"]
    assert ours["nearest"] < 0.8 * theirs["nearest"]


@pytest.mark.parametrize(("b", "snr"), [(1000, 20), (3000, 20), (2000, 10), (2000, 40)])
def test_the_cone_holds_the_true_fibre_about_nine_times_in_ten(b, snr):
    phantom, scan = case(b=b, snr=snr)
    found = run(scan).fibres
    voxels, slots = np.nonzero(found.vectors.any(axis=2) & phantom.peaks.any(axis=(1, 2))[:, None])
    with np.errstate(invalid="ignore"):
        errors = np.nanmin(degrees_between(found.vectors[voxels, slots, None], phantom.peaks[voxels]), axis=1)
    assert 0.8 <= np.mean(errors <= found.uncertainty[voxels, slots]) <= 0.95


@given(st.integers(0, 10**6), st.floats(50, 90), st.floats(0.35, 0.65))
def test_a_noise_free_crossing_is_recovered_off_the_grid(seed, degrees, share):
    first, other = random_axes(2, seed)
    across = np.cross(first, other) / np.linalg.norm(np.cross(first, other))
    axes = np.array([first, np.cos(np.radians(degrees)) * first + np.sin(np.radians(degrees)) * across])
    acquisition, fractions = even_scheme(30), np.array([share, 1 - share])
    signal = RESPONSE.fibre_signal(acquisition, axes) @ fractions
    peaks = run(uniform_scan(signal, acquisition), response=RESPONSE).peaks[13]
    scores = score_peaks(peaks[None], (axes * fractions[:, None])[None]).summary()
    assert scores["exact"] == 100
    assert scores["nearest"] < 2.5
    assert scores["fraction_error"] < 0.08


@pytest.mark.parametrize("response", [None, RESPONSE])
def test_a_region_of_nothing_but_crossings_is_not_taken_for_one_wide_fibre(response):
    acquisition, axes = even_scheme(15), np.array([[1, 0, 0], [0.5, np.sqrt(0.75), 0]])
    scan = uniform_scan(RESPONSE.fibre_signal(acquisition, axes).mean(axis=1), acquisition, (10, 10, 4))
    noise = np.random.default_rng(0).normal(0, 0.03, scan.signal.shape).astype(np.float32)
    result = run(replace(scan, signal=np.abs(scan.signal + noise)), response=response)
    assert score_peaks(result.peaks, np.tile(axes, (len(scan), 1, 1))).summary()["exact"] > 90
    assert bool(result.warnings) == (response is None)


def test_fractions_and_prediction_follow_the_truth():
    phantom, scan = case(directions=(20, 30), b=(1000, 2500))
    result, unseen = run(scan), even_scheme(40, 2000, seed=7)
    truth = simulate_scan(phantom, unseen, snr=None)
    assert np.abs(result.fibres.fractions - phantom.fractions).mean() < 0.06
    assert np.sqrt(np.mean((result.predict(unseen) - truth.signal / truth.s0[:, None])[:, 1:] ** 2)) < 0.02


@pytest.mark.parametrize(("directions", "b"), [(15, 1000), (15, 3000), ((15, 15), (1000, 3000))])
def test_isotropic_tissue_brighter_than_white_matter_gets_no_fibre(directions, b):
    phantom = make_phantom(shape=(24, 24, 6), seed=51)
    phantom = replace(phantom, response=replace(phantom.response, grey=0.35e-3))
    found = run(simulate_scan(phantom, even_scheme(directions, b), snr=20), response=RESPONSE).fibres
    assert np.mean(found.counts[phantom.labels == Label.GREY] > 0) < 0.02


def test_threads_change_nothing():
    _, scan = case()
    np.testing.assert_array_equal(run(scan).peaks, run(scan, compute=Compute(threads=3)).peaks)


def test_the_order_of_the_axes_changes_nothing():
    _, scan = case(shape=(20, 16, 6), head=0.95)
    orientation = np.array([[2, -1], [0, 1], [1, -1]])
    signal, mask = (apply_orientation(volume, orientation) for volume in (unmask(scan.signal, scan.mask), scan.mask))
    turned = MaskedScan(signal[mask], mask, scan.affine @ inv_ornt_aff(orientation, scan.mask.shape), scan.acquisition)
    expected = apply_orientation(unmask(run(scan).peaks, scan.mask), orientation)[mask]
    np.testing.assert_allclose(run(turned).peaks, expected, atol=1e-4)


@pytest.mark.parametrize("unit", [2.0**-30, 2.0**30])
def test_the_intensity_unit_changes_nothing(unit):
    _, scan = case(shape=(16, 16, 4))
    np.testing.assert_allclose(
        run(replace(scan, signal=scan.signal * np.float32(unit))).peaks, run(scan).peaks, atol=1e-4
    )


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 5]), st.sampled_from([0.0, 0.5, 8.0]))
def test_any_finite_signal_gives_a_valid_result(seed, side, wildness):
    rng, acquisition = np.random.default_rng(seed), even_scheme(8)
    scan = uniform_scan(np.ones(9), acquisition, (side, side, 2))
    signal = np.exp(np.clip(rng.normal(0, wildness, scan.signal.shape), -3, 3)) * (rng.random(scan.signal.shape) > 0.2)
    signal[:, 0] = np.exp(rng.normal(0, wildness / 4, len(signal)))
    result = run(replace(scan, signal=signal.astype(np.float32)))
    assert all(np.isfinite(values).all() for values in (result.peaks, result.fibres.uncertainty, result.harmonics))
    assert np.isfinite(result.predict(acquisition)).all()
    assert np.all(result.fibres.fractions >= 0)
    assert isinstance(result.calibration.response, Response)
