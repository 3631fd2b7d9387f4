"""The subject's page: what it shows, how it is put together across runs, and how a browser takes it."""

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from browser import Browser
from report_cases import add_record

from bids_sparsefod.evaluation.metrics import PEAK_METRICS
from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.derivatives.sidecars import describe_result
from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.model.harmonics import sh_basis
from bids_sparsefod.model.kspace.samples import Sampling
from bids_sparsefod.model.notes import note
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.reports.draw.figure import Figure, Panel
from bids_sparsefod.reports.draw.views import choose_views
from bids_sparsefod.reports.figures.anisotropy import Anisotropy
from bids_sparsefod.reports.figures.pieces import Piece, piece_path, write_piece
from bids_sparsefod.reports.figures.selection import Evidence, draw_piece
from bids_sparsefod.reports.pages.group import run_group
from bids_sparsefod.reports.pages.subject import update_subject
from bids_sparsefod.reports.quality.summary import summarise_maps
from bids_sparsefod.reports.quality.verdict import judge

MARKUP = "<img src=missing.png onerror=alert(1)><script>document.title='x'</script>\"'&amp;{{7*7}}"


def true_evidence(phantom):
    """The phantom's truth in place of a fit."""
    scan = simulate_scan(phantom, even_scheme(15), snr=30)
    lengths = np.linalg.norm(phantom.peaks, axis=-1)
    axes = phantom.peaks / np.maximum(lengths, 1e-9)[..., None]
    fod = np.einsum("vp,vpc->vc", lengths, sh_basis(axes.reshape(-1, 3), 8).reshape(*lengths.shape, -1))
    images = {
        "peaks": phantom.peaks.reshape(len(scan), -1),
        "fod": fod,
        "nfibers": np.count_nonzero(lengths, axis=1),
        "fractions": phantom.fractions,
        "residual": np.full(len(scan), 0.03),
        "uncertainty": 10 * lengths,
        "converged": np.arange(len(scan)) % 9 > 0,
    }
    return Evidence(Maps(scan.mask, scan.affine, images), scan=scan, calibration=Calibration(phantom.response, 33, 30))


def add_result(output_dir, piece, method="nnls", subject="01", **keys):
    record = add_record(output_dir, subject, method, **keys)
    write_piece(piece, record.sidecar, piece_path(output_dir, record.stem, method))


def small_piece(result, mask="mask"):
    return Piece([Figure(result, "", [Panel("data:,")])], [Figure("Mask", mask), Figure("Scheme", "the scheme")])


