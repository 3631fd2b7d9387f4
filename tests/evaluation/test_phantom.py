import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.transform import Rotation

from bids_sparsefod.errors import UsageError
from bids_sparsefod.evaluation.geometry import GEOMETRIES
from bids_sparsefod.evaluation.phantom import MERGE_DEGREES, SMALLEST_FIBRE, Label, make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan, simulate_volumes

SMALL = (14, 12, 4)


@given(st.sampled_from(list(GEOMETRIES)), st.integers(0, 2**32))
def test_truth_follows_its_rules(geometry, seed):
    phantom = make_phantom(geometry, SMALL, seed=seed)
    lengths = np.linalg.norm(phantom.peaks, axis=2)
    np.testing.assert_allclose(phantom.fractions.sum(axis=1), 1)
    assert lengths[lengths > 0].min() >= SMALLEST_FIBRE - 1e-6
    assert np.all(np.diff(lengths) <= 1e-6)
    assert np.all(lengths.sum(axis=1) <= phantom.fractions[:, 0] + 1e-5)
    axes = phantom.peaks / np.maximum(lengths, 1e-9)[..., None]
    assert np.abs(np.triu(axes @ axes.swapaxes(1, 2), 1)).max() <= np.cos(np.radians(MERGE_DEGREES)) + 1e-5
    assert np.array_equal(np.isin(phantom.labels, (Label.FIBRE, Label.THIN)), lengths[:, 0] > 0)
    assert not phantom.fractions[np.isin(phantom.labels, (Label.GREY, Label.FREE)), 0].any()


@pytest.mark.parametrize(("angle", "fibres"), [(15, 1), (40, 2), (90, 2)])
def test_crossing_angle_holds_in_the_world_on_uneven_voxels(angle, fibres):
    phantom = make_phantom("crossing", SMALL, affine=np.diag([1.0, 2.0, 4.0, 1.0]), crossing_angle=angle)
    first, second = (bundle.axes[0] for bundle in phantom.bundles)
    assert np.degrees(np.arccos(first @ second)) == pytest.approx(angle)
    assert phantom.peaks.shape[1] == fibres


@pytest.mark.parametrize("zooms", [(2, 2, 2), (-1.5, 2, 2.5)])
def test_thin_bundles_are_one_voxel_thin_and_run_along_their_world_axes(zooms):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.5, -0.9, 0.3]).as_matrix() * zooms
    phantom = make_phantom("thin", (30, 30, 14), affine=affine, contrast=False, seed=3)
    positions = np.argwhere(phantom.mask) @ affine[:3, :3].T
    for bundle in phantom.bundles[1:]:
        assert 0.5 < bundle.fractions.max() <= 1
        points, cosines = positions[bundle.rows], []
        for point, axis in zip(points, bundle.axes, strict=True):
            near = np.linalg.norm(points - point, axis=1) < 10
            spread = np.cov(points[near].T, aweights=bundle.fractions[near])
            cosines.append(abs(np.linalg.eigh(spread)[1][:, -1] @ axis))
        assert np.degrees(np.arccos(np.median(cosines))) < 4


def test_default_phantom_has_every_tissue_and_partial_volume():
    phantom = make_phantom()
    assert set(phantom.labels) == set(Label)
    assert {1, 2, 3} <= set(phantom.peaks.any(axis=2).sum(axis=1))
    assert np.mean((phantom.fractions[:, 0] > 0.1) & (phantom.fractions[:, 0] < 0.9)) > 0.05
    assert len({bundle.axial for bundle in phantom.bundles}) == len(phantom.bundles)


def test_the_seed_decides_geometry_and_noise():
    first, again, other = (make_phantom(shape=SMALL, seed=seed) for seed in (1, 1, 2))
    assert np.mean(first.labels != other.labels) > 0.1
    scans = [simulate_scan(phantom, even_scheme(), seed=seed) for phantom, seed in ((first, 1), (again, 1), (first, 2))]
    assert np.array_equal(scans[0].signal, scans[1].signal)
    assert not np.array_equal(scans[0].signal, scans[2].signal)


def test_coherent_signal_is_the_multi_tensor_model_of_the_truth():
    phantom = make_phantom("crossing", SMALL, dispersion=0, variation=0)
    scheme = even_scheme(10, [1000, 3000, 10_000])
    lengths = np.linalg.norm(phantom.peaks, axis=2)
    cosines = phantom.peaks @ scheme.directions.T / np.maximum(lengths, 1e-9)[..., None]
    expected = np.einsum("nk,nkv->nv", lengths, np.exp(-scheme.bvals * (0.3e-3 + 1.4e-3 * cosines**2)))
    expected += phantom.fractions[:, 1:] @ np.exp(-np.outer([2.3e-3 / 3, 3e-3], scheme.bvals))
    complete = np.isclose(lengths.sum(axis=1), phantom.fractions[:, 0])
    signal = simulate_scan(phantom, scheme, snr=None).signal / phantom.s0[:, None]
    assert complete.mean() > 0.8
    np.testing.assert_allclose(signal[complete], expected[complete], atol=1e-5)


def test_dispersed_signal_is_the_mean_over_watson_distributed_fibres():
    phantom, scheme = make_phantom("curved", SMALL, dispersion=20, variation=0), even_scheme(12, 3000)
    voxel = np.flatnonzero(phantom.fractions[:, 0] == 1)[0]
    fibres = even_scheme(600).directions[1:]
    weights = np.exp((fibres @ phantom.peaks[voxel, 0]) ** 2 / np.sin(np.radians(20)) ** 2)
    expected = phantom.response.fibre_signal(scheme, fibres) @ weights / weights.sum()
    np.testing.assert_allclose(simulate_scan(phantom, scheme, snr=None).signal[voxel] / 1000, expected, atol=2e-3)


def test_noise_is_rician_in_tissue_and_air():
    phantom, scheme = make_phantom("curved", (24, 24, 12), head=0.9), even_scheme(6, 2000)
    image = np.stack(list(simulate_volumes(phantom, scheme, snr=10)), axis=-1)
    assert np.array_equal(image[phantom.mask], simulate_scan(phantom, scheme, snr=10).signal)
    grey = image[phantom.mask][phantom.labels == Label.GREY, 1:].ravel()
    clean = 1200 * np.exp(-2000 * phantom.response.grey)
    assert stats.kstest(grey, stats.rice(clean / 100, scale=100).cdf).pvalue > 0.01
    assert stats.kstest(image[~phantom.mask].ravel(), stats.rayleigh(scale=100).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"geometry": "spiral"}, "Choose from mixed"),
        ({"shape": (4, 0, 4)}, "three positive sizes"),
        ({"affine": np.zeros((4, 4))}, "invertible"),
        ({"head": 1.5}, "up to 1"),
        ({"dispersion": -1}, "from 0 to 45"),
        ({"axial": 1.7}, "mm\\^2/s"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(UsageError, match=message):
        make_phantom(**arguments)
