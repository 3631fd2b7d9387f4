"""Laying an atlas's named bundles on an FOD, and measuring them."""

import logging
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, traits

from bids_sparsefod.interfaces.base import Step, StepInputSpec, WrittenOutputSpec
from bids_sparsefod.io.files.digests import digest_values

logger = logging.getLogger(__name__)


class _MeasureTractsInputSpec(StepInputSpec):
    atlas = Directory(exists=True, mandatory=True, desc="one .tck, .trk or .trx file for each bundle")
    fod_file = File(exists=True, mandatory=True, desc="an FOD in MRtrix3's basis")
    fa_file = File(exists=True, desc="on the FOD's grid")
    md_file = File(exists=True, desc="on the FOD's grid")
    mask_file = File(exists=True, desc="the brain; by default, where the FOD is not zero")
    export_streamlines = traits.Bool(False, usedefault=True, desc="write the bundles in the scan's world")
    stem = traits.Str(desc="the absolute path that the outputs' paths start with; by default in the step's folder")
    report_dir = Directory(desc="the app's output folder, in which to keep figures for the subject's page")

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[tuple[str, Any]], str]:
        """Add the atlas's content. Of a folder, Nipype keeps only the path. With a stem nothing is cached."""
        from bids_sparsefod.io.tracts.atlas import atlas_digest

        listed, digest = super().get_hashval(hash_method)
        content = atlas_digest(self.atlas) if self.atlas and not self.stem else None
        return [*listed, ("atlas_content", content)], digest_values(digest, content)[: len(digest)]


class _MeasureTractsOutputSpec(WrittenOutputSpec):
    tracts_file = File(exists=True, desc="a table with a row for each bundle")
    profiles_file = File(exists=True, desc="a table with a row for each point along each bundle")
    streamline_files = traits.List(File(exists=True), desc="a .tck file for each bundle, if they were asked for")


class MeasureTracts(Step):
    """Fit an atlas to an FOD, and write each bundle's density, FA and MD, as a mean and as a profile.

    Examples
    --------
    After the example of ``init_sparsefod_wf``:

    >>> from glob import glob
    >>> import nibabel as nib
    >>> import numpy as np
    >>> from os import mkdir
    >>> from bids_sparsefod.interfaces import MeasureTracts
    >>> mkdir("atlas")
    >>> line = np.linspace([0, 0, 0], [20, 0, 0], 11)
    >>> nib.streamlines.save(nib.streamlines.Tractogram([line], affine_to_rasmm=np.eye(4)), "atlas/line.tck")
    >>> (fod_file,) = glob("work/*/images/*param-fod*.nii.gz")
    >>> MeasureTracts(atlas="atlas", fod_file=fod_file).run().outputs.tracts_file
    '.../sub-01_model-sparsefod_desc-tracts_stats.tsv'
    """

    input_spec, output_spec = _MeasureTractsInputSpec, _MeasureTractsOutputSpec

    @property
    def always_run(self) -> bool:
        """Nipype can vouch only for files in its own folder."""
        return self.optional("stem") is not None

    def _run_step(self) -> dict[str, Any]:
        from bids_sparsefod.io.tracts.atlas import atlas_digest, read_atlas, write_moved_atlas
        from bids_sparsefod.io.tracts.images import load_fod
        from bids_sparsefod.io.tracts.results import describe_tracts, write_tables
        from bids_sparsefod.reports.figures.tracts import draw_tracts, write_tract_figures
        from bids_sparsefod.tracts.measures import measure_tracts

        folder, stem = Path(self.inputs.atlas).absolute(), self._stem()
        atlas = read_atlas(folder)
        map_files = {name: path for name in ("fa", "md") if (path := self.optional(f"{name}_file"))}
        images = load_fod(self.inputs.fod_file, self.optional("mask_file"), map_files)
        self.say(f"laying {len(atlas.bundles)} bundles on the FOD")
        found = measure_tracts(
            atlas.bundles, images.harmonics, images.mask, images.grid.affine, images.maps, self.compute
        )

        keys = describe_tracts(found, atlas, folder, atlas_digest(folder))
        keys["Warnings"] += images.warnings
        for warning in () if self.optional("stem") else keys["Warnings"]:  # The app logs those in its output folder.
            logger.warning("%s: %s", Path(self.optional("source") or self.inputs.fod_file).name, warning)
        written, moved = write_tables(found, atlas, keys, stem), []
        if self.inputs.export_streamlines:
            moved = write_moved_atlas(atlas, found.placement.warp, images.grid.space, Path(f"{stem}_tracts"))
        if report_dir := self.optional("report_dir"):
            figures = draw_tracts(found, atlas.bundles, images)
            written.append(write_tract_figures(figures, keys, Path(report_dir), Path(stem).name))
        return {
            "tracts_file": str(written[0]),
            "profiles_file": str(written[1]),
            "streamline_files": list(map(str, moved)),
            "out_files": list(map(str, written + moved)),
        }

    def _stem(self) -> str:
        name = Path(self.inputs.fod_file).name.partition(".nii")[0].removesuffix("_param-fod_dwimap")
        return self.optional("stem") or str(self.folder / name)
