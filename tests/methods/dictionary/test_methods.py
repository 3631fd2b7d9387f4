import json
from dataclasses import replace

import numpy as np
import pytest
from dictionary_problems import RESPONSE, degrees_between

from bids_sparsefod.errors import UsageError
from bids_sparsefod.evaluation.metrics import score_peaks
from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.methods.dictionary.grid import attenuation
from bids_sparsefod.methods.table import METHODS
from bids_sparsefod.model.fibres.dictionary import build_dictionary
from bids_sparsefod.model.fibres.peaks import find_peaks
from bids_sparsefod.model.fibres.prediction import predict_signal
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.solvers.kernels.compute import Compute

CONVEX = ["nnls", "dbfe", "bp", "sdbf", "l2l0", "l2l0ss"]
NAMES = [*CONVEX, "mp"]
SCHEME = even_scheme(20)


def run(name, scan, *, snr=30, threads=1, n_axes=200, **settings):
    method, dictionary = METHODS[name], build_dictionary(scan.acquisition, RESPONSE, n_axes)
    calibration = Calibration(RESPONSE, 1000 / snr, snr)
    return method.fit(scan, calibration, dictionary, method.settings(**settings), Compute(threads))


def scan_of(signal, scheme=SCHEME):
    return MaskedScan(np.array(signal, np.float32), np.ones((len(signal), 1, 1), bool), np.eye(4), scheme)


@pytest.fixture(scope="module")
def phantom():
    return make_phantom("crossing", (14, 14, 3), dispersion=0, variation=0)


@pytest.fixture(scope="module")
def few_voxels():
    pair = RESPONSE.fibre_signal(SCHEME, np.array([[0.6, 0.8, 0], [0, 0.6, 0.8]])) @ [0.6, 0.4]
    return scan_of(np.abs(1000 * pair + np.random.default_rng(0).normal(0, 30, (5, len(SCHEME)))))


def success(fit, phantom):
    return score_peaks(find_peaks(fit).vectors, phantom.peaks).summary()["success"]


@pytest.mark.parametrize("name", NAMES)
def test_crossings_are_recovered_alike_on_any_number_of_threads(name, phantom):
    scan = simulate_scan(phantom, SCHEME, snr=50)
    fit, threaded = run(name, scan, snr=50), run(name, scan, snr=50, threads=3)
    assert success(fit, phantom) > (60 if name == "mp" else 80)
    assert fit.converged.mean() > 0.99
    assert fit.weights.min() > 0
    for field in ("offsets", "axes", "weights", "isotropic", "converged"):
        np.testing.assert_array_equal(getattr(fit, field), getattr(threaded, field))
    assert json.dumps(fit.estimates, allow_nan=False) == json.dumps(threaded.estimates)


def test_neighbourhoods_help_in_noise(phantom):
    scan = simulate_scan(phantom, SCHEME, snr=12)
    assert success(run("l2l0ss", scan), phantom) > success(run("l2l0", scan), phantom) + 5


@pytest.mark.parametrize("name", NAMES)
def test_two_shells_tell_fibres_from_grey_matter_and_free_water(name):
    fibre, scheme = np.array([[0.6, 0, 0.8]]), even_scheme(20, (1000, 3000))
    signals = np.hstack([RESPONSE.fibre_signal(scheme, fibre), RESPONSE.isotropic_signal(scheme)]).T
    peaks = find_peaks(run(name, scan_of(1000 * signals, scheme)))
    assert peaks.counts.tolist() == [1, 0, 0]
    assert degrees_between(peaks.vectors[0, 0], fibre[0]) < 7
    assert peaks.fractions.argmax(axis=1).tolist() == [0, 1, 2]


@pytest.mark.parametrize("name", NAMES)
def test_voxels_without_signal_or_with_almost_no_b0_do_not_spoil_the_rest(name, few_voxels):
    signal = few_voxels.signal.copy()
    signal[0, 1:], signal[1, 0] = 0, 1e-30
    fit = run(name, scan_of(signal))
    assert np.isfinite(fit.weights).all()
    assert degrees_between(find_peaks(fit).vectors[-1, 0], np.array([0.6, 0.8, 0])) < 20


@pytest.mark.parametrize(("name", "solver"), [*((name, "cvxpy") for name in CONVEX), ("l2l0ss", "douglas-rachford")])
def test_reference_solvers_agree(name, solver, few_voxels):
    settings = {"rounds": 3} if name.startswith("l2l0") else {}
    native, reference = (run(name, few_voxels, n_axes=60, solver=each, **settings) for each in ("native", solver))
    assert reference.converged.all()
    np.testing.assert_allclose(
        predict_signal(native, RESPONSE, SCHEME),
        predict_signal(reference, RESPONSE, SCHEME),
        atol=5e-3 if name == "dbfe" else 1e-3,
    )


def test_the_bound_of_l2l0ss_is_shared_and_that_of_l2l0_is_not(few_voxels):
    signal = few_voxels.signal.copy()
    signal[2:] = 1000 * RESPONSE.isotropic_signal(SCHEME)[:, 1]
    shared, own = (run(name, scan_of(signal), rounds=1, fibres_per_voxel=0.2) for name in ("l2l0ss", "l2l0"))
    assert shared.weights.sum() == pytest.approx(5 * 0.2, rel=1e-4)
    assert own.weights.sum() == pytest.approx(2 * 0.2, rel=1e-4)


def test_sdbf_ends_at_a_scale_of_one_and_spreads_weight(few_voxels):
    fit = run("sdbf", few_voxels, ridge=0.5)
    fitted = predict_signal(fit, RESPONSE, SCHEME)
    np.testing.assert_allclose(np.sum(fitted * attenuation(few_voxels), axis=1), np.sum(fitted**2, axis=1), rtol=1e-5)
    assert fit.estimates["MedianScaleFactor"] > 1
    assert len(fit.weights) > len(run("nnls", few_voxels).weights)


@pytest.mark.parametrize(("name", "settings"), [("dbfe", {"max_sweeps": 2}), ("mp", {"max_steps": 1})])
def test_unfinished_voxels_are_reported(name, settings, few_voxels):
    assert not run(name, few_voxels, **settings).converged.any()


@pytest.mark.parametrize("name", CONVEX)
def test_a_reference_solver_refuses_a_whole_brain(name, few_voxels):
    with pytest.raises(UsageError, match=r"at most 5,000 voxels.*6,000.*--mask"):
        run(name, replace(few_voxels, signal=np.tile(few_voxels.signal, (1200, 1))), solver="cvxpy")


@pytest.mark.parametrize(
    ("name", "field", "value"),
    [
        ("l2l0ss", "fibres_per_voxel", 0),
        ("l2l0ss", "neighbourhood_angle", 90),
        ("l2l0ss", "rounds", 2.5),
        ("l2l0", "fibres_per_voxel", float("nan")),
        ("l2l0", "solver", "douglas-rachford"),
        ("nnls", "solver", "simplex"),
        ("dbfe", "max_sweeps", 0),
        ("dbfe", "sweep_tolerance", "small"),
        ("bp", "residual_price", float("inf")),
        ("mp", "max_steps", -1),
        ("sdbf", "ridge", -0.1),
    ],
)
def test_bad_settings_name_their_flag(name, field, value):
    with pytest.raises(UsageError, match=f"--{field.replace('_', '-')} is .* but must be"):
        METHODS[name].settings(**{field: value})
