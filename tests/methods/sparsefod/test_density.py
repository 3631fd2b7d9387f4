"""The FOD's integral as fibre density, on a small head of white matter, cortex and a ventricle."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.io.derivatives.fibre_maps import Harmonics, fibre_maps
from bids_sparsefod.methods.reconstruction import reconstruct
from bids_sparsefod.methods.sparsefod.settings import SparseFODSettings
from bids_sparsefod.methods.table import METHODS
from bids_sparsefod.model.scan.masked import MaskedScan

SHAPE, VOXEL_MM, SNR = (24, 24, 8), 5.0, 40
X, Y, Z = np.indices(SHAPE).reshape(3, -1)
RADIUS = np.hypot(X - 11.5, Y - 11.5)
FLUID, GREY = RADIUS < 2.5, (RADIUS > 10.5) | ((RADIUS < 4.5) & (RADIUS >= 2.5))
WHITE = ~FLUID & ~GREY
CROSSING = WHITE & (Y > 15)
LESION = WHITE & (X < 7) & (np.abs(Y - 10) < 3) & (np.abs(Z - 3.5) < 3)
MIRROR = LESION.reshape(SHAPE)[::-1].ravel()


def head(b=1000, *, kept=1.0, added=(0, 0), where=LESION, gain=1.0, inside=None):
    """Return a scan in which the voxels ``where`` keep a share of their fibres, and gain a (signal, diffusivity)."""
    table = even_scheme(15, b)

    def bundle(axes):
        return np.exp(-table.bvals * (0.3e-3 + 1.4e-3 * (axes @ table.directions.T) ** 2))

    def isotropic(signal, diffusivity):
        return signal * np.exp(-table.bvals * diffusivity)

    fibres = bundle(np.column_stack([11.5 - Y, X - 11.5, 0 * X]) / RADIUS[:, None])
    fibres[CROSSING] = (fibres[CROSSING] + bundle(np.array([0, 0, 1]))) / 2
    signal = np.select([WHITE[:, None], GREY[:, None]], [fibres, isotropic(1.3, 0.9e-3)], isotropic(3, 3e-3))
    signal[where] = kept * signal[where] + isotropic(*added)
    real, imaginary = np.random.default_rng(0).normal(size=(2, *signal.shape)) / SNR
    signal = (np.hypot(signal + real, imaginary) * np.reshape(gain, (-1, 1))).astype("f4")
    inside = np.ones(len(X), bool) if inside is None else inside
    return MaskedScan(signal[inside], inside.reshape(SHAPE), np.diag([*[VOXEL_MM] * 3, 1]), table)


def run(scan, **options):
    return reconstruct(scan, METHODS["sparsefod"], SparseFODSettings(), **options)


def integral(result):
    return np.sqrt(4 * np.pi) * result.harmonics[:, 0]


def lesion_over_mirror(scan):
    density = integral(run(scan))
    return density[LESION].mean() / density[MIRROR].mean()


@cache
def controls(b):
    return run(head(b))


@pytest.fixture
def healthy():
    return controls(1000)


@pytest.mark.parametrize("b", [1000, 2500, (1000, 2500)])
def test_each_tissue_is_about_one_in_its_own_compartment(b):
    result = run(head(b))
    np.testing.assert_allclose(result.fit.densities[:, 0], integral(result), atol=1e-6)
    means = [result.fit.densities[tissue].mean(axis=0) for tissue in (WHITE, GREY, FLUID)]
    np.testing.assert_allclose(means, np.eye(3), atol=0.2)
    assert integral(result)[CROSSING].mean() == pytest.approx(integral(result)[WHITE & ~CROSSING].mean(), rel=0.07)


@pytest.mark.parametrize("b", [1000, 2000])
@pytest.mark.parametrize("added", [(0, 0), (0.5, 1e-3), (1.1, 2.2e-3)], ids=["atrophy", "gliosis", "oedema"])
def test_taking_fibres_away_lowers_the_integral(b, added):
    assert lesion_over_mirror(head(b, kept=0.6, added=added)) == pytest.approx(0.6, abs=0.15)


@pytest.mark.parametrize("b", [1000, 2000])
def test_adding_fluid_does_not(b):
    assert lesion_over_mirror(head(b, added=(1.0, 3e-3))) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("b", [1000, 2000])
@pytest.mark.parametrize("added", [(1.8, 1.2e-3), (1.1, 0.65e-3)], ids=["loose", "cellular"])
def test_a_tumour_is_not_taken_for_fibres(b, added):
    assert lesion_over_mirror(head(b, kept=0, added=added)) < 0.3


def test_lobes_in_oedema_keep_the_size_of_their_fibres():
    lobes = np.linalg.norm(run(head(added=(1.0, 3e-3))).harmonics[:, 1:], axis=1)
    assert lobes[LESION].mean() / lobes[MIRROR].mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("gain", [2**-12, 2**12])
def test_the_intensity_unit_changes_nothing(healthy, gain):
    np.testing.assert_allclose(run(head(gain=gain)).harmonics, healthy.harmonics, atol=1e-3)


@pytest.mark.parametrize("gain", [3 ** (X / 24), 2 ** (RADIUS / 12) ** 2], ids=["to one side", "outwards"])
def test_shading_changes_nothing(healthy, gain):
    change = run(head(gain=gain)).fit.densities - healthy.fit.densities
    assert np.percentile(np.abs(change), 95) < 0.05


def in_study(scan, b, white=WHITE):
    """Return white matter's mean density with the healthy head's response, over the healthy head's."""
    control = controls(b)
    return integral(run(scan, response=control.calibration.response))[white].mean() / integral(control)[WHITE].mean()


