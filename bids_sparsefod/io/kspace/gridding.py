"""Where samples lie in k-space. Headers are often wrong about that, so the readouts have the last word."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.kspace.header import Axis, Layout
from bids_sparsefod.io.kspace.readouts import CONVERT_AGAIN, flagged, read_readouts
from bids_sparsefod.model.kspace.encoding import central, to_image, to_kspace
from bids_sparsefod.model.kspace.epi import Lobe, regridding_matrix, unfolded_width

_SPARE_SAMPLES = 2  # by which a readout may miss the ends of its matrix, or 2% if that is more
_SPARE_SHARE = 0.02
_MOST_OVERSAMPLING = 4
CENTRE_COUNTER = 5  # of idx.user, where the Siemens converter puts the line of k = 0
_SURVEYED_SLICES = 3
_SURVEYED_READOUTS = 1024
_DISTINCT_ECHO = 3.0  # times the energy of the median line
_ECHO_DRIFT = 0.1  # of the lines: how far the phase of the coils and the object may move the echo
_LEAST_DRIFT, _TIED = 3.0, 1.5  # lines


@dataclass(frozen=True, eq=False)
class Gridding:
    """Where a readout's samples go on the grid.

    Attributes
    ----------
    offsets : (n_even,) integer array
        The place of each evenly spaced sample, counted from k = 0.
    oversampling : float
        Of the readouts as they were acquired.
    regridding : (2, n_samples, n_even) complex array, optional
        Makes those from the samples of a forward and of a reversed readout that were taken on the gradient's ramps.
    """

    axis: Axis
    offsets: np.ndarray
    oversampling: float
    regridding: np.ndarray | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, heads: np.ndarray, layout: Layout, oversampling: float | None = None) -> "Gridding":
        """Return the gridding of readouts that are alike.

        Those of a reference scan are often short, so their length does not tell their ``oversampling``.
        """
        reverse = flagged(heads, "IS_REVERSE")
        head = heads[reverse.argmin()]
        n_samples = int(head["number_of_samples"])
        samples = np.arange(int(head["discard_pre"]), n_samples - int(head["discard_post"]))
        if len(samples) < 2:
            raise BadDataError(f"The readouts keep {len(samples)} of {n_samples} samples. {CONVERT_AGAIN}.")
        if lobe := _sampled_lobe(head, samples, bool(reverse.any()), layout, oversampling is not None):
            return cls._on_ramps(lobe, n_samples, samples, layout.read)
        centre = int(head["center_sample"])
        if not 0 < centre < n_samples:  # The writer left the field unset, or as it was before samples were removed.
            centre = int(samples[len(samples) // 2])
        axis = (
            layout.read.oversampled(oversampling)
            if oversampling
            else _encoded_axis(layout.read, samples, n_samples, centre)
        )
        warnings = (_NO_TIMINGS,) if reverse.any() and not layout.timings else ()
        return cls(axis, samples - centre, axis.size / axis.kept, warnings=warnings)

    @classmethod
    def _on_ramps(cls, lobe: Lobe, n_samples: int, samples: np.ndarray, axis: Axis) -> "Gridding":
        positions, size = lobe.positions(n_samples)[samples], axis.resolved
        matrices = np.stack([regridding_matrix(sign * positions, size) for sign in (1, -1)])
        warnings: tuple[str, ...] = ()
        if (width := unfolded_width(positions)) < size - 1:
            warnings = (
                f"On the gradient's flat top the samples are far enough apart for only {width} of the {size} pixels "
                "along the readout. Anything wider than that folds over, and noise is amplified at the sides.",
            )
        return cls(
            axis.oversampled(1), np.arange(size) - size // 2, max(round(n_samples / size), 1), matrices, warnings
        )

    def on_grid_of(self, images: "Gridding") -> "Gridding":
        """Return a gridding for the same samples that gives the images' pixels and field of view."""
        width, factor = len(images.sampled), self.axis.size / self.axis.kept
        size = round(factor * images.axis.kept)
        if size < width:
            raise BadDataError(
                "The reference scan is less oversampled than the images' asymmetric echoes. Remove the oversampling "
                "from both, or from neither."
            )
        axis = Axis(self.axis.encoded, size, width, images.axis.spacing)
        return _Reference(axis, self.offsets, self.oversampling, self.regridding)

    @cached_property
    def sampled(self) -> np.ndarray:
        """Which points of an arranged readout hold data."""
        indices, on_grid = self.axis.place(self.offsets)
        sampled = np.isin(np.arange(self.axis.size), indices[on_grid])
        return np.ones(self.axis.kept, bool) if sampled.all() else sampled

    def arrange(self, readouts: np.ndarray, reverse: np.ndarray) -> np.ndarray:
        """Put (n_readouts, n_coils, n_samples) readouts on the grid, turning round those marked ``reverse``.

        Oversampling can be cut off only if no sample is missing.
        """
        even = np.empty((*readouts.shape[:2], len(self.offsets)), np.complex64)
        if self.regridding is None:
            even[~reverse], even[reverse] = readouts[~reverse], readouts[reverse, :, ::-1]
        else:
            for chosen, matrix in zip((~reverse, reverse), self.regridding, strict=True):
                even[chosen] = np.tensordot(readouts[chosen], matrix, 1)
        indices, on_grid = self.axis.place(self.offsets)
        arranged = np.zeros((*even.shape[:2], self.axis.size), np.complex64)
        arranged[..., indices[on_grid]] = even[..., on_grid]
        if len(self.sampled) == self.axis.size:
            return arranged
        return to_kspace(to_image(arranged, axes=(-1,))[..., central(self.axis.kept, self.axis.size)], axes=(-1,))


