"""Damage a sound whole brain in four ways, and measure how far the default method's strong peaks move.

python benchmarks/damage.py DWI        # with its .bval and .bvec beside it; the first volume must be b=0
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import print_table, read_scan

from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.methods.reconstruction import reconstruct
from bids_sparsefod.methods.table import DEFAULT_METHOD
from bids_sparsefod.model.scan.masked import MaskedScan, unmask
from bids_sparsefod.preparation.damage.screening import screen

STRONG, NEAR = 0.5, 8  # fraction, degrees


def faults(scan: MaskedScan) -> Iterator[tuple[str, MaskedScan, np.ndarray]]:
    """Yield each fault's name, the damaged scan, and the (x, y, z) region that it touches."""
    count, depth = len(scan.acquisition), scan.mask.shape[2]
    middle = (count + 1) // 2
    two_runs = scan.select(np.insert(np.arange(count), middle, 0))
    cases = {
        "A volume at half its signal": (scan, slice(None), [middle], 0.5),
        "Three slices at 30%": (scan, slice(depth // 2 - 2, depth // 2 + 3, 2), [middle], 0.3),
        "The top slices zero in two volumes": (scan, slice(int(0.85 * depth), None), [middle // 2, middle], 0),
        "A second run at 1.2 times the gain": (two_runs, slice(None), range(middle, count + 1), 1.2),
    }
    for name, (sound, slices, volumes, factor) in cases.items():
        region = np.zeros(scan.mask.shape, bool)
        region[:, :, slices] = True
        signal = sound.signal.copy()
        signal[np.ix_(region[scan.mask], volumes)] *= factor
        yield name, replace(sound, signal=signal), region


def first_peaks(scan: MaskedScan) -> np.ndarray:
    return unmask(reconstruct(scan, *choose_method(DEFAULT_METHOD, {})).peaks[:, 0], scan.mask)


def rows(scan: MaskedScan) -> Iterator[list[str]]:
    clean = first_peaks(scan)
    for name, damaged, region in faults(scan):
        strong = region & (np.linalg.norm(clean, axis=-1) > STRONG)
        shares = []
        for keep in (True, False):
            peaks = first_peaks(screen(damaged, np.arange(len(damaged.acquisition)), keep_outliers=keep).scan)[strong]
            lengths = np.linalg.norm(peaks, axis=1) * np.linalg.norm(clean[strong], axis=1)
            shares.append(np.mean(np.abs(np.sum(peaks * clean[strong], axis=1)) > np.cos(np.radians(NEAR)) * lengths))
        yield [name, f"{strong.sum():,}", *(f"{share:.0%}" for share in shares)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dwi", type=Path)
    header = ["Damage", "Strong peaks", "With `--keep-outliers`", "Repaired"]
    print_table(f"Within {NEAR} degrees of the sound scan's", header, rows(read_scan(parser.parse_args().dwi)))


if __name__ == "__main__":
    main()
