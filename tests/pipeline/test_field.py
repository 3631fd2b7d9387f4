"""The field from each kind of field map, against the field that the head was scanned in."""

from dataclasses import replace

import numpy as np
import pytest
from distorted_heads import (
    BRAIN,
    READOUT,
    TRUE_HERTZ,
    b0,
    distorted_head,
    error_in_voxels,
    keys,
    positions,
    undistorted_head,
    write_map,
    write_measured,
)
from moving_heads import VOXEL, write_head
from scipy import ndimage

from bids_sparsefod.errors import UsageError
from bids_sparsefod.io.bids.discovery import loose_scan
from bids_sparsefod.io.dwi.checking import check_scan
from bids_sparsefod.model.notes import is_note
from bids_sparsefod.pipeline.steps import estimate_field, load_scan
from bids_sparsefod.solvers.kernels.compute import Compute

MOVED = (3.0, 0.0, -2.0, 0.04, -0.02, 0.05)
CLOSE = 0.08  # voxels


def with_b0(image):
    data = distorted_head().data[..., :7].copy()
    data[..., 0] = image
    return replace(distorted_head(), data=data, acquisition=distorted_head().acquisition.select(np.arange(7)))


def estimate(folder, fieldmaps, head=None, entities="", threads=1, **sidecar):
    paths = write_head(folder, "01", head or with_b0(b0("j-")), entities, **sidecar)
    return estimate_field(check_scan(loose_scan(*paths, fieldmaps=fieldmaps)), compute=Compute(threads))


def in_hertz(checked):
    assert checked.warnings == ()
    return checked.field.shift / checked.field.mm_per_hertz


def refusal(checked):
    (warning,) = checked.warnings
    assert checked.field is None
    assert not is_note(warning)
    return warning


@pytest.mark.parametrize("encoding", ["i", "i-", "j", "j-", "k", "k-"])
def test_a_pair_and_a_phase_difference_give_the_field_for_each_sign_and_axis(encoding, tmp_path):
    reverse, head = encoding[0] + "-" * (len(encoding) == 1), with_b0(b0(encoding))
    epi = write_map(tmp_path, "epi", b0(reverse), **keys(reverse))
    for files in ([epi], write_measured(tmp_path, "siemens")):
        assert error_in_voxels(in_hertz(estimate(tmp_path, files, head, **keys(encoding)))) < CLOSE


@pytest.mark.parametrize("kind", ["unsigned", "radians", "phases", "Hz", "rad/s", "T"])
def test_each_kind_of_map_follows_a_head_that_has_moved(kind, tmp_path):
    files = write_measured(tmp_path, kind, MOVED)
    assert error_in_voxels(in_hertz(estimate(tmp_path, files[:1], **keys()))) < CLOSE


def test_a_pair_is_fitted_with_motion_gain_and_another_readout(tmp_path):
    epi = write_map(tmp_path, "epi", 1.7 * b0("j", MOVED, 0.03), **keys("j", TotalReadoutTime=0.03))
    one, two = (estimate(tmp_path, [epi], threads=threads, **keys()) for threads in (1, 2))
    assert error_in_voxels(in_hertz(one)) < 1.5 * CLOSE
    np.testing.assert_array_equal(one.field.shift, two.field.shift)


@pytest.mark.parametrize("sidecar", [{}, {"PhaseEncodingAxis": "j"}, {"PhaseEncodingDirection": "j-"}])
def test_a_pair_needs_neither_polarity_nor_readout_time(sidecar, tmp_path):
    field = estimate(tmp_path, [write_map(tmp_path, "epi", b0("j"))], **sidecar).field
    assert field.mm_per_hertz is None
    assert error_in_voxels(-field.shift * field.steps[0, 1] / VOXEL / READOUT) < CLOSE


def test_the_order_of_a_files_axes_changes_nothing(tmp_path):
    plain = in_hertz(estimate(tmp_path, [write_map(tmp_path, "epi", b0("j"), **keys("j"))], **keys()))
    reverse = with_b0(b0("j")).stored((1, 2, 0), (-1, 1, 1))
    epi = write_map(tmp_path, "epi", reverse.data[..., 0], reverse.affine, **keys("i-"))
    turned = in_hertz(estimate(tmp_path, [epi], with_b0(b0("j-")).stored((2, 0, 1), (1, 1, -1)), **keys("k")))
    assert np.abs(turned[:, :, ::-1].transpose(1, 2, 0) - plain)[BRAIN].max() < 0.5


def test_a_pair_along_another_axis_corrects_the_scan(tmp_path):
    epis = [write_map(tmp_path, f"epi{n}", b0(way, MOVED), **keys(way)) for n, way in enumerate(("i", "i-"))]
    assert error_in_voxels(in_hertz(estimate(tmp_path, epis, **keys()))) < CLOSE


