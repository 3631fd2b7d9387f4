"""Run the main job offline, on a real in-vivo crop and on a crossing phantom that is then scored."""

import argparse
from pathlib import Path

from bids_sparsefod.cli.arguments import absolute_path
from bids_sparsefod.cli.evaluate import format_summary
from bids_sparsefod.methods.table import DEFAULT_METHOD

_SHOWN = ("success", "exact", "matched", "nearest", "n_voxels")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "output_dir",
        type=absolute_path,
        nargs="?",
        default="sparsefod-demo",
        metavar="OUTPUT_DIR",
        help="gets the dataset in input/ and the results in results/ (default: %(default)s)",
    )


def run(arguments: argparse.Namespace) -> int:
    import shlex

    from bids_sparsefod.cli import app
    from bids_sparsefod.io.bids.demo_data import BRAIN, PHANTOM, PHANTOM_SUMMARY, write_demo_dataset
    from bids_sparsefod.io.bids.phantoms import TRUTH_FOLDER
    from bids_sparsefod.io.derivatives.scores import score_peak_images

    dataset, results = arguments.output_dir / "input", arguments.output_dir / "results"
    truth = write_demo_dataset(dataset).peaks
    command = [str(dataset), str(results), "participant", "--derivatives", str(dataset / TRUTH_FOLDER)]
    print(f"Running: bids-sparsefod {shlex.join(command)}", flush=True)
    if code := app.main(command):
        return code

    peaks = Path(results, f"sub-{PHANTOM}/dwi/sub-{PHANTOM}_model-{DEFAULT_METHOD}_param-peaks_dwimap.nii.gz")
    summary = score_peak_images(peaks, truth).summary
    print(f"\nThe phantom ({PHANTOM_SUMMARY}) against its truth:")
    print(format_summary({name: summary[name] for name in _SHOWN}))
    print(f"\nReport on the phantom: {results / f'sub-{PHANTOM}.html'}")
    print(f"Report on the brain:   {results / f'sub-{BRAIN}.html'}")
    return 0
