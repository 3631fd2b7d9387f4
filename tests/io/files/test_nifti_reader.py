import gzip
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scan_files import AFFINES, Scan, assert_same, load, write_image

from bids_sparsefod.errors import BadDataError, MissingInputError
from bids_sparsefod.io.bids.discovery import loose_scan
from bids_sparsefod.io.dwi.checking import check_scan
from bids_sparsefod.io.files.nifti_reader import load_image

SCAN = Scan.random()


@pytest.fixture
def paths(tmp_path):
    return SCAN.write(tmp_path / "dwi")


def write_raw(path, stored, **fields):
    """Write values as they are, with header fields that nibabel would otherwise choose."""
    header = nib.Nifti1Image(stored, SCAN.affine).header
    for name, value in {"vox_offset": 352, **fields}.items():
        header[name] = value
    path.write_bytes(gzip.compress(header.binaryblock + bytes(4) + stored.tobytes("F")))


@pytest.mark.parametrize("dtype", ["u1", "<i2", ">i2", "u2", "i4", "i8", "f4", ">f8", "c8"])
@pytest.mark.parametrize(("kind", "extension"), [(nib.Nifti1Image, ".nii"), (nib.Nifti2Image, ".nii.gz")])
def test_any_container_and_data_type(tmp_path, dtype, kind, extension):
    paths = SCAN.write(tmp_path / "dwi", extension=extension)
    header = kind.header_class(endianness=">" if ">" in dtype else "<")
    header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"moves the data along"))
    data = SCAN.data * 1j if dtype == "c8" else SCAN.data
    kind(data.astype(dtype), SCAN.affine, header, dtype=dtype).to_filename(paths[0])
    assert_same(load(paths), SCAN)


@pytest.mark.parametrize(("slope", "intercept"), [(0.5, -30), (0, 0), (np.nan, np.nan)])
def test_scaling(paths, slope, intercept):
    stored = (SCAN.data - intercept) / slope if slope > 0 else SCAN.data
    write_raw(paths[0], stored.astype("i2"), scl_slope=slope, scl_inter=intercept)
    assert_same(load(paths), SCAN)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_any_intensity_unit(tmp_path, unit):
    scan = SCAN.but(data=SCAN.data * unit)
    assert_same(load(scan.write(tmp_path / "dwi"), mask="auto"), scan)


@pytest.mark.parametrize("form", ["sform", "qform"])
def test_one_form_is_enough_and_the_other_is_ignored(paths, form):
    image = nib.Nifti1Image(SCAN.data, None)
    image.header.set_sform(SCAN.affine if form == "sform" else np.eye(4), code=int(form == "sform"))
    image.header.set_qform(SCAN.affine if form == "qform" else np.eye(4), code=int(form == "qform"))
    image.to_filename(paths[0])
    assert_same(load(paths), SCAN)


def test_forms_that_disagree_or_are_absent_are_warned_of(paths):
    write_raw(paths[0], SCAN.data, qform_code=1, quatern_b=1, quatern_c=0, quatern_d=0)
    assert_same(load(paths), SCAN, warning="The sform is used")
    write_raw(paths[0], SCAN.data, qform_code=0, sform_code=0)
    assert any("left and right are unknown" in warning for warning in load(paths).warnings)


@pytest.mark.parametrize("shape", [(6, 5, 1), (1, 6, 5), (1, 1, 1)])
def test_a_single_slice_or_voxel(tmp_path, shape):
    scan = Scan.random(shape)
    assert_same(load(scan.write(tmp_path / "dwi"), mask="auto"), scan)


def test_volumes_along_a_fifth_axis(paths):
    write_image(SCAN.data[:, :, :, None], SCAN.affine, paths[0])
    assert_same(load(paths), SCAN)


def test_gzip_in_several_members_or_not_at_all(paths):
    content = gzip.decompress(paths[0].read_bytes())
    for stored in (gzip.compress(content[:1000]) + gzip.compress(content[1000:]), content):
        paths[0].write_bytes(stored)
        assert_same(load(paths), SCAN)


@pytest.mark.parametrize("extension", [".nii", ".nii.gz"])
@pytest.mark.parametrize("keep", [0, 5, 100, 400, -3])
def test_truncation_is_refused_by_the_early_check(tmp_path, extension, keep):
    paths = SCAN.write(tmp_path / "dwi", extension=extension)
    paths[0].write_bytes(paths[0].read_bytes()[:keep])
    with pytest.raises(BadDataError, match=r"dwi\.nii.*truncated"):
        check_scan(loose_scan(*paths))


