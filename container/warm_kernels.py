"""Compile the kernels into the image, for each CPU target, by running every method of the table on a small phantom."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from kernel_target import runnable_targets

from bids_sparsefod.cli import app, tools
from bids_sparsefod.evaluation.phantom import make_phantom
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.evaluation.simulation import simulate_scan
from bids_sparsefod.io.derivatives.export_formats import EXPORT_FORMATS, PREDICTED_FORMATS
from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.methods.reconstruction import reconstruct
from bids_sparsefod.methods.table import DEFAULT_METHOD, METHODS
from bids_sparsefod.model.harmonics import FOD_DEGREE, sh_basis
from bids_sparsefod.model.scan.masked import unmask
from bids_sparsefod.preparation.geometry.field.images import Image
from bids_sparsefod.preparation.geometry.field.pair import fit_pair
from bids_sparsefod.solvers.kernels.compute import SERIAL
from bids_sparsefod.tracts.bundle import make_bundle
from bids_sparsefod.tracts.measures import measure_tracts


def _run(main: Callable[[list[str]], int], *words: object) -> None:
    if code := main([str(word) for word in words]):
        sys.exit(code)


def run_everything(folder: Path) -> None:
    """Run each method on one shell and on two, with scoring, undersampling, exports and reports."""
    images, kspace, out = folder / "images", folder / "kspace", folder / "out"
    phantom = ("simulate", images, "--shape", 12, 12, 4, "--directions", 15)
    _run(tools.main, *phantom, "--subject", "one")
    _run(tools.main, *phantom, "--subject", "two", "--bvals", 1000, 2000)
    _run(tools.main, "simulate", kspace, "--kspace", images, "--participant-label", "one", "--snr", 30)

    on_kspace = [name for name, method in METHODS.items() if method.family == "tensor"]
    on_images = [name for name in METHODS if name not in on_kspace]
    flags = ("participant", "--nprocs", 1, "--method")
    extras = ("--undersample", 10, "--export", *EXPORT_FORMATS, *PREDICTED_FORMATS, "-d", images / "derivatives/truth")
    _run(app.main, images, out, *flags, DEFAULT_METHOD, *extras)
    _run(app.main, images, out, *flags, *on_images)
    _run(app.main, images, out, "group")
    _run(app.main, kspace, folder / "tensors", *flags, *on_kspace)


def fit_interpolated() -> None:
    """Fit a scan on a grid twice as fine as it was acquired, from which the fibres have to be brought back."""
    raw = simulate_scan(make_phantom(shape=(12, 12, 4)), even_scheme())
    copies = unmask(raw.signal, raw.mask).repeat(2, axis=0).repeat(2, axis=1)
    mask, affine = np.ones(copies.shape[:3], bool), raw.affine @ np.diag([0.5, 0.5, 1, 1])
    scan = replace(raw, signal=copies[mask], mask=mask, affine=affine)
    reconstruct(scan, *choose_method(DEFAULT_METHOD, {}))


def correct_geometry() -> None:
    """Compile what aligns a head and finds its field. A small phantom needs neither."""
    ball = np.exp(-np.square(np.indices((12, 12, 12), np.float32) - 6).sum(axis=0) / 20)
    images = Image(ball, np.eye(4)), Image(np.roll(ball, 1, axis=1), np.eye(4))
    fit_pair(images, np.array([[0, 1.0, 0], [0, -1.0, 0]]), SERIAL)


def lay_atlas() -> None:
    """Compile what fits an atlas and samples its bundles, with one straight bundle in a block of fibres."""
    lines = np.linspace([0.0, 0, 0], [20, 0, 0], 11) + np.random.default_rng(0).normal(size=(20, 1, 3))
    bundle = make_bundle("straight", lines.reshape(-1, 3), np.full(len(lines), lines.shape[1]))
    mask = np.ones((12, 12, 12), bool)
    harmonics = np.tile(sh_basis(np.eye(3)[:1], FOD_DEGREE).astype("f4"), (mask.size, 1))
    measure_tracts([bundle], harmonics, mask, np.diag([2.0, 2, 2, 1]), {"fa": harmonics[:, 0]})


def main() -> None:
    if len(sys.argv) > 1:
        run_everything(Path(sys.argv[1]))
        fit_interpolated()
        lay_atlas()
        correct_geometry()
        return
    for target in runnable_targets():  # Numba's target is fixed for the life of a process.
        print(f"Compiling the kernels for {target}.", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, __file__, folder], env=os.environ | {"NUMBA_CPU_NAME": target}, check=True)


if __name__ == "__main__":
    main()
