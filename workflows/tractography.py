"""Put bids-sparsefod inside another Nipype graph: from a BIDS dataset to a tractogram of each scan, by MRtrix3.

python workflows/tractography.py BIDS_DIR OUTPUT_DIR

The app's derivatives and reports go to OUTPUT_DIR/sparsefod, and the streamlines to OUTPUT_DIR/tracks.
"""

import argparse
from pathlib import Path

# Importing this before any interface is built also keeps Nipype off the network.
from bids_sparsefod.workflows import init_participant_wf

# isort: split
from nipype import DataSink, MapNode, Node, Workflow
from nipype.interfaces.mrtrix3 import Tractography


def track_names(fod_files):
    """Name each tractogram after its FOD. Nipype runs this from its source, so it can use no imports of this file."""
    return [path.rpartition("/")[2].replace("param-fod_dwimap.nii.gz", "tracks.tck") for path in fod_files]


def init_tractography_wf(bids_dir: Path, output_dir: Path, participant_label: list[str], streamlines: int) -> Workflow:
    """Return a graph that tracks on the FOD of each selected scan, from seeds all over its mask."""
    fibres = init_participant_wf(
        bids_dir=bids_dir, output_dir=output_dir / "sparsefod", participant_label=participant_label
    )
    track = MapNode(Tractography(select=streamlines), iterfield=["in_file", "seed_image", "out_file"], name="track")
    sink = Node(DataSink(base_directory=str(output_dir), parameterization=False), name="sink")

    workflow = Workflow(name="tractography_wf", base_dir=str(output_dir / "work"))
    workflow.connect([
        (fibres, track, [
            ("outputnode.fod_files", "in_file"),
            ("outputnode.mask_files", "seed_image"),
            (("outputnode.fod_files", track_names), "out_file"),
        ]),
        (track, sink, [("out_file", "tracks")]),
    ])  # fmt: skip
    return workflow


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("bids_dir", "output_dir"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    parser.add_argument("--participant-label", nargs="+", default=[])
    parser.add_argument("--streamlines", type=int, default=10_000)
    init_tractography_wf(**vars(parser.parse_args())).run()
