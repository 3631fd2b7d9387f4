"""Redraw the pictures of the README and the guide from simulated phantoms: ``python docs/images/draw.py``.

It needs MRtrix3 and Chromium. The plots of the papers come from benchmarks/papers.py.
"""

import base64
import io
import os
import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from PIL import Image, ImageDraw, ImageOps

from bids_sparsefod.cli import app, tools
from bids_sparsefod.io.bids.demo_data import PHANTOM
from bids_sparsefod.io.derivatives.records import read_records
from bids_sparsefod.reports.figures.pieces import Piece, read_piece

HERE = Path(__file__).resolve().parent
SIDE = 400


def run(command: str) -> None:
    program, *words = command.split()
    if code := {app.PROGRAM: app, tools.PROGRAM: tools}[program].main(words):
        raise SystemExit(code)


def figures(results: str, subject: str = "01") -> Piece:
    (record,) = read_records(Path(results), subject)
    return read_piece(Path(results), record)


def first_panel(figure) -> Image.Image:
    return Image.open(io.BytesIO(base64.b64decode(figure.panels[0].image.partition(",")[2])))


def save_row(name: str, panels: list[Image.Image], side: int = SIDE) -> None:
    picture = Image.new("RGB", (len(panels) * side, side))
    for index, panel in enumerate(panels):
        picture.paste(ImageOps.pad(panel, (side, side), Image.Resampling.LANCZOS), (index * side, 0))
    picture.save(HERE / name, quality=78, subsampling=0, optimize=True)


def draw_crossing() -> None:
    run("sparsefod demo demo")
    save_row("report.jpg", [first_panel(figure) for figure in figures("demo/results", PHANTOM).results[:2]], 480)


def draw_mirrored() -> None:
    run("sparsefod simulate ring --geometry curved --shape 22 22 6 --head none")
    run("bids-sparsefod ring right participant")
    run("bids-sparsefod ring mirrored participant --bvec-fix flip-x")
    save_row("mirrored.jpg", [first_panel(figures(results).results[0]) for results in ("right", "mirrored")])


def draw_verdict() -> None:
    """Photograph the top of the report on a phantom that has lost signal in two slices of one volume."""
    run("sparsefod simulate moved --shape 32 32 12")
    for file in list(Path("moved/sub-01/dwi").iterdir()):
        file.rename(file.with_name(file.name.replace("_dwi", "_desc-preproc_dwi")))
    path = "moved/sub-01/dwi/sub-01_desc-preproc_dwi.nii.gz"
    image = nib.load(path)
    volumes = image.get_fdata(dtype=np.float32)
    volumes[:, :, 5:7, 9] *= 0.3
    nib.save(nib.Nifti1Image(volumes, image.affine, image.header), path)
    run("bids-sparsefod moved repaired participant")
    flags = ["--headless", "--hide-scrollbars", "--disable-background-networking", "--user-data-dir=profile"]
    flags += ["--window-size=1000,644", "--screenshot=page.png", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
    subprocess.run(["chromium", *flags, Path("repaired/sub-01.html").absolute().as_uri()], check=True)
    Image.open("page.png").convert("RGB").quantize(128).save(HERE / "verdict.png", optimize=True)


def draw_fa_and_tracks() -> None:
    run("sparsefod simulate bundles --geometry crossing --crossing-angle 70 --shape 36 36 8")
    run("bids-sparsefod bundles fitted participant --export tensor")
    fa, fod = (f"fitted/sub-01/dwi/sub-01_model-sparsefod_param-{param}_dwimap.nii.gz" for param in ("fa", "fod"))
    seeds = "fitted/sub-01/dwi/sub-01_desc-brain_mask.nii.gz"
    command = ["tckgen", fod, "tracks.tck", "-seed_image", seeds, "-select", "1500", "-nthreads", "0", "-quiet"]
    subprocess.run(command, env=os.environ | {"MRTRIX_RNG_SEED": "1"}, check=True)

    image = nib.as_closest_canonical(nib.load(fa))
    grey = np.rot90(image.get_fdata()[:, :, image.shape[2] // 2])
    fa_panel = Image.fromarray(np.uint8(255 * grey)).resize((SIDE, SIDE), Image.Resampling.NEAREST)
    tracks_panel = Image.new("RGB", (3 * SIDE, 3 * SIDE))
    pen, scale = ImageDraw.Draw(tracks_panel), 3 * SIDE / image.shape[0]
    for streamline in nib.streamlines.load("tracks.tck").streamlines:
        voxels = nib.affines.apply_affine(np.linalg.inv(image.affine), streamline) + 0.5
        pixels = scale * np.column_stack([voxels[:, 0], image.shape[1] - voxels[:, 1]])
        steps = np.abs(np.diff(streamline, axis=0))
        colours = np.uint8(255 * steps / np.linalg.norm(steps, axis=1, keepdims=True))
        for start, end, colour in zip(pixels[:-1], pixels[1:], colours, strict=True):
            pen.line([*start, *end], tuple(colour))
    save_row("fa-and-tracks.jpg", [fa_panel, tracks_panel])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for draw in (draw_crossing, draw_mirrored, draw_verdict, draw_fa_and_tracks):
            draw()
