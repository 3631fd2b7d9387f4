"""Which navigators belong to each readout of an echo-planar scan."""

from dataclasses import dataclass

import numpy as np

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.kspace.readouts import CONVERT_AGAIN, flagged
from bids_sparsefod.io.kspace.roles import SHAPE_FIELDS, only_calibrates


@dataclass(frozen=True, eq=False)
class Shots:
    """Some readouts and their navigators. A scan with no reversed readouts is one shot with no navigators.

    Attributes
    ----------
    numbers, reverse : (n_readouts,) arrays
        Each readout's shot, and whether it runs backwards.
    navigators, navigator_numbers, navigator_reverse : (n_navigators,) arrays
        The navigators' ascending record numbers, and the same of them.
    """

    numbers: np.ndarray
    reverse: np.ndarray
    navigators: np.ndarray
    navigator_numbers: np.ndarray
    navigator_reverse: np.ndarray


def find_shots(heads: np.ndarray, records: np.ndarray, navigators: np.ndarray) -> Shots:
    """Give each of ``records`` the navigators that were acquired last before it.

    Those with its own slice and volume counters come first, and else any of its slice.
    """
    reverse = flagged(heads, "IS_REVERSE")
    if not reverse[records].any():
        return Shots(np.zeros(len(records), np.uint8), reverse[records], records[:0], records[:0], reverse[:0])
    for name in SHAPE_FIELDS:
        navigators = navigators[heads[name][navigators] == heads[name][records[0]]]
    counters = heads["idx"]
    times = np.argsort(np.argsort(heads["scan_counter"], kind="stable"))
    # The average and segment counters are no guide: scanners use them to tell a shot's navigators apart.
    keys = [counters[name] for name in ("slice", "contrast", "phase", "repetition", "set")]
    volumes = np.unique(np.column_stack([*keys, only_calibrates(heads)]), axis=0, return_inverse=True)[1]

    trains = _trains(volumes, times, records, navigators)
    whole = np.isin(trains, trains[reverse[navigators]]) & np.isin(trains, trains[~reverse[navigators]])
    navigators, trains = navigators[whole], trains[whole]
    numbers = np.full(len(records), -1)
    for groups in (counters["slice"].astype(int), volumes) if len(navigators) else ():
        nearest = _last_before(groups * len(heads) + times, records, navigators, len(heads))
        numbers = np.where(groups[navigators[nearest]] == groups[records], trains[nearest], numbers)
    if numbers.min() < 0:
        raise BadDataError(
            f"Some readouts are reversed, as in EPI, but slice {counters['slice'][records[numbers.argmin()]]} has no "
            f"navigators of their length in both directions, so the ghost cannot be corrected. {CONVERT_AGAIN}, "
            "and keep the readouts flagged ACQ_IS_PHASECORR_DATA in their places."
        )
    return Shots(numbers, reverse[records], navigators, trains, reverse[navigators])


def _trains(volumes: np.ndarray, times: np.ndarray, records: np.ndarray, navigators: np.ndarray) -> np.ndarray:
    """Number the runs of navigators that no line of their own volume interrupts."""
    stamps = volumes * len(times) + times
    lines_before = np.searchsorted(np.sort(stamps[records]), stamps[navigators])
    return np.unique(np.column_stack([volumes[navigators], lines_before]), axis=0, return_inverse=True)[1]


def _last_before(stamps: np.ndarray, records: np.ndarray, navigators: np.ndarray, period: int) -> np.ndarray:
    """Return the index of the navigator before each record, or of the next if that is in another group.

    A stamp is a readout's group times ``period``, plus its place in time.
    """
    order = np.argsort(stamps[navigators])
    ordered = stamps[navigators][order]
    after = np.searchsorted(ordered, stamps[records])
    before = np.maximum(after - 1, 0)
    same = ordered[before] // period == stamps[records] // period
    return order[np.where(same, before, np.minimum(after, len(order) - 1))]