def test_the_studys_response_gives_a_control_its_own_density(healthy):
    again = run(head(), response=healthy.calibration.response)
    np.testing.assert_allclose(integral(again), integral(healthy), atol=0.01)
    assert not again.warnings


@pytest.mark.parametrize("b", [1000, 2000])
@pytest.mark.parametrize("loss", [0.05, 0.15, 0.5])
def test_a_loss_all_over_shows_at_its_true_size(b, loss):
    thin = head(b, kept=1 - loss, added=(1.3 * loss, 0.9e-3), where=WHITE)
    assert (1 - in_study(thin, b)) / loss == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("loss", [0.15, 0.5, 1])
def test_so_does_a_loss_in_one_place(loss):
    core = ndimage.binary_erosion(LESION.reshape(SHAPE)).ravel()  # Neighbours blur a faint lesion's edge.
    found = 1 - in_study(head(kept=1 - loss, added=(1.3 * loss, 0.9e-3)), 1000, core)
    assert found / loss == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("b", [1000, 2000])
def test_grey_matters_atrophy_leaves_white_matter_alone(b):
    assert in_study(head(b, kept=0.7, added=(0.9, 3e-3), where=GREY), b) == pytest.approx(1, abs=0.02)


def test_so_does_a_mask_of_white_matter_alone():
    assert in_study(head(inside=WHITE), 1000, white=slice(None)) == pytest.approx(1, abs=0.03)


def test_so_does_a_mask_that_is_mostly_air(healthy):
    scan, border = head(), [(12, 12), (12, 12), (0, 0)]
    brain = np.pad(scan.mask, border)
    air = np.hypot(*np.random.default_rng(1).normal(size=(2, *brain.shape, len(scan.acquisition)))) / SNR / 2
    air[brain] = scan.signal
    whole = replace(scan, signal=air.reshape(brain.size, -1).astype("f4"), mask=np.ones_like(brain))
    white = np.pad(WHITE.reshape(SHAPE), border).ravel()
    assert in_study(whole, 1000, white) == pytest.approx(1, abs=0.03)
    assert integral(run(whole))[white].mean() == pytest.approx(integral(healthy)[WHITE].mean(), rel=0.03)


def test_a_response_of_other_b_values_is_warned_of(healthy):
    assert healthy.calibration.response.bvals == (1000,)
    assert not run(head(1020), response=healthy.calibration.response).warnings
    for b, named in ((1200, "b=1200,"), ((1000, 2000), "b=1000, 2000,")):
        assert (
            f"at b=1000, but this scan has {named}" in run(head(b), response=healthy.calibration.response).warnings[0]
        )


def test_white_matter_that_is_far_from_one_is_warned_of(healthy):
    response = healthy.calibration.response
    wrong = replace(response, contrast=replace(response.contrast, white_diffusivity=3e-3, grey_diffusivity=3.2e-3))
    blunt = replace(response, white_matter=None, axial=1e-3, radial=0.7e-3)
    for each in (wrong, blunt):
        assert "should be near one" in " ".join(run(head(), response=each).warnings)


def test_a_responses_fanning_replaces_the_scans_own(healthy):
    assert healthy.calibration.fanning < 0.05
    assert run(head(), response=replace(healthy.calibration.response, fanning=0.13)).fit.estimates["Fanning"] == 0.13


def test_with_no_grey_matter_it_goes_by_anisotropy_and_says_so(healthy):
    scan = head(inside=WHITE)
    result = run(scan)
    assert np.median(integral(result)) == pytest.approx(1, abs=0.1)
    maps = fibre_maps(scan, result.fit, result.fibres, Harmonics(result.harmonics), np.zeros(len(scan)))
    assert maps.estimates["DensityFrom"] == "anisotropy"
    assert "too little grey matter" in maps.sidecars["density"]["Description"]
    assert healthy.fit.estimates["DensityFrom"] == "anisotropy and contrast"
