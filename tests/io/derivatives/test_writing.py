"""Headers and sidecars say what is true, and what BIDS and the BEP016 draft require."""

import json
import shutil
from pathlib import Path
from urllib.parse import unquote, urlparse

import nibabel as nib
import numpy as np
import pytest
from app_runs import QUICK, make_dataset, make_qsiprep_dataset, read_map, read_sidecar, run, scan_path, validator_errors

from bids_sparsefod.cli import tools

DRAFT_TYPES = {"scalar", "dec", "unitspherical", "spherical", "unit3vector", "3vector", "tensor", "sh", "amplitudes"}


@pytest.fixture(scope="module")
def in_mm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mm")
    dataset = make_dataset(folder / "in", shape=(8, 8, 4))
    assert run(dataset, folder / "out", *QUICK) == 0
    return dataset, read_map(folder / "out")


def relabel(source, path, factor, unit, codes=(1, 1)):
    image = nib.load(source)
    affine = image.affine * [[factor], [factor], [factor], [1]]
    changed = nib.Nifti1Image(np.asarray(image.dataobj), affine)
    changed.header.set_xyzt_units(unit)
    changed.set_sform(affine, codes[0])
    changed.set_qform(affine, codes[1])
    nib.save(changed, path)
    return affine


@pytest.mark.parametrize(
    ("factor", "unit", "codes", "kept"),
    [
        (1e3, "micron", (4, 1), (4, 1)),
        (1e-3, "meter", (0, 2), (2, 2)),
        (1, "micron", (4, 0), (4, 4)),  # The unit is wrong.
    ],
)
def test_results_keep_the_inputs_unit_and_space(factor, unit, codes, kept, in_mm, tmp_path):
    dataset, output = shutil.copytree(in_mm[0], tmp_path / "in"), tmp_path / "out"
    affine = relabel(scan_path(dataset), scan_path(dataset), factor, unit, codes)
    (truth,) = dataset.glob("derivatives/*")
    flags = ("--method", "nnls", "shl2", "--export", "dyads", "fixels", "--no-report", "-d", truth)
    assert run(dataset, output, *flags) == 0
    tables = [str(scan_path(dataset, extension=extension)) for extension in (".nii.gz", ".bval", ".bvec")]
    assert tools.main(["subsample", *tables, str(output / "short.nii.gz"), "-n", "10"]) == 0

    np.testing.assert_allclose(read_map(output), in_mm[1], atol=1e-3)
    paths = [*output.rglob("*.nii.gz"), *output.rglob("index.nii")]
    assert all(any(word in path.name for path in paths) for word in ("scores", "dyads1", "shl2_dwi", "mask", "index"))
    for image in map(nib.load, paths):
        header = image.header
        assert (header.get_xyzt_units()[0], header["sform_code"], header["qform_code"]) == (unit, *kept)
        np.testing.assert_allclose(image.affine, affine, rtol=1e-6)
    assert any("no diffusion scan has" in text for text in read_sidecar(output)["Warnings"]) == (factor == 1)


@pytest.mark.parametrize(("factor", "unit"), [(1e3, "micron"), (1e3, "mm"), (1, "mm")])
def test_a_mask_fits_a_scan_in_microns_however_it_is_labelled(factor, unit, in_mm, tmp_path):
    dataset, mask = shutil.copytree(in_mm[0], tmp_path / "in"), np.ones((8, 8, 4), np.uint8)
    mask[:3] = 0
    nib.save(nib.Nifti1Image(mask, nib.load(scan_path(dataset)).affine), tmp_path / "plain.nii")
    relabel(tmp_path / "plain.nii", tmp_path / "mask.nii", factor, unit)
    relabel(scan_path(dataset), scan_path(dataset), 1e3, "micron")
    assert run(dataset, tmp_path / "out", "--response-only", "--no-report", "--mask", tmp_path / "mask.nii") == 0
    np.testing.assert_array_equal(nib.load(next(tmp_path.glob("out/**/*_mask.nii.gz"))).dataobj, mask)


def resolve(uri, output):
    scheme, name, path = uri.split(":", 2)
    assert scheme == "bids"
    link = json.loads((output / "dataset_description.json").read_text())["DatasetLinks"][name]
    return Path(unquote(urlparse(link).path), path).resolve()


def test_sidecars_have_the_drafts_keys_and_every_source_resolves(tmp_path, require):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "real")
    dataset, output = make_qsiprep_dataset(tmp_path / "link/in", ("01", "02"), (6, 6, 4)), tmp_path / "out"
    masks = {"01": tmp_path / "my masks/sub-01/dwi", "02": tmp_path / "elsewhere"}
    for subject, folder in masks.items():
        folder.mkdir(parents=True)
        masks[subject] = Path(shutil.move(next(dataset.glob(f"sub-{subject}/dwi/*_mask.nii.gz")), folder))
    flags = ("--method", "nnls", "shl2", "--no-report", "--participant-label")
    assert run(dataset, output, *flags, "01", "--mask", "auto", "-d", tmp_path / "my masks") == 0
    assert run(dataset, output, *flags, "02", "--mask", masks["02"]) == 0

    for subject, mask in masks.items():
        expected = {mask.resolve(), *(path.resolve() for path in dataset.glob(f"sub-{subject}/dwi/*"))}
        images = list(output.glob(f"sub-{subject}/dwi/*.nii.gz"))
        assert len(images) > 8
        for path in images:
            keys = json.loads(path.with_suffix("").with_suffix(".json").read_text())
            assert {resolve(uri, output) for uri in keys["Sources"]} == expected
            assert resolve(keys["SpatialReference"], output).name.endswith("_dwi.nii.gz")
            assert keys["SkullStripped"] is True
            if "_dwimap" in path.name and nib.load(path).ndim > 3:
                assert keys["OrientationEncoding"]["Type"] in DRAFT_TYPES
    assert validator_errors(require("bids-validator-deno"), output) == []