@pytest.fixture(scope="module")
def browser(require, tmp_path_factory):
    browser = Browser(require("chromium"), tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture(scope="module")
def full_page(tmp_path_factory):
    """A page with a method of each family, and every optional figure."""
    folder, phantom = tmp_path_factory.mktemp("out"), make_phantom("crossing", (14, 14, 4))
    evidence = true_evidence(phantom)
    maps, size = evidence.maps, len(evidence.scan)
    scores = dict.fromkeys([*PEAK_METRICS, "n_voxels"], "1")
    curve = [scores | {"directions": count, "nmse": "n/a"} for count in ("6", "10")]
    add_result(folder, draw_piece(replace(evidence, scores=[scores], undersampling=curve)))

    images = {"peaks": maps.images["peaks"], "odf": maps.images["fod"], "nonzeros": np.ones((size, 2))}
    recovered = simulate_scan(phantom, even_scheme(40), snr=None)
    add_result(folder, draw_piece(replace(evidence, maps=replace(maps, images=images), recovered=recovered)), "srl1")

    images = {"v1": phantom.peaks[:, 0], "fa": phantom.fractions[:, 0], "md": np.full(size, 1e-3), "s0": phantom.s0}
    sampling = Sampling(np.ones((4, 7, 14), np.uint8), np.ones(14, bool), even_scheme(6))
    add_result(folder, draw_piece(Evidence(replace(maps, images=images), sampling=sampling)), "mb")
    return update_subject(folder, "01")


def test_every_figure_loads_with_no_error_and_no_request(browser, full_page):
    visit = browser.visit(full_page)

    assert (visit.requests, visit.errors) == ([], [])
    widths = browser.evaluate("Promise.all([...document.images].map(i => i.decode().then(() => i.naturalWidth)))")
    assert len(widths) > 50 and min(widths) >= 300
    titles = browser.evaluate("[...document.querySelectorAll('h4')].map(h => h.firstChild.data.trim())")
    assert set(titles) == {
        *("Gradient directions", "b-values", "Response and noise", "Mask", "Sampling mask", "Methods side by side"),
        *("Peaks", "Crossing region", "Main direction", "Fibre count", "Fractions", "Residual", "Uncertainty"),
        *("Convergence", "Scores against the reference", "Undersampling"),
        *("Non-zero coefficients", "Recovered images", "Recovered signals"),
        *("Main axis of the tensor", "Fractional anisotropy", "Mean diffusivity"),
    }
    assert browser.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_a_click_enlarges_a_picture_and_another_puts_it_back(browser, full_page):
    browser.visit(full_page)
    click = "(image => (image.click(), image.width == innerWidth))(document.images[0])"
    browser.evaluate("document.documentElement.style.scrollbarWidth = 'none'")
    assert [browser.evaluate(click), browser.evaluate(click)] == [True, False]


def test_the_browser_check_notices_a_page_that_needs_another_file(browser, tmp_path):
    page = tmp_path / "page.html"
    page.write_text("<img src='missing.png'>")
    visit = browser.visit(page)
    assert visit.requests == [(tmp_path / "missing.png").as_uri()] and visit.errors


def test_text_that_looks_like_html_stays_text_on_both_pages(browser, tmp_path):
    subject = "<b>&#\"'?"
    add_result(tmp_path, small_piece(MARKUP), subject=subject, Warnings=[MARKUP], Estimates={MARKUP: MARKUP})
    add_record(tmp_path, subject, entities="_acq-<i>", status="failed", error=MARKUP)

    for page in (update_subject(tmp_path, subject), run_group(tmp_path, [subject]).files[0]):
        visit = browser.visit(page)
        assert (visit.requests, visit.errors) == ([], [])
        text = browser.evaluate("document.body.innerText")
        assert MARKUP in text and f"sub-{subject}_acq-<i>" in text
        assert browser.evaluate("document.querySelectorAll('script, [onerror], main b, td i').length") == 0
    link = browser.evaluate("document.querySelector('svg a').getAttribute('href')")
    assert (tmp_path / f"sub-{subject}.html").as_uri() == f"{tmp_path.as_uri()}/{link}"


def test_a_later_run_adds_to_the_page_and_shared_inputs_are_shown_once(tmp_path):
    add_result(tmp_path, small_piece("first figure"), entities="_ses-a")
    update_subject(tmp_path, "01")
    add_result(tmp_path, small_piece("second figure", mask="another mask"), "bp", entities="_ses-a")
    page = update_subject(tmp_path, "01").read_text()

    assert all(text in page for text in ("first figure", "second figure", "Methods side by side", "another mask"))
    assert page.count("the scheme") == 1
    assert re.findall(r"Mask <small>for (\w+)", page) == ["nnls", "bp"]


def test_jobs_that_finish_together_all_reach_the_page(tmp_path):
    def job(session):
        add_result(tmp_path, small_piece(f"figure of {session}"), entities=f"_ses-{session}")
        return update_subject(tmp_path, "01")

    with ThreadPoolExecutor(4) as pool:
        (path,) = set(pool.map(job, "abcd"))
    assert all(f"figure of {session}" in path.read_text() for session in "abcd")


@pytest.mark.parametrize("change", ["refitted", "failed", "damaged"])
def test_figures_of_an_earlier_result_are_never_shown(tmp_path, change):
    add_result(tmp_path, small_piece("old figure"))
    if change == "damaged":
        piece_path(tmp_path, "sub-01", "nnls").write_text('{"version": 1, "results": "old figure"')
    else:
        add_record(tmp_path, "01", snr=21, status="failed" if change == "failed" else "finished")
    assert "old figure" not in update_subject(tmp_path, "01").read_text()


@pytest.mark.parametrize(
    ("keys", "headline", "reason"),
    [
        ({}, "No problems found", ""),
        ({"Warnings": ["The table may be mirrored."]}, "Check before use", "The table may be mirrored."),
        ({"Warnings": [note("One value was negative.")]}, "No problems found", "One value was negative."),
        ({"Warnings": [note("One value was negative."), "Mirrored."]}, "Check before use", "Mirrored."),
        ({"snr": 5}, "Check before use", "only 5.0"),
        ({"directions": 6}, "Check before use", "only 6 directions"),
        ({"Quality": {"NoFibreShare": 0.97}}, "Check before use", "97% of the mask"),
        ({"Quality": {"MedianResidual": 0.2}}, "Check before use", "4.0 times the noise"),
        ({"Quality": {"ThreeOrMoreShare": 0.8}}, "Check before use", "80% of the mask"),
        ({"status": "started"}, "Not finished", "killed"),
        ({"status": "failed", "error": "No b=0 volume."}, "Failed", "No b=0 volume."),
    ],
)
def test_the_worst_verdict_and_its_reasons_open_the_page(tmp_path, keys, headline, reason):
    add_record(tmp_path, "01", "sparsefod")
    add_record(tmp_path, "01", **keys)
    summary = update_subject(tmp_path, "01").read_text().partition("</section>")[0]
    assert f"<h1>{headline}</h1>" in summary and reason in summary


@pytest.mark.parametrize(
    ("correction", "interpolated", "suggested"),
    [(1.0, False, True), (2.4, False, False), (1.0, True, False), (None, False, False)],
)
def test_denoising_is_suggested_only_for_a_scan_that_seems_raw(tmp_path, correction, interpolated, suggested):
    record = add_record(tmp_path, "01", Calibration={"NoiseCorrection": correction, "Interpolated": interpolated})
    (advice,) = judge(record, {"snr": 5.0}).reasons
    assert "only 5.0" in advice and ("Denoising first may help" in advice) == suggested


@pytest.mark.parametrize("method", ["sparsefod", "nnls"])
def test_advice_never_names_the_method_in_use(tmp_path, method):
    record = add_record(tmp_path, "01", method)
    (advice,) = judge(record, {"share_three_or_more": 0.8}).reasons
    assert ("use --method sparsefod" in advice) == (method != "sparsefod")


@pytest.mark.parametrize(("unconverged", "level"), [(3, "pass"), (300, "check")])
def test_only_many_unconverged_voxels_change_the_verdict(tmp_path, unconverged, level):
    maps = Maps(np.ones((10, 10, 10), bool), np.eye(4), {}, estimates={"VoxelsNotConverged": unconverged})
    warnings = describe_result({"Warnings": []}, *choose_method("nnls", {}), maps)["Warnings"]
    verdict = judge(add_record(tmp_path, "01", Warnings=warnings), {})
    assert verdict.level == level and f"in {unconverged} of 1,000" in verdict.reasons[0]


def test_the_close_up_is_where_fibres_cross():
    phantom = make_phantom("crossing", (40, 40, 5))
    scan = simulate_scan(phantom, even_scheme(15), snr=20)
    view, window, row = Anisotropy(scan, choose_views(scan.mask, scan.affine)).crossing()

    crossing = phantom.peaks[:, 1].any(axis=1)
    assert crossing[row] and crossing[view.rows[window]].mean() > max(0.7, 2 * crossing.mean())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 2), (300, 2, 1)])
