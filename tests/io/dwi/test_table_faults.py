import functools
import re

import numpy as np
import pytest
from scan_files import AFFINES, Scan, assert_same, load, make_affine, warnings_of
from scipy.spatial.transform import Rotation

from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.preparation.calibration.estimation import calibrate
from bids_sparsefod.preparation.table.order import find_disorder

TWO_SHELLS = Scan.random(bvals=(0,) + (700, 2000) * 6)


@functools.cache
def tangle(tilt=0):
    return Scan.of_bundles(make_affine(degrees=(tilt, 0, 0)), shape=(28, 28, 28), count=120)


@pytest.fixture
def warning_for(tmp_path):
    def warning_for(scan, convention="bids"):
        (warning,) = warnings_of(load(scan.write(tmp_path / "dwi", convention, extension=".nii")))
        return warning

    return warning_for


@pytest.mark.parametrize("turn", [(20, 0, 0), (0, 25, 25), (0, 0, 55)])
def test_a_rotated_table_is_named_with_its_angle(warning_for, turn):
    rotation = Rotation.from_rotvec(turn, degrees=True)
    warning = warning_for(tangle().but(directions=rotation.apply(tangle().directions)))
    assert int(re.search(r"rotated by about (\d+) degrees", warning)[1]) == pytest.approx(np.linalg.norm(turn), abs=5)
    assert "--bvec" not in warning


def test_world_vectors_beside_a_tilted_image_are_told_their_convention(warning_for):
    assert "--bvec-convention world" in warning_for(tangle(30), "world")


@pytest.mark.parametrize(
    ("order", "hint"),
    [
        (np.roll(range(12), 1), "1 weighted volume too late"),
        (np.roll(range(12), -2), "2 weighted volumes too early"),
        (np.random.default_rng(0).permutation(12), "direction. Nothing"),
    ],
)
def test_directions_out_of_step_are_not_called_a_swap(warning_for, order, hint):
    warning = warning_for(tangle().but(directions=tangle().directions[[0, *(order + 1)]]))
    assert "out of step" in warning and hint in warning and "swap" not in warning


@pytest.mark.parametrize("geometry", ["curved", "crossing", "fanning"])
def test_sharp_bundles_are_not_taken_for_a_table_out_of_step(geometry):
    scan = simulate_scan(make_phantom(geometry, (20, 20, 5)), even_scheme(30, 4000), snr=20)
    assert find_disorder(scan) is None


@pytest.mark.parametrize(
    "squares", [TWO_SHELLS.bvals / 2000, np.full(13, 0.25), np.resize([0.5, 1, 1.25], 13)], ids=["by b", "alike", "any"]
)
def test_the_decay_decides_whether_scaled_vectors_change_b(tmp_path, squares):
    scaled = TWO_SHELLS.but(directions=TWO_SHELLS.directions * np.sqrt(squares)[:, None])
    loaded = load(scaled.write(tmp_path / "dwi"))
    assert_same(loaded, TWO_SHELLS, warning="already the true ones. They were kept")
    assert not loaded.estimates["BValueScaling"]

    nominal = np.divide(scaled.bvals, squares, np.zeros(13), where=squares > 0)
    assert_same(load(scaled.but(bvals=nominal).write(tmp_path / "dwi")), TWO_SHELLS, warning="was rescaled")


@pytest.mark.parametrize(("factor", "cause"), [(1, None), (0.4, "faster than free water"), (30, "slower than")])
def test_a_response_that_no_tissue_has_is_named(tmp_path, factor, cause):
    scan = Scan.of_bundles(AFFINES["RAS"], shape=(10, 10, 10), count=4)
    scan = load(scan.but(bvals=scan.bvals * factor).write(tmp_path / "dwi")).scan
    for response, remedy in ((None, ".bval"), (Response.of_fibre(1.7e-3 / factor, 3e-4 / factor), "--response")):
        found = [warning for warning in calibrate(scan, response=response).warnings if "No tissue" in warning]
        assert [cause in warning and remedy in warning for warning in found] == [True] * bool(cause)
