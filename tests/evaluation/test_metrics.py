import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial.transform import Rotation
from scipy.stats import entropy

from bids_sparsefod.errors import BadDataError, UsageError
from bids_sparsefod.evaluation.metrics import score_peaks, score_phantom, signal_nmse
from bids_sparsefod.evaluation.phantom import Label, make_phantom
from bids_sparsefod.solvers.kernels.compute import Compute

seeds = st.integers(0, 2**32)
EMD = ("emd", "emd_orientation", "emd_total", "emd_sparsity")


def in_plane(*fibres):
    """Return one voxel's peaks from (degrees, fraction) pairs."""
    vectors = [size * np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle)), 0]) for angle, size in fibres]
    return np.reshape(vectors, (1, -1, 3)) if fibres else np.zeros((1, 1, 3))


def random_peaks(rng, slots, n_voxels=8):
    """Return voxels with at least one peak each, and gaps anywhere."""
    present = rng.random((n_voxels, slots)) < 0.6
    present[np.arange(n_voxels), rng.integers(slots, size=n_voxels)] = True
    return 0.3 * rng.normal(size=(n_voxels, slots, 3)) * present[..., None]


def papers_terms(found, true):
    """Equations 10 to 16, with SciPy's HiGHS for the transport."""
    found, true = found[found.any(axis=1)], true[true.any(axis=1)]
    alpha, beta = np.linalg.norm(found, axis=1), np.linalg.norm(true, axis=1)
    d = np.arccos(np.abs(true @ found.T) / np.outer(beta, alpha))
    sums = np.vstack([np.kron(np.eye(len(beta)), np.ones(len(alpha))), np.kron(np.ones(len(beta)), np.eye(len(alpha)))])
    least, most = sorted([alpha.sum(), beta.sum()])
    work = linprog(d.ravel(), sums, np.r_[beta, alpha], np.ones((1, d.size)), [least]).fun
    return work / least, d.max() * (most - least), most * abs(entropy(alpha) - entropy(beta))


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        ([(5, 0.6), (-80, 0.4)], (1, 1, 7.5, 7.5, 0, 0, 0)),
        ([(5, 0.3), (-9, 0.3), (90, 0.4)], (1, 0, 2.5, 2.5, 0, 0, 0.3)),  # split: a success, but not exact
        ([(4, 1.0)], (0, 0, 4, 45, 0, 1, 0.4)),  # missed: free in matched, not in nearest
        ([(0, 0.5), (90, 0.3), (45, 0.2)], (0, 0, 0, 0, 1, 0, 0.2)),
        ([(20.1, 0.6), (90, 0.4)], (0, 0, 10.05, 10.05, 1, 1, 0)),
        ([], (0, 0, np.nan, 90, 0, 2, 1)),
    ],
)
def test_known_voxels(found, expected):
    maps = score_peaks(in_plane(*found), in_plane((0, 0.6), (90, 0.4))).maps
    names = "success", "exact", "matched", "nearest", "false_positives", "false_negatives", "fraction_error"
    np.testing.assert_allclose([maps[name][0] for name in names], expected, atol=1e-9)


def test_pairs_are_matched_closest_first_and_not_optimally():
    maps = score_peaks(in_plane((10, 1), (35, 1)), in_plane((0, 1), (15, 1))).maps
    assert maps["matched"][0] == pytest.approx((5 + 35) / 2)


@given(seeds)
def test_emd_terms_are_the_papers(seed):
    rng = np.random.default_rng(seed)
    found, true = random_peaks(rng, 6, 3), random_peaks(rng, 4, 3)
    maps = score_peaks(found, true).maps
    expected = np.array([papers_terms(*voxel) for voxel in zip(found, true, strict=True)]).T
    np.testing.assert_allclose([maps[name] for name in EMD], [expected.sum(axis=0), *expected], atol=1e-8)


@given(seeds)
def test_equal_inputs_are_perfect(seed):
    peaks = random_peaks(np.random.default_rng(seed), 5)
    for name, values in score_peaks(peaks, peaks).maps.items():
        np.testing.assert_allclose(values, name in ("success", "exact"), atol=1e-12, err_msg=name)


@given(seeds)
def test_emd_is_symmetric(seed):
    rng = np.random.default_rng(seed)
    first, second = random_peaks(rng, 5), random_peaks(rng, 3)
    there, back = score_peaks(first, second).maps, score_peaks(second, first).maps
    assert there["emd"].min() > 0
    np.testing.assert_allclose([there[name] for name in EMD], [back[name] for name in EMD], atol=1e-10)