def test_a_large_shift_in_a_small_region_is_not_taken_for_one_polarity(tmp_path):
    bump = 1.2 * np.exp(-np.square((positions() - [0, 30, -15]) / 14).sum(axis=-1))  # in voxels
    first, second = (
        ndimage.map_coordinates(b0("j", readout=0), np.indices(bump.shape) - np.multiply.outer([0, way, 0], bump))
        * (1 - way * np.gradient(bump, axis=1))
        for way in (1, -1)
    )
    field = estimate(tmp_path, [write_map(tmp_path, "epi", second)], with_b0(first), **keys("j")).field
    assert field.shift[BRAIN].max() == pytest.approx(1.2 * VOXEL, rel=0.25)


def test_an_epis_weighted_volumes_are_passed_over(tmp_path):
    volumes = np.stack([distorted_head().data[..., 3], b0("j")], axis=-1)
    assert (
        error_in_voxels(in_hertz(estimate(tmp_path, [write_map(tmp_path, "epi", volumes, **keys("j"))], **keys())))
        < CLOSE
    )


@pytest.mark.parametrize(
    ("image", "encoding", "reason"),
    [
        (lambda: distorted_head().data[..., 0], "j", "distorted alike"),
        (lambda: b0("j")[::-1, :, ::-1], "j", "another head"),
        (lambda: distorted_head().data[..., 3], "j", "were weighted"),
        (lambda: 0 * b0("j"), "j", "blank"),
        (lambda: b0("j")[:, :, :10], "j", "covers only"),
        (lambda: b0("j"), "j-", "not the opposite"),
        (lambda: b0("i"), "i", "not the opposite"),
    ],
)
def test_an_unfit_epi_is_named_and_not_applied(image, encoding, reason, tmp_path):
    warning = refusal(estimate(tmp_path, [write_map(tmp_path, "other_epi", image(), **keys(encoding))], **keys()))
    assert "other_epi.nii.gz was not used" in warning
    assert reason in warning


def test_a_map_that_makes_the_images_agree_less_is_not_applied(tmp_path):
    files = write_measured(tmp_path, "siemens")
    assert "agree less" in refusal(estimate(tmp_path, files, **keys("j")))
    assert "agree less" in refusal(estimate(tmp_path, files, undistorted_head(), **keys()))


@pytest.mark.parametrize(
    ("kind", "of_map", "of_scan", "remedy"),
    [
        ("siemens", {"EchoTime1": 5, "EchoTime2": 30}, {}, "EchoTime2 in its sidecar, in seconds"),
        ("phases", {"EchoTime": None}, {}, "each phase its EchoTime"),
        ("Hz", {"Units": "ppm"}, {}, '"Units"'),
        ("Hz", {}, {"TotalReadoutTime": 40}, "TotalReadoutTime in seconds"),
        ("Hz", {}, {"PhaseEncodingDirection": None, "PhaseEncodingAxis": "j"}, "PhaseEncodingDirection"),
    ],
)
def test_a_key_that_is_missing_is_named(kind, of_map, of_scan, remedy, tmp_path):
    assert remedy in refusal(estimate(tmp_path, write_measured(tmp_path, kind, **of_map), **keys() | of_scan))


def test_a_map_with_no_magnitude_is_applied_with_a_warning(tmp_path):
    phase, magnitude = write_measured(tmp_path, "siemens")
    magnitude.unlink()
    checked = estimate(tmp_path, [phase], **keys(TotalReadoutTime=None, EffectiveEchoSpacing=str(READOUT / 45)))
    assert ["nor checked" in text and not is_note(text) for text in checked.warnings] == [True]
    assert np.median(np.abs(checked.field.shift / checked.field.mm_per_hertz - TRUE_HERTZ)[BRAIN]) < 1


def test_a_preprocessed_scan_is_not_corrected_twice(tmp_path):
    epi = write_map(tmp_path, "epi", b0("j"), **keys("j"))
    assert "twice" in refusal(estimate(tmp_path, [epi], entities="_desc-preproc", **keys()))


def test_a_field_that_no_step_has_undone_is_not_lost_in_silence(tmp_path):
    with pytest.raises(UsageError, match="AlignScan"):
        load_scan(estimate(tmp_path, [write_map(tmp_path, "epi", b0("j"))]))


def test_files_that_are_no_one_field_map_are_refused(tmp_path):
    with pytest.raises(UsageError, match="not one field map"):
        estimate(tmp_path, [write_measured(tmp_path, kind)[0] for kind in ("Hz", "radians")])
