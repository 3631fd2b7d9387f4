"""Reading an atlas in each format, and refusing bad ones."""

import os
import zipfile

import nibabel as nib
import numpy as np
import pytest
from scan_files import AFFINES
from tract_cohort import bundles, save_streamlines
from trx import trx_file_memmap

from bids_sparsefod.errors import BadDataError, MissingInputError
from bids_sparsefod.io.tracts.atlas import atlas_digest, atlas_files, read_atlas
from bids_sparsefod.io.tracts.streamlines import read_streamlines

LINES = bundles()["CC"].astype(np.float32)


def save(path, lines=LINES):
    """Write world streamlines against an oblique image, which the formats treat differently."""
    tractogram = nib.streamlines.Tractogram(list(lines), affine_to_rasmm=np.eye(4))
    affine = AFFINES["oblique mirrored"]
    if path.suffix == ".trx":
        reference = nib.Nifti1Image(np.zeros((9, 9, 9), "u1"), affine)
        trx_file_memmap.save(trx_file_memmap.TrxFile.from_tractogram(tractogram, reference), str(path))
    elif path.suffix == ".trk":
        header = {"voxel_to_rasmm": affine, "voxel_sizes": nib.affines.voxel_sizes(affine), "dimensions": (9, 9, 9)}
        nib.streamlines.save(tractogram, path, header=header | {"voxel_order": "".join(nib.aff2axcodes(affine))})
    else:
        save_streamlines(lines, path)
    return path


@pytest.mark.parametrize("extension", [".tck", ".trk", ".trx"])
def test_every_format_gives_world_millimetres_and_is_left_untouched(extension, tmp_path):
    path = save(tmp_path / f"CC{extension}")
    path.chmod(0o444)
    before = path.stat().st_mtime_ns
    points, counts = read_streamlines(path)
    assert counts.tolist() == [LINES.shape[1]] * len(LINES)
    np.testing.assert_allclose(points, LINES.reshape(-1, 3), atol=1e-3)
    assert (path.stat().st_mtime_ns, list(tmp_path.iterdir())) == (before, [path])


@pytest.mark.parametrize("extension", [".tck", ".trk", ".trx"])
@pytest.mark.parametrize("kept", [0, 10, 1000 + 10 * (4 + 12 * LINES.shape[1]), -7])  # The third ends a .trk's line.
def test_a_file_that_was_cut_short_is_refused(extension, kept, tmp_path):
    path = save(tmp_path / f"CC{extension}")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(BadDataError, match=rf"CC\{extension} .*Copy or convert it again"):
        read_atlas(tmp_path)


def test_other_files_are_passed_over_and_an_empty_bundle_keeps_its_name(tmp_path):
    save(tmp_path / "CC.left.tck")
    save(tmp_path / "none.tck", [])
    for name in ("README.txt", "._CC.left.tck"):
        (tmp_path / name).write_text("no streamlines")
    atlas = read_atlas(tmp_path)
    assert (list(atlas.files), [bundle.name for bundle in atlas.bundles]) == (["CC.left", "none"], ["CC.left"])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "holds no .tck, .trk or .trx file"),
        ({"inner/bundles/CC.tck": LINES}, r"Did you mean .*bundles\?"),
        ({"CC.tck": LINES[:, :1]}, "is empty"),
        ({"CC.tck": LINES, "cc.trk": LINES}, "one name to two bundles"),
        ({"CC.tck": 1000 * LINES}, "mm across"),
        ({"CC.trk": np.where(LINES > 20, np.nan, LINES)}, "not numbers"),
    ],
)
def test_what_is_no_atlas_is_refused(files, message, tmp_path):
    for name, lines in files.items():
        save(tmp_path / name, lines)
    with pytest.raises(BadDataError, match=message):
        read_atlas(tmp_path)


def test_a_missing_folder_is_refused(tmp_path):
    with pytest.raises(MissingInputError, match="Cannot read the folder"):
        atlas_files(tmp_path / "missing")


def test_an_enormous_atlas_is_refused_without_being_read(tmp_path):
    os.truncate(save(tmp_path / "CC.tck"), 10**9)
    with pytest.raises(BadDataError, match=r"CC\.tck holds 1,000 MB"):
        atlas_files(tmp_path)
    for number in range(1000):
        (tmp_path / f"{number}.tck").touch()
    with pytest.raises(BadDataError, match="1,001 bundles"):
        atlas_files(tmp_path)


def test_a_compressed_file_counts_at_its_full_size(tmp_path):
    with zipfile.ZipFile(tmp_path / "CC.trx", "w") as archive:
        archive.writestr("positions.3.float32", b"")
        archive.infolist()[0].file_size = 10**9
    with pytest.raises(BadDataError, match="1,000 MB"):
        atlas_files(tmp_path)


def test_the_digest_follows_names_and_content_but_not_the_place(tmp_path):
    files = {"a/CC.tck": LINES, "b/CC.tck": LINES, "c/CG.tck": LINES, "d/CC.tck": LINES + 1}
    first, moved, *others = (atlas_digest(save(tmp_path / name, lines).parent) for name, lines in files.items())
    assert first == moved
    assert first not in others