def test_tiny_and_empty_results_are_drawn(shape):
    mask, acquisition = np.ones(shape, bool), even_scheme(6)
    scan = MaskedScan(np.ones((mask.size, len(acquisition)), np.float32), mask, np.eye(4), acquisition)
    images = {"peaks": np.zeros((mask.size, 3)), "fod": np.zeros((mask.size, 45)), "residual": np.zeros(mask.size)}
    piece = draw_piece(Evidence(Maps(mask, np.eye(4), images), scan=scan))
    assert [figure.title for figure in piece.results] == ["Peaks", "Crossing region", "Main direction", "Residual"]


def test_quality_counts_peaks_and_measures_the_mask():
    peaks = np.array([[0, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0, 0], [1, 0, 0, 0, 0, 1], [0, 0, 1, 0, 1, 0]], float)
    images = {"peaks": peaks, "uncertainty": np.array([[0, 0], [4, 0], [6, 30], [20, 30]], float)}
    assert summarise_maps(Maps(np.ones((2, 2, 1), bool), np.diag([-10.0, 10, 5, 1]), images)) == {
        "MaskVolume": 2,
        "NoFibreShare": 0.25,
        "OneFibreShare": 0.25,
        "CrossingShare": 0.5,
        "ThreeOrMoreShare": 0,
        "MedianUncertainty": 6,
    }
