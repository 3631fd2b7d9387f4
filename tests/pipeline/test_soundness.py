"""A spoilt scan is put right, or is warned of with its cause. A sound one is not."""

from dataclasses import replace

import numpy as np
import pytest
from moving_heads import Head, moving_head, random_walk, scan_head, still_head, write_head
from scipy import ndimage

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.io.bids.discovery import find_scans, loose_scan
from bids_sparsefod.io.dwi.checking import check_scan
from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.methods.predicted_scan import predicted_tensors
from bids_sparsefod.methods.reconstruction import reconstruct
from bids_sparsefod.model.notes import is_note
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.masked import unmask
from bids_sparsefod.model.tensor import mean_diffusivity
from bids_sparsefod.pipeline.steps import align_scan, load_scan
from bids_sparsefod.solvers.kernels.compute import SERIAL


def prepare(root, head=None, entities="", **sidecar):
    if head is not None:
        write_head(root, "01", head, entities, **sidecar)
    return load_scan(align_scan(check_scan(find_scans(root).scans[0]), root / "aligned.nii"))


def doubts(loaded):
    return [text for text in loaded.warnings if not is_note(text)]


def joined(*heads):
    tables = (np.concatenate([getattr(head.acquisition, name) for head in heads]) for name in ("bvals", "directions"))
    data = np.concatenate([head.data for head in heads], axis=-1)
    return replace(heads[0], data=data, acquisition=Acquisition(*tables))


def only(head, volumes):
    return replace(head, data=head.data[..., volumes], acquisition=head.acquisition.select(volumes))


def striped(head, volume):
    """The head moved by two voxels between the odd and the even slices."""
    data = head.data.copy()
    data[:, :, 1::2, volume] = np.roll(data[:, :, 1::2, volume], 2, axis=1)
    return replace(head, data=data)


@pytest.mark.parametrize("head", [still_head, moving_head])
def test_a_sound_head_has_no_warning(tmp_path, head):
    assert doubts(prepare(tmp_path, head())) == []


@pytest.mark.parametrize("slices", [np.s_[12:24:2], np.s_[13:21]], ids=["interleaved", "in a row"])
def test_many_dark_slices_of_the_only_b0_are_named_and_mended(tmp_path, slices):
    loaded = prepare(tmp_path, still_head().changed(np.s_[:, :, slices, 0], 0.4))
    assert "of volume 0" in doubts(loaded)[-1] and "scaled to match" in doubts(loaded)[-1]
    assert loaded.scan.s0.mean() == pytest.approx(still_head().data[loaded.scan.mask, 0].mean(), rel=0.03)


@pytest.mark.parametrize(("volume", "order"), [(0, (0, 1, 2)), (5, (0, 1, 2)), (0, (2, 0, 1))])
def test_a_striped_volume_is_named_whichever_axis_has_the_slices(tmp_path, volume, order):
    found = doubts(prepare(tmp_path, striped(still_head(), volume).stored(order, (1, 1, 1))))
    assert [f"slices disagree in volume {volume} " in text for text in found] == [True]
    assert ("every result rests" in found[0]) == (volume == 0)


def test_a_sound_b0_replaces_a_striped_first_one(tmp_path):
    loaded = prepare(tmp_path, striped(joined(only(still_head(), [0]), still_head()), 0))
    assert ["so volume 1 was the reference" in text for text in doubts(loaded)] == [True]
    np.testing.assert_array_equal(loaded.scan.s0, still_head().data[loaded.scan.mask, 0])


def test_a_moving_head_is_aligned_after_its_skull_was_stripped(tmp_path):
    head = scan_head(even_scheme(12, 1000.0), random_walk(13, 3))
    brain = ndimage.binary_fill_holes(still_head().data[..., 1:].mean(axis=-1) > 150)
    motion = prepare(tmp_path, replace(head, data=head.data * brain[..., None])).estimates["Motion"]
    true = np.abs(np.diff(head.walk, axis=0)) @ np.repeat([1, 50], 3)
    assert motion["Outcome"] == "corrected"
    assert motion["MeanFramewiseDisplacement"] == pytest.approx(true.mean(), rel=0.25)


def test_both_polarities_in_one_file_are_named(tmp_path):
    grid = np.indices(still_head().data.shape[:3], dtype=float)
    shift = 2.5 * np.sin(grid[0] / 6) * np.sin(grid[1] / 5) * np.sin(grid[2] / 6)

    def distorted(sign):
        where = [grid[0], grid[1] + sign * shift, grid[2]]
        volumes = [ndimage.map_coordinates(each, where, order=1) for each in np.moveaxis(still_head().data, 3, 0)]
        return replace(still_head(), data=np.stack(volumes, axis=-1) * np.gradient(where[1], axis=1)[..., None])

    assert "both polarities" in " ".join(doubts(prepare(tmp_path, joined(distorted(1), distorted(-1)))))


