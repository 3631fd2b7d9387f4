import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.direction import DeterministicMaximumDirectionGetter, peaks_from_model
from dipy.reconst.dti import TensorModel
from dipy.reconst.shm import sh_to_sf
from dipy.tracking.local_tracking import LocalTracking
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from dipy.tracking.tracker import deterministic_tracking, eudx_tracking
from scipy.spatial.transform import Rotation

from bids_sparsefod import SparseFODError, SparseFODModel, read_gtab, score_peaks, signal_nmse, simulate, subsample
from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.io.bids.phantoms import write_phantom_dataset
from bids_sparsefod.methods.table import METHODS

pytestmark = pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
RESPONSE = (1.6e-3, 0.35e-3)


def table(*arguments, **options):
    scheme = even_scheme(*arguments, **options)
    return gradient_table(scheme.bvals, bvecs=scheme.directions)


GTAB = table(30)


@pytest.fixture(scope="module")
def scan():
    return simulate(GTAB, "crossing", (12, 12, 4), snr=40, crossing_angle=80, head=1.0)


@pytest.fixture(scope="module")
def fit(scan):
    return SparseFODModel(GTAB).fit(scan.data, scan.mask)


@pytest.mark.parametrize("method", [name for name, row in METHODS.items() if row.family != "tensor"])
def test_every_method_finds_the_fibres_and_predicts_the_signal(scan, method):
    white = scan.fractions[..., 0] > 0.9
    fit = SparseFODModel(GTAB, method).fit(scan.data, mask=white)
    assert fit.peaks.shape == (12, 12, 4, 5, 3)
    assert not fit.peaks[~white].any()
    assert score_peaks(fit.peaks[white], scan.peaks[white]).summary()["nearest"] < (25 if method == "shl2" else 12)
    assert signal_nmse(fit.predict(), scan.data)[white].mean() < 0.02
    if METHODS[method].family == "fibres":
        np.testing.assert_allclose(fit.fractions.sum(axis=-1), white, atol=1e-5)
    else:
        assert fit.fractions is None


def test_prediction_holds_on_directions_that_were_not_measured(scan, fit):
    other = table(20, seed=5)
    truth = simulate(other, "crossing", (12, 12, 4), snr=None, crossing_angle=80, head=1.0).data
    white = scan.fractions[..., 0] > 0.9
    assert signal_nmse(fit.predict(other)[white, 1:], truth[white, 1:]).mean() < 0.02
    np.testing.assert_allclose(fit.predict(other, S0=2)[white, 0], 2, rtol=0.1)


def test_harmonics_are_in_the_basis_that_dipy_assumes(scan, fit):
    values = sh_to_sf(fit.shm_coeff, default_sphere, sh_order_max=8)
    np.testing.assert_allclose(fit.odf(default_sphere), np.maximum(values, 0), atol=1e-5)
    single = (scan.peaks.any(axis=-1).sum(axis=-1) == 1) & (scan.fractions[..., 0] > 0.9)
    highest = default_sphere.vertices[values[single].argmax(axis=1)]
    assert score_peaks(highest[:, None], scan.peaks[single]).summary()["nearest"] < 6


@pytest.fixture(scope="module", params=[(2, 2, 2), (-2, 2, 3)], ids=["positive", "negative-uneven"])
def from_files(request, tmp_path_factory):
    """A fit of a curved bundle in an oblique BIDS image, with the affine and the true axes in the world."""
    affine = np.eye(4)
    affine[:3] = np.c_[Rotation.from_rotvec([0.4, -0.3, 0.7]).as_matrix() * request.param, [-20, 5, 9]]
    phantom = make_phantom("curved", (18, 18, 8), affine=affine, seed=1)
    dwi = write_phantom_dataset(tmp_path_factory.mktemp("bids"), phantom, even_scheme(20), snr=30).dwi
    image, stem = nib.load(dwi), str(dwi).removesuffix(".nii.gz")
    gtab = read_gtab(f"{stem}.bval", f"{stem}.bvec", image.affine)
    fit = SparseFODModel(gtab).fit(image.get_fdata(), voxel_size=image.header.get_zooms()[:3])
    return fit, affine, phantom.peaks[:, 0].reshape(18, 18, 8, 3)


def local_tracking(fit, criterion, seeds, affine):
    getter = DeterministicMaximumDirectionGetter.from_shcoeff(fit.shm_coeff, 30, default_sphere)
    return LocalTracking(getter, criterion, seeds, affine, step_size=0.5, max_cross=1)


TRACKERS = {
    "harmonics": lambda fit, criterion, seeds, affine: deterministic_tracking(
        seeds, criterion, affine, sh=fit.shm_coeff, nbr_threads=1
    ),
    "odf": lambda fit, criterion, seeds, affine: deterministic_tracking(
        seeds, criterion, affine, sf=fit.odf(default_sphere), sphere=default_sphere, nbr_threads=1
    ),
    "eudx": lambda fit, criterion, seeds, affine: eudx_tracking(seeds, criterion, affine, pam=fit.pam, nbr_threads=1),
    "local": local_tracking,
}


