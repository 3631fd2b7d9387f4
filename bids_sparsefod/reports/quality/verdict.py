"""Whether a result can be used as it is."""

from dataclasses import dataclass
from typing import Literal

from bids_sparsefod.io.derivatives.records import Record
from bids_sparsefod.methods.table import DEFAULT_METHOD, METHODS
from bids_sparsefod.model.notes import is_note

Level = Literal["pass", "check", "unfinished", "failed"]

# From best to worst.
HEADLINES: dict[Level, str] = {
    "pass": "No problems found",
    "check": "Check before use",
    "unfinished": "Not finished",
    "failed": "Failed",
}

LOW_SNR = 8
FEW_DIRECTIONS = 12
MOSTLY_EMPTY = 0.9  # share of voxels with no fibre
OVERFITTED = 0.5  # share of voxels with three or more
POOR_FIT = 2  # residual over noise
SMALL_RESIDUAL = 0.05  # of S0: real tissue departs from the model by a few percent, however clean the scan

GREY_LEVEL = (
    "The FOD has an even level in grey matter (GreyMatterLevel), so its size is not a fibre density. "
    "Run the participant level again before you use it for SIFT or fixel analysis."
)


@dataclass(frozen=True)
class Verdict:
    """A judgement on one method's result for one scan, and every error, warning and note, in that order."""

    level: Level
    reasons: tuple[str, ...] = ()

    @property
    def headline(self) -> str:
        return HEADLINES[self.level]


def judge(record: Record, metrics: dict[str, float]) -> Verdict:
    """Return the verdict on a record: the run's own warnings, and doubts that its metrics raise."""
    if record.status == "failed":
        return Verdict("failed", (record.error or "No cause was recorded.",))
    if record.status != "finished":
        return Verdict("unfinished", ("The job is still running, or it was killed. If it has ended, run it again.",))
    reasons = sorted([*record.sidecar.get("Warnings", ()), *_doubts(metrics, record)], key=is_note)
    return Verdict("pass" if all(map(is_note, reasons)) else "check", tuple(reasons))


def has_grey_level(record: Record) -> bool:
    """Whether the FOD was raised evenly in grey matter, as release 0.2.0 did."""
    return bool(record.sidecar.get("Estimates", {}).get("GreyMatterLevel"))


def worst(levels: list[Level]) -> Level:
    """Return the worst of some levels."""
    return max(levels, key=list(HEADLINES).index)


def _denoising_advice(record: Record) -> str:
    calibration = record.sidecar.get("Calibration") or {}
    correction = calibration.get("NoiseCorrection", 1)
    if calibration.get("Interpolated") or (correction or 1) > 1:
        return " The scan has been denoised, smoothed or resampled already, so do not denoise it now."
    # A level that was given says nothing of the scan's history, and often comes from a denoiser.
    return "" if correction is None else " Denoising first may help."


def _doubts(metrics: dict[str, float], record: Record) -> list[str]:
    doubts, method = [], record.method
    snr, residual = metrics.get("snr"), metrics.get("residual", 0)
    finds_fibres = method in METHODS and METHODS[method].family == "fibres"
    if has_grey_level(record):
        doubts.append(GREY_LEVEL)
    if snr is not None and snr < LOW_SNR:
        doubts.append(
            f"The SNR at b=0 is only {snr:.1f}, so expect missed and false fibres.{_denoising_advice(record)}"
        )
    if finds_fibres and metrics.get("n_directions", FEW_DIRECTIONS) < FEW_DIRECTIONS:
        doubts.append(
            f"With only {metrics['n_directions']:.0f} directions, a voxel's own signal hardly determines a crossing. "
            "Treat second and third fibres with care."
        )
    if metrics.get("share_no_fibre", 0) > MOSTLY_EMPTY:
        doubts.append(
            f"No fibre was found in {metrics['share_no_fibre']:.0%} of the mask. Check the mask and response."
        )
    if metrics.get("share_three_or_more", 0) > OVERFITTED:
        remedy = "check the SNR and the response" if method == DEFAULT_METHOD else f"use --method {DEFAULT_METHOD}"
        doubts.append(
            f"{metrics['share_three_or_more']:.0%} of the mask has three or more peaks, so many are probably noise. "
            f"Leave out the short ones, or {remedy}."
        )
    if snr is not None and residual > max(POOR_FIT / snr, SMALL_RESIDUAL):
        doubts.append(
            f"The fit's error is {residual * snr:.1f} times the noise. "
            "Look for motion, a wrong gradient table or an unsuitable response."
        )
    return doubts