@pytest.mark.parametrize("where", [-6, 5000], ids=["checksum", "stream"])
def test_damaged_gzip_is_refused(tmp_path, where):
    paths = Scan.random((20, 20, 20)).write(tmp_path / "dwi")
    content = bytearray(paths[0].read_bytes())
    content[where] ^= 255
    paths[0].write_bytes(content)
    with pytest.raises(BadDataError, match=r"dwi\.nii\.gz is (damaged|truncated)"):
        load(paths)


@pytest.mark.parametrize(
    ("data", "fields", "message"),
    [
        (SCAN.data[..., 0], {}, "is a 3-D image"),
        (SCAN.data.reshape(5, 4, 3, 3, 3), {}, "Give a 4-D image"),
        (np.zeros((2, 2, 2, 9), [(channel, "u1") for channel in "RGB"]), {}, "holds colours"),
        (SCAN.data, {"srow_x": 0}, "singular"),
        (SCAN.data, {"srow_x": np.nan}, "not finite"),
        (SCAN.data, {"datatype": 7}, "damaged NIfTI header"),
        (SCAN.data, {"dim": [4, 5, -4, 3, 9, 1, 1, 1]}, "damaged NIfTI header"),
    ],
)
def test_unusable_images_are_refused_by_the_early_check(paths, data, fields, message):
    write_raw(paths[0], data, **fields)
    with pytest.raises(BadDataError, match=rf"dwi\.nii\.gz .*{message}"):
        check_scan(loose_scan(*paths))


@settings(max_examples=150)
@given(changes=st.dictionaries(st.integers(0, 351), st.sampled_from([0, 1, 7, 127, 128, 255]), max_size=12))
def test_a_damaged_header_never_gives_a_traceback(tmp_path_factory, changes):
    content = bytearray(nib.Nifti1Image(SCAN.data, SCAN.affine).to_bytes())
    for position, value in changes.items():
        content[position] = value
    path = tmp_path_factory.getbasetemp() / "damaged.nii"
    path.write_bytes(content)
    try:
        assert np.isfinite(load_image(path)[1]).all()
    except BadDataError as error:
        assert "damaged.nii" in str(error)


@pytest.mark.skipif(sys.platform != "linux", reason="needs an enforced address-space limit")
def test_huge_claims_are_refused_under_a_memory_cap(tmp_path, paths):
    write_raw(tmp_path / "over.nii.gz", SCAN.data, dim=[4, 3000, 3000, 3000, 9, 1, 1, 1])
    write_raw(tmp_path / "under.nii.gz", SCAN.data, dim=[4, 1000, 1000, 1000, 9, 1, 1, 1])
    script = """
import resource, sys
from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.bids import discovery
from bids_sparsefod.io.dwi.checking import check_scan
from bids_sparsefod.pipeline.steps import load_scan
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**28,) * 2)
for image in sys.argv[3:]:
    try:
        load_scan(check_scan(discovery.loose_scan(image, *sys.argv[1:3])))
    except BadDataError as error:
        print(error)
"""
    command = [sys.executable, "-c", script, *paths[1:], tmp_path / "over.nii.gz", tmp_path / "under.nii.gz"]
    over, under = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert "above the limit of 10,000,000,000" in over
    assert "under.nii.gz is truncated" in under


@pytest.mark.parametrize("which", range(3))
def test_content_that_is_not_here_says_how_to_fetch_it(paths, which):
    path = paths[which]
    path.write_text("/annex/objects/MD5E-s1--0123.nii.gz\n")
    with pytest.raises(MissingInputError, match=f"{path.name} is a placeholder.*datalad get"):
        load(paths)
    path.unlink()
    with pytest.raises(MissingInputError, match=f"{path.name} does not exist"):
        load(paths)
    path.symlink_to(".git/annex/objects/absent")
    with pytest.raises(MissingInputError, match=f"{path.name} is a link.*datalad get"):
        load(paths)


def test_any_axis_order_gives_the_same_voxels_in_the_world(tmp_path):
    scan = Scan.random(affine=AFFINES["oblique mirrored"])
    turned = nib.Nifti1Image(scan.data, scan.affine).as_reoriented([[2, -1], [0, 1], [1, 1]])
    first = load(scan.write(tmp_path / "a")).scan
    second = load(scan.but(data=np.asarray(turned.dataobj), affine=turned.affine).write(tmp_path / "b")).scan
    orders = [np.argsort(np.argwhere(each.mask) @ each.affine[0, :3]) for each in (first, second)]
    np.testing.assert_array_equal(first.signal[orders[0]], second.signal[orders[1]])
    np.testing.assert_allclose(first.acquisition.directions, second.acquisition.directions, atol=1e-6)