@pytest.mark.parametrize("b", [8000.0, 12_000.0])
def test_a_shell_that_is_too_faint_to_align_is_not_called_damaged(tmp_path, b):
    table = even_scheme(12, b)
    faint = only(scan_head(table, np.tile(moving_head().walk[-1], (13, 1))), np.arange(1, 11))
    found = " ".join(doubts(prepare(tmp_path, joined(moving_head(), faint))))
    assert "too faint to align in volumes 13," in found
    assert "may be damaged" not in found


def test_the_images_overrule_a_sidecars_wrong_axis(tmp_path):
    right, wrong = (prepare(tmp_path / axis, moving_head(), PhaseEncodingDirection=axis) for axis in "ji")
    assert ["gives i as the phase-encoding axis" in text for text in doubts(wrong)] == [True]
    figures = [each.estimates["Motion"]["MeanFramewiseDisplacement"] for each in (right, wrong)]
    assert figures[1] == pytest.approx(figures[0], rel=0.05)


@pytest.mark.parametrize(("name", "mean"), [("desc-confounds_timeseries", 1.5), ("confounds", 1.5), ("other", None)])
def test_a_preprocessed_scans_motion_is_that_of_the_table_beside_it(tmp_path, name, mean):
    write_head(tmp_path, "01", still_head(), "_space-ACPC_desc-preproc")
    (tmp_path / f"sub-01/dwi/sub-01_{name}.tsv").write_text("trans_x\tframewise_displacement\n0\tn/a\n1\t1\n3\t2\n")
    assert prepare(tmp_path).estimates["Motion"]["MeanFramewiseDisplacement"] == mean


@pytest.mark.parametrize(("maker", "order", "noted"), [("Philips", 1, True), ("Philips", -1, False), ("GE", 1, False)])
def test_philips_volumes_that_may_have_been_sorted_get_a_note(tmp_path, maker, order, noted):
    head = joined(*[only(still_head(), [0]), still_head()][::order])
    assert any("sorted by b-value" in text for text in prepare(tmp_path, head, Manufacturer=maker).warnings) == noted


def test_real_values_give_the_diffusivity_of_a_scan_without_noise(tmp_path):
    phantom, table = make_phantom("crossing", (16, 16, 6)), even_scheme(20, 2500)
    clean = simulate_scan(phantom, table, snr=None)
    sigma = np.median(clean.s0) / 12

    def fit(part, level):
        signal = clean.signal + np.random.default_rng(0).normal(0, level, clean.signal.shape)
        head = Head(unmask(signal, clean.mask).astype("f4"), table, None, clean.affine)
        files = loose_scan(*write_head(tmp_path / f"{part}{level:.0f}", "01", head, f"_part-{part}"))
        loaded = load_scan(check_scan(files, mask="none"))
        result = reconstruct(loaded.scan, *choose_method("sparsefod", {}))
        tensors = predicted_tensors(result.fit, loaded.scan, result.calibration, SERIAL)
        return np.median(mean_diffusivity(tensors)[phantom.fractions[:, 2] < 0.1]), result.calibration, loaded

    truth, (diffusivity, calibration, loaded) = fit("mag", sigma / 20)[0], fit("real", sigma)
    assert doubts(loaded) == []
    assert diffusivity == pytest.approx(truth, rel=0.02)
    assert calibration.sigma == pytest.approx(sigma, rel=0.1)
    assert fit("mag", sigma)[0] > 1.08 * truth  # The same values, taken for magnitudes.


def test_a_table_of_zeros_is_refused_as_such_and_a_true_b0_series_is_noted(tmp_path):
    blank = replace(still_head(), acquisition=Acquisition(np.zeros(13), np.zeros((13, 3))))
    for run, head in enumerate((still_head(), blank, only(still_head(), [0] * 8)), start=1):
        write_head(tmp_path, "01", head, f"_run-{run}", PhaseEncodingDirection="j")
    sound, lost = find_scans(tmp_path).scans
    assert sound.warnings == ("Note: Skipped sub-01_run-3_dwi.nii.gz: it holds only b=0 volumes.",)
    with pytest.raises(BadDataError, match=r"run-2.* gradient table is all zeros"):
        check_scan(lost)
