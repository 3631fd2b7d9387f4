import functools
from dataclasses import replace

import numpy as np
import pytest
from scan_files import AFFINES, Scan

from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.frames import FIXES, bvec_frame, fix_matrix
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.table.coherence import likely_fixes


def masked(scan, noise):
    signal = np.abs(scan.data + np.random.default_rng(0).normal(0, noise, scan.data.shape)).astype("f4")
    mask = np.ones(signal.shape[:3], bool)
    return MaskedScan(signal[mask], mask, scan.affine, Acquisition(scan.bvals, scan.directions))


@functools.cache
def tangle(grid):
    return masked(Scan.of_bundles(AFFINES[grid]), noise=10)


def needing(fix, scan):
    frame = bvec_frame(scan.affine)
    wrong = scan.acquisition.directions @ (frame @ fix_matrix(fix).T @ np.linalg.inv(frame)).T
    return replace(scan, acquisition=Acquisition(scan.acquisition.bvals, wrong))


def verdict(scan, applied=""):
    return likely_fixes(scan, bvec_frame(scan.affine), applied)


@pytest.mark.parametrize("fix", FIXES)
def test_every_flip_and_swap_is_named(fix):
    assert verdict(needing(fix, tangle("sagittal"))) == ([fix] if fix else [])


@pytest.mark.parametrize("grid", ["RAS", "oblique anisotropic", "oblique mirrored"])
def test_the_fix_is_in_the_axes_of_the_file(grid):
    assert verdict(tangle(grid)) == []
    assert verdict(needing("flip-y", tangle(grid))) == ["flip-y"]


def test_a_single_slice_admits_that_two_flips_look_alike():
    flat = masked(Scan.of_bundles(AFFINES["RAS"], shape=(90, 90, 1), count=40, spread=(1, 1, 0)), noise=10)
    assert sorted(verdict(needing("flip-y", flat))) == ["flip-x", "flip-y"]


def test_a_wrong_fix_is_replaced_and_not_added_to():
    flipped_then_swapped = needing("swap-xy,flip-x", tangle("RAS"))
    assert verdict(flipped_then_swapped, applied="swap-xy") == ["flip-x"]


@pytest.mark.parametrize("snr", [None, 20])
@pytest.mark.parametrize("geometry", ["mixed", "crossing", "curved", "kissing", "fanning", "thin"])
def test_no_false_alarm_on_phantoms(geometry, snr):
    assert verdict(simulate_scan(make_phantom(geometry), even_scheme(), snr=snr)) == []


@pytest.mark.parametrize("noise", [0, 10])
@pytest.mark.parametrize("shape", [(16, 16, 16), (40, 40, 1), (1, 1, 1)])
def test_no_alarm_without_evidence(shape, noise):
    uniform = Scan.of_fibres(np.broadcast_to([0.6, 0.8, 0], (*shape, 3)), (0,) + (1000,) * 12, AFFINES["RAS"])
    for scan in (Scan.random(shape), uniform, uniform.but(data=np.ones_like(uniform.data))):
        assert verdict(masked(scan, noise)) == []


@pytest.mark.parametrize("noise", [0, 5])
@pytest.mark.parametrize("axis", [(0, 0, 1), (1, 2, 3.1)])
def test_rings_are_not_mistaken_for_a_fan(axis, noise):
    rings = np.cross(np.moveaxis(np.indices((24, 24, 24)), 0, -1) - 11.5, axis)
    scan = Scan.of_fibres(rings / np.linalg.norm(rings, axis=-1, keepdims=True), (0,) + (1000,) * 12, AFFINES["RAS"])
    assert verdict(masked(scan, noise)) == []
