import numpy as np
import pytest

from bids_sparsefod.preparation.brain_mask import automatic_mask

AFFINE = np.diag([3.0, 3, 3, 1])
X, Y, Z = np.indices((48, 48, 40)) - np.array([23.5, 21.5, 19.5])[:, None, None, None]
RADIUS = np.sqrt(X**2 + Y**2 + Z**2)
BRAIN = RADIUS < 15
SCALP = (RADIUS > 17.5) & (RADIUS < 19)
VENTRICLE = (np.abs(X) < 3) & (np.abs(Y) < 7) & (np.abs(Z) < 3)
DARK_NUCLEUS = (X - 7) ** 2 + Y**2 + Z**2 < 4
EYE = X**2 + (Y - 21) ** 2 + Z**2 < 12
VEIN = (np.abs(X) < 1) & (np.abs(Y) < 1) & (Z > 0) & (RADIUS < 19)  # Joins the scalp to the brain.


def head(snr=25, attenuation=0.4):
    """Return the b=0 image and the mean of 16 weighted ones."""
    regions = [VENTRICLE | EYE, DARK_NUCLEUS, BRAIN | VEIN, SCALP]
    b0 = np.select(regions, [3, 0.1, 1, 0.7])
    weighted = b0 * np.select(regions, [attenuation**4, attenuation, attenuation, 0.8])
    rng = np.random.default_rng(0)
    noisy = np.hypot(b0 + rng.normal(0, 1 / snr, b0.shape), rng.normal(0, 1 / snr, b0.shape))
    return noisy, np.hypot(weighted, 1.25 / snr) + rng.normal(0, 0.2 / snr, b0.shape)


def assert_is_brain(mask, part=np.s_[:]):
    assert mask[BRAIN[part]].mean() > 0.99
    assert mask[(VENTRICLE | DARK_NUCLEUS)[part]].all()
    assert mask[(SCALP | EYE)[part]].mean() < 0.02
    assert mask.sum() < 1.15 * BRAIN[part].sum()


@pytest.mark.parametrize(
    "conditions",
    [{}, {"snr": 10}, {"attenuation": 0.85}, {"attenuation": 0.15}],
    ids=["adult", "noisy", "ex vivo", "infant"],
)
def test_the_brain_is_kept_whole_without_scalp_or_eyes(conditions):
    assert_is_brain(automatic_mask(*head(**conditions), AFFINE))


def test_a_very_noisy_brain_is_kept_and_the_air_is_not():
    mask = automatic_mask(*head(snr=4), AFFINE)
    assert mask[BRAIN].mean() > 0.99
    assert mask[RADIUS > 26].mean() < 0.01


def test_a_coil_profile_loses_no_brain():
    assert_is_brain(automatic_mask(*(image * 2.5 ** (X / 30) for image in head()), AFFINE))


def test_units_of_length_and_intensity_do_not_matter():
    scaled = automatic_mask(*(image * 2.0**-40 for image in head()), AFFINE / 32)
    np.testing.assert_array_equal(scaled, automatic_mask(*head(), AFFINE))


def test_a_brain_in_the_corner_of_a_large_field_of_view():
    rng = np.random.default_rng(1)
    images = [rng.rayleigh(0.04, (110, 110, 40)), rng.normal(0.05, 0.008, (110, 110, 40))]
    for image, corner in zip(images, head(), strict=True):
        image[:48, :48] = corner
    mask = automatic_mask(*images, AFFINE)
    assert_is_brain(mask[:48, :48])
    assert mask.sum() == mask[:48, :48].sum()


@pytest.mark.parametrize("part", [np.s_[:, :, 20:21], np.s_[24:25], np.s_[:, :, 18:22], np.s_[22:]])
def test_a_slice_a_slab_or_half_a_head(part):
    assert_is_brain(automatic_mask(*(image[part] for image in head()), AFFINE), part)


def test_an_empty_slice_does_not_erode_its_neighbours():
    mask = automatic_mask(*(image[:, :, 19:22] * [1, 0, 1] for image in head()), AFFINE)
    assert_is_brain(mask[:, :, ::2], np.s_[:, :, 19:22:2])
    assert not mask[:, :, 1].any()


def test_a_skull_stripped_scan_keeps_its_own_outline():
    np.testing.assert_array_equal(automatic_mask(*(image * BRAIN for image in head()), AFFINE), BRAIN)


@pytest.mark.parametrize(
    "part", [np.s_[16:32, 14:30, 12:28], np.s_[19:25, 15:29, 17:23]], ids=["tissue", "mostly fluid"]
)
def test_a_crop_with_no_background_is_kept_whole(part):
    assert automatic_mask(*(image[part] for image in head()), AFFINE).all()


def test_thin_bundles_whose_weighted_signal_is_near_the_noise_floor():
    bundles = ((np.abs(X - Y) < 3) | (np.abs(X + Y) < 3) | (np.abs(Y - 15) < 2))[:, :, :3]
    rng = np.random.default_rng(0)
    mask = automatic_mask(400 * bundles + rng.rayleigh(10, bundles.shape), rng.normal(13 + 6 * bundles), AFFINE)
    assert mask[bundles].mean() > 0.99
    assert mask[~bundles].mean() < 0.02


def test_bad_voxels_do_not_move_the_outline():
    b0, weighted = head()
    clean = automatic_mask(b0, weighted, AFFINE)
    b0[20, 20, 8], weighted[21, 25, 30], b0[2, 2, 2], weighted[2, 2, 2] = np.nan, np.inf, 1e12, 1e11
    assert np.count_nonzero(automatic_mask(b0, weighted, AFFINE) != clean) <= 2


def test_a_blank_image_has_an_empty_mask():
    assert not automatic_mask(np.zeros((3, 3, 3)), np.zeros((3, 3, 3)), AFFINE).any()
