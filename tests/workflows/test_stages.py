"""Other people's nodes between our stages."""

import logging
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from app_runs import angles
from distorted_heads import BRAIN, b0, distorted_head, error_in_voxels, keys, positions, write_map
from moving_heads import waves, write_head
from scan_files import AFFINES, Scan

from bids_sparsefod import workflows
from bids_sparsefod.errors import UsageError
from bids_sparsefod.io.files.tables import read_table

FILES = ("dwi_file", "bval_file", "bvec_file")


def outputs_of(graph):
    return {node.fullname.split(".", 1)[1]: node.result.outputs for node in graph.nodes}


def test_dwidenoise_stands_between_preprocessing_and_the_fit(require, tmp_path):
    from nipype import Node, Workflow
    from nipype.interfaces.mrtrix3 import DWIDenoise

    require("dwidenoise")
    preproc = workflows.init_preproc_wf()
    preproc.inputs.inputnode.trait_set(
        **dict(zip(FILES, write_head(tmp_path, "01", distorted_head(), **keys()), strict=True))
    )
    preproc.inputs.inputnode.fieldmap_files = [write_map(tmp_path, "epi", b0("j"), **keys("j"))]
    denoise = Node(DWIDenoise(nthreads=1), name="denoise")
    fit = workflows.init_sparsefod_wf(export=["tensor", "fixels", "aligned"])
    mine = Workflow("mine", base_dir=tmp_path)
    mine.connect(preproc, "outputnode.dwi_file", denoise, "in_file")
    mine.connect(denoise, "out_file", fit, "inputnode.dwi_file")
    mine.connect([(preproc, fit, [(f"outputnode.{name}", f"inputnode.{name}") for name in (*FILES[1:], "mask_file")])])
    found = outputs_of(mine.run())

    assert error_in_voxels(nib.load(found["preproc_wf.field"].fieldmap_file).get_fdata()) < 0.08
    assert len(read_table(found["preproc_wf.images"].confounds_file)) == 13
    images, tensor = found["sparsefod_wf.images"], found["sparsefod_wf.predictions"]
    white = BRAIN & (nib.load(tensor.fa_file).get_fdata() > 0.5)
    truth = np.stack([waves(positions()[white], seed, 45) for seed in (1, 2, 3)], axis=-1)
    assert np.percentile(angles(nib.load(images.peaks_file).get_fdata()[white][:, :3], truth), 90) < 10
    assert np.median(nib.load(tensor.md_file).get_fdata()[white]) == pytest.approx(0.75e-3, rel=0.1)
    assert np.median(nib.load(images.density_file).get_fdata()[white][:, 0]) > 0.5
    listed = [Path(path) for path in found["sparsefod_wf.listing"].out]
    assert {"index.nii", Path(tensor.fa_file).name, Path(images.fod_file).name} <= {path.name for path in listed}
    assert all(path.exists() for path in listed)


def test_a_mirrored_table_reaches_the_log_of_a_users_graph(tmp_path, caplog):
    scan = Scan.of_bundles(AFFINES["LAS"])
    paths = scan.but(directions=scan.directions * [1, 1, -1]).write(tmp_path / "scan")
    workflow = workflows.init_preparation_wf(mask="none")
    workflow.base_dir = tmp_path
    workflow.inputs.inputnode.trait_set(**dict(zip(FILES, paths, strict=True)))
    workflow.run()
    assert sum("flip-z" in record.message for record in caplog.records if record.levelno == logging.WARNING) == 1


def test_an_unknown_export_is_refused_when_the_graph_is_built():
    with pytest.raises(UsageError, match="export has 'fa'"):
        workflows.init_sparsefod_wf(export=["fa"])
