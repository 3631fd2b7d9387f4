"""Put bids-sparsefod inside another Nipype graph: denoise with MRtrix3, recover the fibres, and track on them.

python workflows/tractography.py DWI BVAL BVEC OUTPUT_DIR
"""

import argparse
from pathlib import Path

# Importing this before any interface is built also keeps Nipype off the network.
from bids_sparsefod.workflows import init_sparsefod_wf

# isort: split
from nipype import DataSink, Node, Workflow
from nipype.interfaces.mrtrix3 import DWIDenoise, Tractography


def init_tractography_wf(dwi: Path, bval: Path, bvec: Path, output_dir: Path, streamlines: int) -> Workflow:
    """Return a graph in which our builder sits between two of MRtrix3's commands."""
    denoise = Node(DWIDenoise(in_file=dwi, out_file="denoised.nii"), name="denoise")
    fibres = init_sparsefod_wf()
    fibres.inputs.inputnode.bval_file = bval
    fibres.inputs.inputnode.bvec_file = bvec
    track = Node(Tractography(select=streamlines, out_file="tracks.tck"), name="track")
    sink = Node(DataSink(base_directory=str(output_dir), parameterization=False), name="sink")

    workflow = Workflow(name="tractography_wf", base_dir=str(output_dir / "work"))
    workflow.connect([
        (denoise, fibres, [("out_file", "inputnode.dwi_file")]),
        (fibres, track, [("outputnode.fod_file", "in_file"), ("outputnode.mask_file", "seed_image")]),
        (fibres, sink, [("outputnode.peaks_file", "@peaks")]),
        (track, sink, [("out_file", "@tracks")]),
    ])  # fmt: skip
    return workflow


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("dwi", "bval", "bvec", "output_dir"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    parser.add_argument("--streamlines", type=int, default=10_000)
    init_tractography_wf(**vars(parser.parse_args())).run()