@pytest.mark.parametrize("tracker", TRACKERS)
def test_dipys_streamlines_follow_the_true_bundle_in_the_world(from_files, tracker):
    fit, affine, truth = from_files
    bundle = np.linalg.norm(truth, axis=-1) > 0.9
    seeds = nib.affines.apply_affine(affine, np.argwhere(bundle)[::25])
    streamlines = list(TRACKERS[tracker](fit, BinaryStoppingCriterion(bundle), seeds, affine))
    steps = np.vstack([np.diff(line, axis=0) for line in streamlines])
    voxels = nib.affines.apply_affine(np.linalg.inv(affine), np.vstack([line[:-1] for line in streamlines]))
    true_axes = truth[tuple(np.clip(voxels.round().astype(int), 0, np.array(bundle.shape) - 1).T)]
    assert np.linalg.norm(steps, axis=1).sum() / len(seeds) > 15
    assert score_peaks(steps[:, None], true_axes[:, None]).summary()["nearest"] < 7


def test_frame_is_that_of_dipys_tensor_model(scan, fit):
    single = (scan.peaks.any(axis=-1).sum(axis=-1) == 1) & (scan.fractions[..., 0] > 0.9)
    main_axes = TensorModel(GTAB).fit(scan.data[single]).evecs[..., 0]
    assert score_peaks(fit.peaks[single][:, :1], main_axes[:, None]).summary()["nearest"] < 3


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["sparsefod", "nnls"])
@pytest.mark.parametrize("index", [np.s_[:, :, 2], np.s_[:, 6, 2], np.s_[6, 6, 2]], ids=["slice", "list", "voxel"])
def test_fewer_dimensions(scan, index, method):
    fit = SparseFODModel(GTAB, method, response=RESPONSE).fit(scan.data[index], scan.mask[index])
    assert fit.odf(default_sphere).shape == (*scan.mask[index].shape, len(default_sphere.vertices))
    assert fit.predict().shape == scan.data[index].shape
    assert score_peaks(fit.peaks, scan.peaks[index]).summary()["nearest"] < 15


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_peaks_from_model_needs_a_response(scan):
    voxels = np.s_[5:7, 5:7, 2:3]
    peaks = peaks_from_model(SparseFODModel(GTAB, response=RESPONSE), scan.data[voxels], default_sphere, 0.5, 25)
    assert score_peaks(peaks.peak_dirs, scan.peaks[voxels]).summary()["nearest"] < 10
    with pytest.raises(SparseFODError, match="from one voxel"):
        peaks_from_model(SparseFODModel(GTAB), scan.data[voxels], default_sphere, 0.5, 25)


def test_unusable_voxels_are_left_out_and_the_inputs_are_untouched(scan):
    data, mask = scan.data.copy(), scan.mask.copy()
    data[6, 6, 2, 3], data[5, 5, 2, 4] = np.nan, -1
    before = data.copy()
    with pytest.warns(UserWarning) as caught:
        fit = SparseFODModel(GTAB, "nnls").fit(data, mask)
    assert any("NaN" in str(warning.message) for warning in caught)
    assert np.argwhere(fit.mask != scan.mask).tolist() == [[6, 6, 2]]
    np.testing.assert_array_equal(data, before)
    np.testing.assert_array_equal(mask, scan.mask)


def test_mirrored_gradients_get_a_warning_and_true_ones_do_not(recwarn):
    data = simulate(GTAB, shape=(32, 32, 12), snr=30).data
    SparseFODModel(GTAB, "srl2").fit(data)
    assert not [warning for warning in recwarn if "coherent" in str(warning.message)]
    with pytest.warns(UserWarning, match="flip-x"):
        SparseFODModel(gradient_table(GTAB.bvals, bvecs=GTAB.bvecs * [-1, 1, 1]), "srl2").fit(data)


def test_threads_change_nothing(scan, fit):
    np.testing.assert_array_equal(SparseFODModel(GTAB, num_threads=2).fit(scan.data, scan.mask).peaks, fit.peaks)


def test_subsample_follows_the_tables_own_b0_threshold():
    gtab = gradient_table(np.r_[80, GTAB.bvals[1:]], bvecs=np.r_[[[1, 0, 0]], GTAB.bvecs[1:]], b0_threshold=100)
    assert gtab.bvals[subsample(gtab, 7)].tolist() == [80] + [2000] * 7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: SparseFODModel(GTAB, "csd"), "no method 'csd'"),
        (lambda data: SparseFODModel(GTAB, "mbjsc"), "fit_kspace"),
        (lambda data: SparseFODModel(GTAB, "nnls", eta=1), "no setting 'eta'"),
        (lambda data: SparseFODModel(GTAB.bvecs), "GradientTable"),
        (lambda data: SparseFODModel(table(5)), "at least 6"),
        (lambda data: SparseFODModel(gradient_table(GTAB.bvals, bvecs=GTAB.bvecs, btens="PTE")), "b-tensors"),
        (lambda data: SparseFODModel(GTAB, response=(np.array([1.7e-3, 3e-4, 3e-4]), 100)), "first two eigenvalues"),
        (lambda data: SparseFODModel(GTAB).fit(data[..., 1:]), "gtab has 31 volumes"),
        (lambda data: SparseFODModel(GTAB).fit(data, np.ones((3, 3, 3))), "mask has shape"),
        (lambda data: SparseFODModel(GTAB).fit(data, np.zeros(data.shape[:3])), "No voxel"),
        (lambda data: SparseFODModel(GTAB).fit(data, voxel_size=(2, 0, 2)), "three positive"),
    ],
)
def test_bad_arguments_are_refused(scan, call, message):
    with pytest.raises(SparseFODError, match=message):
        call(scan.data)
