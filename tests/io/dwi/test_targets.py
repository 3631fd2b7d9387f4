import numpy as np
import pytest

from bids_sparsefod.errors import BadDataError, MissingInputError, UsageError
from bids_sparsefod.io.dwi.targets import target_directions
from bids_sparsefod.methods.signal.settings import parse_resample_to
from bids_sparsefod.model.sphere import even_axes

AXES = even_axes(10)
RAS, LPS = np.diag([2.0, 2, 2, 1]), np.diag([-2.0, -2, 2, 1])


@pytest.mark.parametrize(
    ("affine", "convention", "fix", "signs"),
    [
        (RAS, "bids", "", [-1, 1, 1]),
        (LPS, "bids", "", [1, -1, 1]),
        (LPS, "voxel", "", [-1, -1, 1]),
        (LPS, "world", "", [1, 1, 1]),
        (RAS, "bids", "flip-z", [-1, 1, -1]),
    ],
)
def test_a_file_is_read_in_the_scans_convention_without_its_zeros(tmp_path, affine, convention, fix, signs):
    np.savetxt(tmp_path / "to.bvec", np.insert(AXES, [0, 4], 0, axis=0).T)
    np.testing.assert_allclose(target_directions(tmp_path / "to.bvec", affine, convention, fix), AXES * signs)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (np.zeros((0, 3)), "no numbers"),
        (np.zeros((10, 3)), "no direction"),
        (AXES[:, :2], "2 rows of 10"),
        (AXES[:4], "too few directions"),
        (np.tile(AXES[:1], (20, 1)), "1 distinct"),
        (AXES * [1, 1, 0], "planes"),
        (np.vstack([AXES, [np.nan, 0, 1]]), "NaN"),
        (np.tile(AXES, (101, 1)), "1010 directions"),
    ],
)
def test_an_unusable_file_is_refused_by_name(tmp_path, table, cause):
    np.savetxt(tmp_path / "to.bvec", table.T)
    with pytest.raises(BadDataError, match=f"to.bvec.*{cause}"):
        target_directions(tmp_path / "to.bvec", RAS)


@pytest.mark.parametrize("text", ["0", "-3", "5", "1001", "6.5", "nan"])
def test_an_unusable_number_is_refused(text):
    with pytest.raises(UsageError, match=f"--resample-to {text} "):
        target_directions(parse_resample_to(text), RAS)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(MissingInputError, match=r"absent\.bvec"):
        target_directions(parse_resample_to(str(tmp_path / "absent.bvec")), RAS)
