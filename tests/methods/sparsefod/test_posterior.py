"""The default method's FOD: against truth, and against volumes that it was not given."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from dictionary_problems import RESPONSE, degrees_between
from dipy.data import get_fnames

from bids_sparsefod import read_gtab
from bids_sparsefod.evaluation.left_out import score_left_out
from bids_sparsefod.evaluation.metrics import score_peaks
from bids_sparsefod.evaluation.phantom import Label, make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.evaluation.undersampling import split_scan
from bids_sparsefod.methods.reconstruction import reconstruct
from bids_sparsefod.methods.sparsefod.axes import AXES, TO_HARMONICS
from bids_sparsefod.methods.sparsefod.networks.weights import load_weights
from bids_sparsefod.methods.sparsefod.posterior import rounds
from bids_sparsefod.methods.sparsefod.posterior.operations import Operations
from bids_sparsefod.methods.sparsefod.posterior.rounds import posterior_mean
from bids_sparsefod.methods.sparsefod.posterior.surroundings import Survey
from bids_sparsefod.methods.sparsefod.settings import SparseFODSettings
from bids_sparsefod.methods.table import METHODS
from bids_sparsefod.model.harmonics import lobe_taper, sh_basis
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.dipy_gradients import from_gtab
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.signal.odf_peaks import find_odf_peaks
from bids_sparsefod.model.sphere import even_axes
from bids_sparsefod.preparation.calibration.estimation import calibrate
from bids_sparsefod.solvers.kernels.compute import SERIAL
from training.examples import fitted_evidence
from training.phantoms import fanned, true_harmonics


def run(scan, **options):
    return reconstruct(scan, METHODS["sparsefod"], SparseFODSettings(), **options)


@pytest.fixture(scope="module")
def phantom():
    return make_phantom(shape=(20, 20, 5), seed=52, head=0.95)


@pytest.fixture(scope="module")
def split():
    dwi, bval, bvec = get_fnames(name="small_64D")
    image = nib.load(dwi)
    mask, table = np.ones(image.shape[:3], bool), from_gtab(read_gtab(bval, bvec, image.affine))
    return split_scan(MaskedScan(image.get_fdata(dtype="f4")[mask], mask, np.eye(4), table), 15)


def evidence_of(scan):
    return fitted_evidence(scan, calibrate(scan))


def test_an_edge_shows_along_its_normal_and_the_border_of_the_mask_is_none(phantom):
    scan = simulate_scan(phantom, even_scheme(6, 1000))
    evidence, x = evidence_of(scan), np.argwhere(scan.mask)[:, 0]
    evidence.features["attenuation"][:], evidence.features["brightness"][:] = 0, 0.4 * (x >= 10)
    survey = Survey(evidence, Operations())
    found = survey(load_weights().arrays, slice(0, len(scan)))
    edges = found.edges["brightness_edge"] @ survey.to_axes

    beside, inside = np.isin(x, (9, 10)), (evidence.neighbours >= 0).all(axis=1)
    assert np.count_nonzero(beside & inside) > 20
    assert not any(terms[~beside].any() for terms in found.edges.values())
    assert degrees_between(AXES[edges[beside & inside].argmax(axis=1)], scan.affine[:3, 0] / 2).max() < 12
    brighter_next_door = np.sign(found.features["brighter_around"].round(5))
    np.testing.assert_array_equal(brighter_next_door[inside], (1 * (x == 9) - (x == 10))[inside])


def test_the_size_of_the_blocks_that_are_replaced_in_turn_changes_nothing(phantom, monkeypatch):
    evidence, weights = evidence_of(simulate_scan(phantom, even_scheme(15, 2000))), load_weights().arrays
    at_once = posterior_mean(evidence, weights, SERIAL)[0]
    monkeypatch.setattr(rounds, "_LEAST_BLOCK", 1)
    monkeypatch.setattr(rounds, "_CHUNK", 37)
    np.testing.assert_allclose(posterior_mean(evidence, weights, SERIAL)[0], at_once, atol=1e-3)


def test_bundles_that_fan_like_a_brains_get_their_true_fod_and_are_not_split():
    phantom = fanned(make_phantom("crossing", (20, 20, 6), seed=53, crossing_angle=75), 24, np.random.default_rng(0))
    result, white = run(simulate_scan(phantom, even_scheme(15, 2000), snr=30)), phantom.fractions[:, 0] > 0.7
    assert 0.08 < result.calibration.fanning < 0.2
    ours, truth = result.harmonics[white, 1:], (true_harmonics(phantom) * lobe_taper())[white, 1:]
    assert np.mean(np.sum(ours * truth, axis=1) / np.linalg.norm(ours, axis=1) / np.linalg.norm(truth, axis=1)) > 0.93
    assert score_peaks(result.peaks[white], phantom.peaks[white]).summary()["success"] > 80


def test_on_a_real_brain_it_explains_left_out_volumes_better_than_its_seed_does(split):
    result, evidence = run(split.short), evidence_of(split.short)
    seed = evidence.seed @ TO_HARMONICS.T * evidence.to_fraction[:, None]
    ours, sharp = (
        score_left_out(fod, split.short.s0, split.left_out_signal, split.left_out.directions, split.short.positions)
        for fod in (result.harmonics, seed)
    )
    assert ours["shape"] > sharp["shape"] + 1
    assert ours["crossing"] > sharp["crossing"]


def test_a_fan_is_wide_in_its_own_plane_only():
    acquisition, angles = even_scheme(20, 2000), np.radians(np.linspace(-25, 25, 11))
    fan = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    signal = np.tile(RESPONSE.fibre_signal(acquisition, fan).mean(axis=1), (216, 1))
    signal = np.abs(signal + np.random.default_rng(0).normal(0, 0.02, signal.shape)).astype("f4")
    scan = MaskedScan(signal, np.ones((6, 6, 6), bool), np.eye(4), acquisition)
    probes = np.array([[np.cos(0.45), np.sin(0.45), 0], [np.cos(0.45), 0, np.sin(0.45)]])
    in_plane, across = run(scan, response=RESPONSE).harmonics.mean(axis=0) @ sh_basis(probes, 8).T
    assert in_plane > 2 * across


def test_the_fod_is_positive_integrates_to_the_density_and_peaks_at_the_peaks(phantom):
    result = run(simulate_scan(phantom, even_scheme(15, 2000)))
    fibre, white = result.fibres.fractions[:, 0], phantom.fractions[:, 0] > 0.7
    values = result.harmonics @ sh_basis(even_axes(300), 8).T
    np.testing.assert_allclose(4 * np.pi * values.mean(axis=1), result.fit.densities[:, 0], atol=0.01)
    assert np.corrcoef(result.fit.densities[:, 0], phantom.fractions[:, 0] * phantom.s0)[0, 1] > 0.95
    assert np.median(values.min(axis=1)[white] / values.max(axis=1)[white]) > -0.05
    assert np.all(np.linalg.norm(result.peaks, axis=2).sum(axis=1) <= fibre + 1e-5)
    assert np.median(degrees_between(find_odf_peaks(result.harmonics[white])[:, 0], result.peaks[white, 0])) < 2
    assert np.percentile(values[phantom.labels == Label.GREY].max(axis=1), 90) < 0.1  # tckgen's cut-off


def test_in_a_brain_the_fod_is_smaller_in_grey_matter_and_in_water_than_in_white_matter(split):
    result = run(split.short)
    (fibre, grey, free), integral = result.fibres.fractions.T, result.harmonics[:, 0]
    for others in (grey > 0.6, free > 0.85):
        assert np.count_nonzero(others) > 10
        assert np.median(integral[others]) < 0.5 * np.median(integral[fibre > 0.7])
    assert result.fit.estimates["GreyMatterLevel"] == 0


def test_turning_the_head_turns_the_fod(phantom):
    scan = simulate_scan(phantom, even_scheme(15, 2000), snr=40)
    turn = np.eye(4)
    turn[:3, :3] = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    table = Acquisition(scan.acquisition.bvals, scan.acquisition.directions @ turn[:3, :3].T)
    turned = replace(scan, affine=turn @ scan.affine, acquisition=table)
    before = run(scan).harmonics @ sh_basis(even_axes(100), 8).T
    after = run(turned).harmonics @ sh_basis(even_axes(100) @ turn[:3, :3].T, 8).T
    assert np.linalg.norm(after - before) < 0.08 * np.linalg.norm(before)


def test_a_scheme_with_no_shells_gives_the_fibres(phantom):
    table = even_scheme(40)
    table = Acquisition(np.r_[0, np.random.default_rng(0).permutation(np.linspace(500, 3000, 40))], table.directions)
    peaks, single = run(simulate_scan(phantom, table, snr=30)).peaks, np.linalg.norm(phantom.peaks[:, 0], axis=1) > 0.8
    assert np.median(degrees_between(peaks[single, 0], phantom.peaks[single, 0])) < 3
