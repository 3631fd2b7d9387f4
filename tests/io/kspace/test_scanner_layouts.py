import ismrmrd
import numpy as np
import pytest
from ismrmrd import xsd
from kspace_files import flagged_readout, truth
from scanner_files import CALIBRATION, SIZE, Protocol

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.kspace.reader import read_kspace
from bids_sparsefod.methods.kspace.api import fit_kspace

EPI = {"oversampling": 2, "epi": True}
CLINICAL = EPI | {"first_line": 4, "step": 2, "reference": "separate"}
LAYOUTS = {
    "full": {},
    "header lacks the oversampling": {"oversampling": 2},
    "oversampling was removed": {"header_oversampling": 2},
    "partial Fourier": {"first_line": 5},
    "reference scan": {"reference": "separate"},
    "parallel": {"step": 2, "reference": "separate"},
    "epi": EPI,
    "clinical": CLINICAL,
    "threefold, missing k = 0": CLINICAL | {"step": 3, "coils": 8},
    "embedded reference": {"step": 2, "reference": "embedded"},
    "reference embedded in b=0": {"step": 2, "reference": "embedded once"},
    "gradient-echo reference": CLINICAL | {"reference": "gradient echo"},
    "echoes moved by motion": {"step": 2, "reference": "separate", "motion": 25.0},
    "averages": CLINICAL | {"averages": 2},
    "many coils": CLINICAL | {"coils": 14},
    "slices": CLINICAL | {"heights": (0, -1, 1)},
    "two shots": EPI | {"shots": 2},
    "unequal ramps": EPI | {"lobe": (90, 400, 150, 10)},
    "steep ghost": EPI | {"ghost": (3.0, 9.0)},
    "curved ghost": EPI | {"ghost": (0.2, 1.0, 0.8)},
    "something beside the image": EPI | {"beside": 200.0},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sub-01_dwi.h5"


def fit_anatomy(path, method="mbjsc", iterations=15):
    """Fit the file, and compare with the truth at the world positions that the affine claims."""
    fit = fit_kspace(read_kspace(path), method, kspace_iterations=iterations)
    s0, tensors = truth(fit.s0.shape, fit.affine)
    assert fit.s0.shape[:2] == (SIZE, SIZE)
    assert np.linalg.norm(fit.s0 * s0.sum() / fit.s0.sum() - s0) < 0.04 * np.linalg.norm(s0)
    assert np.sqrt(np.mean((fit.tensors - tensors)[s0 > 0] ** 2)) < 2e-5
    return fit


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_anatomy(path, layout):
    assert fit_anatomy(Protocol(**LAYOUTS[layout]).write(path)).warnings == ()


@pytest.mark.parametrize("method", ["mb", "mbjsc"])
def test_both_methods_stop_at_the_anatomy(path, method):
    assert fit_anatomy(Protocol(**CLINICAL).write(path), method, iterations=None).converged.all()


@pytest.mark.parametrize("vendor", ["SIEMENS", "Siemens Healthineers"])
@pytest.mark.parametrize("layout", ["partial Fourier", "gradient-echo reference", "slices"])
def test_siemens_data_give_the_anatomy_and_its_fibres(path, layout, vendor):
    assert fit_anatomy(Protocol(**LAYOUTS[layout], vendor=vendor).write(path)).warnings == ()


def test_siemens_noise_is_read_as_its_images_are(path):
    def add_noise(_, readouts):
        noise = np.random.default_rng(0).normal(size=(200, 2)) @ [1, 1j]
        readouts.insert(0, flagged_readout(np.outer([1, 1j], noise), ismrmrd.ACQ_IS_NOISE_MEASUREMENT))
        for readout in readouts[1:]:
            readout.data[1] = 1j * readout.data[0]

    kspace = read_kspace(Protocol(coils=2, vendor="SIEMENS").write(path, add_noise))
    first, second = kspace.read_slice(0).samples[0].reshape(2, -1)
    covariance = kspace.noise_covariance
    assert covariance[1, 0] / covariance[0, 0] == pytest.approx(
        np.vdot(first, second) / np.vdot(first, first), abs=1e-4
    )


def test_another_vendor_is_read_as_it_is_with_a_note(path):
    def name(header, _):
        header.acquisitionSystemInformation = xsd.acquisitionSystemInformationType(systemVendor="Philips")

    (warning,) = fit_anatomy(Protocol().write(path, name)).warnings
    assert warning.startswith("Note:") and "Philips has not been checked" in warning


def test_a_reference_scan_in_its_own_encoding_space(path):
    def move(header, readouts):
        header.encoding.append(Protocol(header_oversampling=2).header().encoding[0])
        header.encoding[1].encodedSpace.matrixSize.x, header.encoding[1].reconSpace.matrixSize.x = 32, 16
        for readout in readouts:
            readout.encoding_space_ref = readout.is_flag_set(CALIBRATION)

    fit_anatomy(Protocol(**LAYOUTS["gradient-echo reference"]).write(path, move))


def test_a_reference_scan_of_other_coils_gives_a_warning(path):
    def mix_up(_, readouts):
        for readout in readouts:
            readout.data[:] = np.roll(readout.data, int(readout.is_flag_set(CALIBRATION)), axis=0)

    fit = fit_kspace(read_kspace(Protocol(**CLINICAL).write(path, mix_up)), kspace_iterations=1)
    assert "reference lines that do not match" in fit.warnings[0]


def test_reversed_readouts_without_timings_lose_their_ghost_and_give_a_warning(path):
    (warning,) = fit_anatomy(Protocol(**EPI, lobe=None).write(path)).warnings
    assert "no timings" in warning


def test_barely_enough_coils_give_a_warning(path):
    fit = fit_kspace(read_kspace(Protocol(step=2, reference="separate", coils=2).write(path)), kspace_iterations=1)
    assert "2 coils are few" in fit.warnings[0]


def test_ramps_without_oversampling_give_a_warning(path):
    (warning,) = read_kspace(Protocol(epi=True).write(path)).warnings
    assert "of the 24 pixels" in warning


def test_epi_that_was_corrected_but_kept_its_header_is_not_regridded_again(path):
    def keep_header(header, _):
        header.encoding = Protocol(**EPI).header().encoding

    fit_anatomy(Protocol().write(path, keep_header))


@pytest.mark.parametrize(("first_line", "noted"), [(5, 0), (0, 3)], ids=["unset", "something else"])
def test_the_echo_settles_the_centre_line_when_the_counter_does_not_hold_it(path, first_line, noted):
    def note(_, readouts):
        for readout in readouts:
            readout.idx.user[5] = noted

    lines = read_kspace(Protocol(first_line=first_line).write(path, note)).sampling.lines
    np.testing.assert_array_equal(lines[0, 0], np.arange(SIZE) >= first_line)


def _without(unwanted):
    def edit(_, readouts):
        readouts[:] = [readout for readout in readouts if not unwanted(readout)]

    return edit


def _timing(name, value):
    def edit(header, _):
        (parameter,) = (
            each for each in header.encoding[0].trajectoryDescription.userParameterLong if each.name == name
        )
        parameter.value = value

    return edit


def _shift_lines(_, readouts):
    for readout in readouts:
        readout.idx.kspace_encode_step_1 += 6


def _flatten(_, readouts):
    for readout in readouts:
        readout.data[:] = 1


def _narrow_reference(header, readouts):
    header.encoding.append(Protocol().header().encoding[0])
    header.encoding[1].reconSpace.fieldOfView_mm.y = header.encoding[1].encodedSpace.fieldOfView_mm.y = 20.0
    for readout in readouts:
        readout.encoding_space_ref = readout.is_flag_set(CALIBRATION)


@pytest.mark.parametrize(
    ("options", "edit", "message"),
    [
        ({"oversampling": 1.5}, None, "36 samples.*header encodes 24.*width of the image is unknown"),
        ({}, _shift_lines, "k = 0 at line 12, but the signal peaks at line 18"),
        ({"first_line": 5}, _flatten, "line 12 and idx.user.5. at line 7, and the signal has no clear peak"),
        (EPI, _timing("flatTopTime", 100), "timings do not fit"),
        (EPI, _timing("numSamples", 96), "timings are for 96 samples"),
        (EPI, _without(lambda readout: readout.is_flag_set(ismrmrd.ACQ_IS_PHASECORR_DATA)), "no navigators"),
        ({"step": 2}, None, "no 7 adjacent reference lines"),
        ({"step": 3, "reference": "separate", "coils": 2}, None, "too far apart for 2 coils"),
        (EPI | {"shots": 3, "coils": 2}, None, "3 shots, each with its own phase"),
        ({"step": 2, "reference": "separate"}, _narrow_reference, "another field of view"),
    ],
)
def test_what_the_data_cannot_settle_is_refused(path, options, edit, message):
    with pytest.raises(BadDataError, match=f"sub-01_dwi.h5.*{message}"):
        read_kspace(Protocol(**options).write(path, edit))


@pytest.mark.parametrize(
    ("absent", "stated", "message"),
    [
        (lambda each: each.idx.slice > 1 and not each.is_flag_set(CALIBRATION), 0, "reference scan has 4"),
        (lambda each: each.idx.slice > 1, 4, "encodingLimits has 4"),
        (lambda each: each.idx.slice % 2, 0, "counters are spread over 4"),
        (lambda each: each.idx.slice > 1 and each.idx.repetition, 0, "some volumes have 4"),
    ],
)
def test_multiband_is_noticed_though_nothing_marks_it(path, absent, stated, message):
    def edit(header, readouts):
        _without(absent)(header, readouts)
        header.encoding[0].encodingLimits.slice = xsd.limitType(maximum=stated - 1) if stated else None

    with pytest.raises(BadDataError, match=f"2 slices but .*{message}.*multiband.*factor of 2"):
        read_kspace(Protocol(heights=(0, 1, 2, 3), reference="separate", coils=1).write(path, edit))


def test_other_missing_slices_give_a_warning(path):
    scan = Protocol(heights=(0, 1, 2), coils=1).write(path, _without(lambda readout: readout.idx.slice == 2))
    (warning,) = read_kspace(scan).warnings
    assert "2 of the scan's 3 slices" in warning
