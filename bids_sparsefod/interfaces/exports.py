"""Exporting fibres for other tools."""

from typing import Any

from nipype.interfaces.base import File, traits

from bids_sparsefod.interfaces.base import Sink, StepInputSpec, WrittenOutputSpec
from bids_sparsefod.io.derivatives.export_formats import EXPORT_FORMATS
from bids_sparsefod.io.derivatives.exports import write_exports
from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.files import store


class _ExportFibresInputSpec(StepInputSpec):
    maps_file = File(exists=True, mandatory=True, desc="stored Maps with peaks, or with a tensor's V1 and FA")
    formats = traits.List(traits.Enum(*EXPORT_FORMATS), mandatory=True, desc="what to write")
    stem = traits.Str(mandatory=True, desc="what the exports' paths start with; if relative, in the step's folder")


class ExportFibres(Sink):
    """Write an MRtrix3 fixel directory, FSL-style dyads or DIPY's PAM5, each in its tool's frame.

    Examples
    --------
    After the example of ``MapFibres``:

    >>> from os.path import abspath
    >>> from bids_sparsefod.interfaces import ExportFibres
    >>> ExportFibres(maps_file="maps.arrays", formats=["pam5"], stem=abspath("sub-01")).run().outputs.out_files
    ['.../sub-01_peaks.pam5']
    """

    input_spec, output_spec = _ExportFibresInputSpec, WrittenOutputSpec

    def _run_step(self) -> dict[str, Any]:
        maps = store.load(self.inputs.maps_file, Maps)
        written = write_exports(maps, self.inputs.formats, str(self.folder / self.inputs.stem), self.compute)
        return {"out_files": [str(path) for path in written]}