@given(seeds)
def test_rotation_sign_order_and_padding_change_nothing(seed):
    rng = np.random.default_rng(seed)
    rotation = Rotation.from_quat(rng.normal(size=4)).as_matrix()

    def disguise(peaks):
        padded = np.concatenate([peaks, np.full((len(peaks), 2, 3), np.nan)], axis=1)
        return padded[:, rng.permutation(padded.shape[1])] @ rotation * rng.choice([-1, 1], (*padded.shape[:2], 1))

    found, true = random_peaks(rng, 5), random_peaks(rng, 3)
    disguised = score_peaks(disguise(found), disguise(true)).maps
    for name, values in score_peaks(found, true).maps.items():
        np.testing.assert_allclose(disguised[name], values, atol=1e-9, err_msg=name)


def test_emd_charges_a_right_angle_for_a_voxel_with_no_peak():
    maps = score_peaks(in_plane(), in_plane((0, 0.4), (60, 0.4))).maps
    assert [maps[name][0] for name in EMD[1:]] == pytest.approx([0, 0.8 * np.pi / 2, 0.8 * np.log(2)])


def test_normalize_ignores_the_scale_of_amplitudes():
    true = in_plane((0, 0.6), (70, 0.3))
    assert score_peaks(7 * true, true).summary()["emd"] > 1
    assert score_peaks(7 * true, true, normalize=True).summary()["emd"] == 0


def test_relative_drops_weak_peaks_of_the_estimate_only():
    strong, both = in_plane((0, 1)), in_plane((0, 1), (90, 0.3))
    assert score_peaks(both, strong, relative=0.2).summary()["success"] == 0
    assert score_peaks(both, strong, relative=0.4).summary()["success"] == 100
    assert score_peaks(strong, both, relative=0.4).summary()["success"] == 0


def test_summary_leaves_out_voxels_with_no_reference():
    true = np.vstack([in_plane((0, 1)), in_plane((0, 1)), in_plane((0, 1)), in_plane()]).reshape(2, 2, 1, 3)
    found = np.vstack([in_plane((3, 1)), in_plane((31, 1)), in_plane(), in_plane((0, 1))]).reshape(2, 2, 1, 3)
    scores = score_peaks(found, true)
    assert np.isnan(scores.maps["emd"]).tolist() == [[False, False], [False, True]]
    expected = {"success": 33.3, "matched": 17, "nearest": 41.33, "false_positives": 0.333, "n_voxels": 3}
    assert expected.items() <= scores.summary().items()
    assert score_peaks(found, 0 * true).summary()["success"] is None


def test_threads_change_nothing():
    rng = np.random.default_rng(0)
    found, true = random_peaks(rng, 3, 20_000), random_peaks(rng, 2, 20_000)
    np.testing.assert_equal(score_peaks(found, true, compute=Compute(3)).maps, score_peaks(found, true).maps)


def test_phantom_scores_see_a_lost_thin_bundle_and_invented_fibres():
    phantom = make_phantom("thin", (20, 20, 4))
    perfect = score_phantom(phantom.peaks, phantom)
    assert (perfect["success"], perfect["thin_kept"], perfect["false_fibres"]) == (100, 100, 0)
    wrong = phantom.peaks * (phantom.labels != Label.THIN)[:, None, None]
    wrong[np.isin(phantom.labels, (Label.GREY, Label.FREE)), 0, 0] = 0.1
    assert {"thin_kept": 0, "false_fibres": 100}.items() <= score_phantom(wrong, phantom).items()


def test_signal_nmse():
    reference = np.array([[300, 400], [0, 0]], np.uint16)
    np.testing.assert_allclose(signal_nmse(np.array([[300, 350], [1, 1]], np.uint16), reference), [0.01, np.nan])
    with pytest.raises(BadDataError, match="same voxels and volumes"):
        signal_nmse(reference[:1], reference)


def test_bad_arguments_are_refused():
    peaks = np.ones((4, 2, 3))
    with pytest.raises(BadDataError, match="same voxels"):
        score_peaks(peaks[:3], peaks)
    with pytest.raises(BadDataError, match="infinitely long"):
        score_peaks(peaks * np.inf, peaks)
    with pytest.raises(UsageError, match="from 0 to 1"):
        score_peaks(peaks, peaks, relative=40)
