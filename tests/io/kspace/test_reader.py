import subprocess

import h5py
import ismrmrd
import numpy as np
import pytest
from ismrmrd import xsd
from kspace_files import (
    BVALS,
    DIRECTIONS,
    FLIP,
    OBLIQUE,
    PIXEL,
    SPACING,
    THICKNESS,
    Scan,
    flagged_readout,
    truth,
    write_gradient_files,
)

from bids_sparsefod.errors import BadDataError, MissingInputError
from bids_sparsefod.evaluation.kspace.simulation import Protocol, simulate_kspace, simulate_noise_scans
from bids_sparsefod.io.dwi.scan_files import GradientSettings
from bids_sparsefod.io.kspace.discovery import find_kspace_files
from bids_sparsefod.io.kspace.reader import read_kspace
from bids_sparsefod.io.kspace.writer import write_kspace
from bids_sparsefod.methods.kspace.api import fit_kspace
from bids_sparsefod.model.kspace.encoding import to_image
from bids_sparsefod.model.kspace.noise import measure_levels
from bids_sparsefod.model.scan.acquisition import Acquisition

LEFT_HANDED = OBLIQUE * [[1], [1], [-1]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sub-01_dwi.h5"


def assert_recovers_the_anatomy(path, tolerance=1e-3):
    """Compare with the truth at the world positions that the affine claims."""
    fit = fit_kspace(read_kspace(path), "mb")
    s0, tensors = truth(fit.s0.shape, fit.affine)
    assert np.sqrt(np.mean((fit.s0 - s0) ** 2)) < 100 * max(tolerance, 5e-3)
    assert np.sqrt(np.mean((fit.tensors - tensors)[s0 > 0] ** 2)) < 1e-3 * tolerance
    return fit


@pytest.mark.parametrize(
    "options",
    [
        {"heights": (-1, 0, 1)},
        {"heights": (1, 0, -1)},
        {"heights": (0, -1, 1), "axes": LEFT_HANDED},
        {"matrix": (17, 16), "encoded": (34, 16)},
        {"encoded": (36, 20), "coils": 3},
        {"coils": 14},
        {"averages": 2},
        {"counter": "repetition"},
        {"counter": "average"},
        {"counter": "user_3"},
    ],
    ids=lambda options: "-".join(options),
)
def test_complete_data_give_the_anatomy_in_world_axes(path, options):
    scan = Scan(**options)
    fit = assert_recovers_the_anatomy(scan.write(path))
    assert fit.s0.shape == (*scan.matrix, len(scan.heights))
    slice_size = SPACING if len(scan.heights) > 1 else THICKNESS
    np.testing.assert_allclose(np.linalg.norm(fit.affine[:3, :3], axis=0), [*PIXEL, slice_size], rtol=1e-5)


@pytest.mark.parametrize("options", [{"first_line": 3}, {"first_sample": 8, "encoded": (36, 15)}])
def test_partial_fourier_is_filled_in(path, options):
    assert assert_recovers_the_anatomy(Scan(**options).write(path), tolerance=0.03).s0.shape == (18, 15, 1)


def test_averages_that_share_out_the_lines_are_one_image(path):
    def share_out(header, readouts):
        for readout in readouts:
            readout.idx.average = readout.idx.kspace_encode_step_1 % 2

    assert read_kspace(Scan().write(path, share_out)).sampling.lines.shape == (1, 7, 15)
    assert_recovers_the_anatomy(path)


def test_samples_to_discard_and_an_unset_centre(path):
    def pad(header, readouts):
        for readout in readouts:
            samples = np.pad(readout.data, [(0, 0), (3, 1)], constant_values=1e4)
            readout.resize(samples.shape[1], 1)
            readout.data[:], readout.discard_pre, readout.discard_post, readout.center_sample = samples, 3, 1, 0

    assert_recovers_the_anatomy(Scan().write(path, pad))


def test_navigators_and_separate_calibration_are_left_out(path):
    def add(header, readouts):
        factor = xsd.accelerationFactorType(kspace_encoding_step_1=1, kspace_encoding_step_2=1)
        header.encoding[0].parallelImaging = xsd.parallelImagingType(
            accelerationFactor=factor, calibrationMode=xsd.calibrationModeType.SEPARATE
        )
        for flag in (
            ismrmrd.ACQ_IS_NAVIGATION_DATA,
            ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
            ismrmrd.ACQ_IS_PARALLEL_CALIBRATION,
        ):
            readouts.insert(5, flagged_readout(np.full((1, 18), 1e4), flag))

    assert_recovers_the_anatomy(Scan().write(path, add))


@pytest.mark.parametrize("axes", [OBLIQUE, LEFT_HANDED])
def test_gradient_files_follow_the_bids_rule_for_the_output_grid(path, axes):
    Scan(axes=axes, counter="set").write(path, lambda header, _: setattr(header, "sequenceParameters", None))
    vectors = DIRECTIONS @ (axes * FLIP).T
    write_gradient_files(path, BVALS, vectors * [-1 if np.linalg.det(axes) > 0 else 1, 1, 1])
    assert_recovers_the_anatomy(path)
    write_gradient_files(path, BVALS, vectors)
    read = read_kspace(path, GradientSettings(bvec_convention="voxel")).sampling.acquisition
    np.testing.assert_allclose(read.directions, DIRECTIONS, atol=1e-5)


def test_the_header_comes_before_gradient_files(path):
    write_gradient_files(path, 2 * BVALS, DIRECTIONS[:, ::-1])
    assert_recovers_the_anatomy(Scan().write(path))


def test_noise_scans_are_scaled_to_the_imaging_bandwidth(path):
    mixing = np.array([[2, 0], [1j, 1]])
    noise = mixing @ (np.random.default_rng(0).normal(size=(2, 4000, 2)) @ [1, 1j])
    scan = flagged_readout(noise, ismrmrd.ACQ_IS_NOISE_MEASUREMENT, sample_time_us=20.0)
    kspace = read_kspace(Scan(coils=2).write(path, lambda _, readouts: readouts.insert(0, scan)))
    np.testing.assert_allclose(kspace.noise_covariance, 4 * 2 * mixing @ mixing.conj().T, atol=1.5)
    whitener = measure_levels(kspace).whitener
    white = whitener @ kspace.noise_covariance @ whitener.conj().T
    np.testing.assert_allclose(white, np.eye(2) * np.trace(kspace.noise_covariance) / 2, atol=1e-6)


@pytest.mark.parametrize(
    ("flags", "source"), [("-r 7 -C", "noise scans"), ("-r 4 -a 2 -w 16 -k", "data")], ids=["full", "accelerated"]
)
def test_a_file_from_ismrmrd_tools(path, require, flags, source):
    command = [require("ismrmrd_generate_cartesian_shepp_logan"), "-m", "48", "-c", "4", "-n", "0.01", "-o", path]
    subprocess.run([*command, *flags.split()], check=True, capture_output=True)
    n_volumes = 7 if source == "noise scans" else 8
    write_gradient_files(path, np.resize(BVALS, n_volumes), np.resize(DIRECTIONS, (n_volumes, 3)))
    with h5py.File(path) as file:
        phantom, coils = (file["dataset"][name][0].view(np.complex64) for name in ("phantom", "csm"))
    expected = (np.abs(phantom) * np.linalg.norm(coils, axis=0)).T

    fit = fit_kspace(read_kspace(path))

    assert np.linalg.norm(fit.s0[..., 0] - expected) < 0.1 * np.linalg.norm(expected)
    assert np.median(fit.md[..., 0][expected > 0.2]) < 5e-5  # Every repetition shows the same image.
    assert fit.estimates["NoiseSource"] == source
    assert fit.estimates["NoiseSigma"] == pytest.approx(0.01, rel=0.2)
    assert any("no directions" in warning for warning in fit.warnings)


def test_what_we_write_is_read_back_by_the_package_and_by_us(path):
    affine = np.eye(4)
    affine[:3] = np.column_stack([LEFT_HANDED.T * [2, 2.5, 3], [5, -7, 11]])
    images = np.random.default_rng(0).uniform(1, 2, (11, 20, 3, 7))
    protocol = Protocol(acceleration=2, coils=2, snr=20)
    written = simulate_kspace(images, affine, Acquisition(BVALS, DIRECTIONS), protocol)
    read = read_kspace(write_kspace(written, path, simulate_noise_scans(written, protocol)))

    np.testing.assert_allclose(read.affine, affine, atol=1e-4)
    np.testing.assert_allclose(read.sampling.acquisition.directions, DIRECTIONS, atol=1e-12)
    np.testing.assert_array_equal(read.read_samples(2), written.read_samples(2))
    assert measure_levels(read).sigma == pytest.approx(measure_levels(written).sigma, rel=0.15)
    with ismrmrd.Dataset(path, mode="r") as dataset:
        assert len(xsd.CreateFromDocument(dataset.read_xml_header()).sequenceParameters.diffusion) == 7
        last = dataset.read_acquisition(dataset.number_of_acquisitions() - 1)
    np.testing.assert_array_equal(last.data, written.read_samples(2)[6, :, :, last.idx.kspace_encode_step_1])
    np.testing.assert_allclose(last.position[:] * FLIP, affine[:3] @ [5, 10, 2, 1], atol=1e-4)


def test_a_finer_recon_matrix_interpolates(path):
    def refine(header, _):
        header.encoding[0].reconSpace.matrixSize.y = 30

    coarse = to_image(read_kspace(Scan().write(path)).read_samples(0))
    kspace = read_kspace(Scan().write(path, refine))
    assert np.linalg.norm(kspace.affine[:3, 1]) == pytest.approx(PIXEL[1] / 2)
    np.testing.assert_allclose(to_image(kspace.read_samples(0))[..., 1::2] * np.sqrt(2), coarse, atol=1e-3)


def _trajectory(name):
    return lambda header, _: setattr(header.encoding[0], "trajectory", xsd.trajectoryType(name))


def _counter(name):
    return lambda _, readouts: setattr(readouts[0].idx, name, 1)


def _drop_centre(_, readouts):
    readouts[:] = [each for each in readouts if (each.idx.contrast, each.idx.kspace_encode_step_1) != (3, 7)]


def _only_noise(_, readouts):
    readouts[:] = [flagged_readout(np.ones((1, 18)), ismrmrd.ACQ_IS_NOISE_MEASUREMENT)]


@pytest.mark.parametrize(
    ("options", "edit", "message"),
    [
        ({}, _trajectory("spiral"), "non-Cartesian"),
        ({}, lambda _, readouts: readouts[1].set_flag(ismrmrd.ACQ_IS_REVERSE), "reversed.*no navigators"),
        ({}, _drop_centre, "centre of k-space is not sampled in image 3"),
        ({"n_volumes": 6}, None, "5 distinct gradient directions"),
        ({}, lambda header, _: setattr(header, "sequenceParameters", None), "no gradient table.*sub-01_dwi.bval"),
        ({}, lambda header, _: header.sequenceParameters.diffusion.pop(), "6 entries.*7 values"),
        ({}, _counter("kspace_encode_step_2"), "3-D"),
        ({}, _counter("phase"), "phase counter varies"),
        ({}, lambda _, readouts: readouts[0].resize(10, 1), "number_of_samples varies"),
        ({}, lambda _, readouts: readouts[0].read_dir.__setitem__(0, 0.0), "not all oriented alike"),
        ({}, lambda header, _: setattr(header.encoding[0].reconSpace.fieldOfView_mm, "x", 0.0), "no usable grid"),
        ({}, _only_noise, "no imaging readouts"),
        ({"heights": (0, 1, 3)}, None, "not evenly spaced"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(path, options, edit, message):
    with pytest.raises(BadDataError, match=f"sub-01_dwi.h5.*{message}"):
        read_kspace(Scan(**options).write(path, edit))


def _truncate(path):
    path.write_bytes(path.read_bytes()[:20_000])


def _break_header(path):
    with h5py.File(path, "r+") as file:
        file["dataset/xml"][0] = file["dataset/xml"][0][:300]


def _drop_samples(path):
    with h5py.File(path, "r+") as file:
        record = file["dataset/data"][3]
        record["data"] = record["data"][:4]
        file["dataset/data"][3] = record


@pytest.mark.parametrize("damage", [_truncate, _break_header, _drop_samples, lambda path: path.write_text("text")])
def test_a_damaged_file_is_refused_by_name(path, damage):
    damage(Scan().write(path))
    with pytest.raises(BadDataError, match=r"sub-01_dwi\.h5.*damaged"):
        fit_kspace(read_kspace(path))


def test_a_missing_file(path):
    with pytest.raises(MissingInputError):
        read_kspace(path)


def test_discovery_selects_by_whole_labels(tmp_path):
    names = ["sub-1/dwi/sub-1_dwi.h5", "sub-10/ses-a/dwi/sub-10_ses-a_dwi.mrd", "sub-10/ses-b/dwi/sub-10_ses-b_dwi.h5"]
    paths = [tmp_path / "sourcedata" / name for name in (*names, "sub-1/dwi/._sub-1_dwi.h5", "sub-1/anat/a_dwi.h5")]
    for each in paths:
        each.parent.mkdir(parents=True, exist_ok=True)
        each.touch()
    assert find_kspace_files(tmp_path) == paths[:3]
    assert find_kspace_files(tmp_path, ["sub-1"]) == paths[:1]
    assert find_kspace_files(tmp_path, sessions=["b"]) == paths[2:3]