class _Reference(Gridding):
    """Always cuts off the oversampling. That blurs the ends of a short readout, but only its centre is needed."""

    @cached_property
    def sampled(self) -> np.ndarray:
        offsets = (np.arange(self.axis.kept) - self.axis.kept // 2) * self.axis.size / self.axis.kept
        return (offsets >= self.offsets[0]) & (offsets <= self.offsets[-1])


_NO_TIMINGS = (
    "Some readouts are reversed, as in EPI, but the header has no timings. The ghost was corrected, and the samples "
    "were taken as evenly spaced. If they were taken on the gradient's ramps, as is usual, the images are stretched "
    f"and blurred along the readout. {CONVERT_AGAIN}, with the converter's EPI stylesheet."
)


def _encoded_axis(stated: Axis, samples: np.ndarray, n_samples: int, centre: int) -> Axis:
    """Keep the header's pixels, and let the readouts' length tell over what field of view they were encoded."""
    # An asymmetric echo is short on one side only.
    spans = 2 * max(centre - samples[0], samples[-1] + 1 - centre), 2 * max(centre, n_samples - centre)
    for axis in (stated, *(stated.oversampled(factor + 1) for factor in range(_MOST_OVERSAMPLING))):
        if min(abs(span - axis.encoded) for span in spans) <= max(_SPARE_SAMPLES, _SPARE_SHARE * axis.encoded):
            return axis
    raise BadDataError(
        f"The readouts have {len(samples)} samples with k = 0 at sample {centre}, but the header encodes "
        f"{stated.encoded}. Neither oversampling nor an asymmetric echo explains that, so the width of the image is "
        "unknown. Correct the header's encodedSpace or the readouts' center_sample; convert EPI with its timings."
    )


def _sampled_lobe(head: np.void, samples: np.ndarray, reverses: bool, layout: Layout, reference: bool) -> Lobe | None:
    """Return the gradient on whose ramps the samples lie, unless they are evenly spaced."""
    n_samples = int(head["number_of_samples"])
    stated = (layout.timings or {}).get("numSamples") or n_samples
    if not reverses and (reference or stated not in (n_samples, len(samples))):
        return None  # a reference scan that is not EPI, or EPI that was regridded and kept its header
    lobe = layout.lobe(n_samples, float(head["sample_time_us"]))
    if lobe and stated not in (n_samples, len(samples)):
        raise BadDataError(
            f"The header's EPI timings are for {stated:g} samples, but the readouts have {n_samples}, so where they "
            f"lie in k-space is unknown. {CONVERT_AGAIN}, and leave the readouts as they were acquired."
        )
    return lobe


def find_centre_line(
    dataset: Any, records: np.ndarray, heads: np.ndarray, layout: Layout, likely: tuple[int, ...] = ()
) -> int:
    """Return the line counter's value at k = 0, given the readouts of unweighted images or of a reference scan.

    Under partial Fourier the Siemens converter counts from the first line that was acquired, but writes half the full
    matrix in the header. So each value that the file suggests, and any ``likely`` one, is held against the echo.
    """
    noted = np.unique(heads["idx"]["user"][:, CENTRE_COUNTER])
    stated = [*map(int, noted if len(noted) == 1 and noted[0] else ()), layout.centre_line]
    echo = _echo_line(dataset, records, heads)
    if echo is None and len({*stated}) == 1:
        return stated[0]
    if echo is not None:
        from_the_end = layout.last_line - (layout.phase.encoded - 1) // 2
        candidates = np.array([*stated[:-1], *likely, stated[-1], from_the_end])
        distances = np.abs(candidates - echo)
        if distances.min() <= max(_LEAST_DRIFT, _ECHO_DRIFT * layout.phase.encoded):
            return int(candidates[np.argmax(distances <= distances.min() + _TIED)])
    raise BadDataError(
        f"The header puts k = 0 at line {layout.centre_line}"
        + (f" and idx.user[{CENTRE_COUNTER}] at line {stated[0]}" if stated[0] != layout.centre_line else "")
        + (", and the signal has no clear peak" if echo is None else f", but the signal peaks at line {echo:.0f}")
        + ". Correct the centre of the header's encodingLimits.kspace_encoding_step_1."
    )


def _echo_line(dataset: Any, records: np.ndarray, heads: np.ndarray) -> float | None:
    """Return where along the line counter the signal of a few slices peaks, or None if it does not."""
    slices = np.unique(heads["idx"]["slice"])
    surveyed = slices[((np.arange(_SURVEYED_SLICES) + 0.5) * len(slices) / _SURVEYED_SLICES).astype(int)]
    chosen = np.flatnonzero(np.isin(heads["idx"]["slice"], surveyed))[:_SURVEYED_READOUTS]
    energies = [np.linalg.norm(samples.astype(complex)) ** 2 for samples in read_readouts(dataset, records[chosen])]
    lines, places = np.unique(heads["idx"]["kspace_encode_step_1"][chosen], return_inverse=True)
    profile = np.bincount(places, energies) / np.bincount(places)
    if not profile.max() > _DISTINCT_ECHO * np.median(profile):
        return None
    return float(np.average(lines, weights=(profile / profile.max()) ** 2))
