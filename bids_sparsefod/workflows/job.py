"""What the app is asked to do with one scan."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_sparsefod.io.derivatives.destinations import Destination
from bids_sparsefod.io.dwi.scan_files import GradientSettings, ScanFiles
from bids_sparsefod.io.files.digests import digest_values
from bids_sparsefod.methods.signal.settings import DEFAULT_DIRECTIONS
from bids_sparsefod.model.calibration.response import Response
from bids_sparsefod.workflows.base import DEFAULT_BUDGET, Budget

_LONGEST_NAME = 80  # Nipype joins several names into one file name.


@dataclass(frozen=True)
class Options:
    """The flags that decide what is computed and written, for every scan alike.

    Attributes
    ----------
    methods : dict
        From each method's name to the settings that were given. The name is ``RESPONSE_ONLY`` in a run with no fit.
    mask : str
        "auto", "none" or a path.
    """

    output_dir: Path
    methods: dict[str, dict[str, Any]]
    bids_dir: Path | None = None
    mask: str = "auto"
    response: Response | None = None
    gradients: GradientSettings = field(default_factory=GradientSettings)
    resample_to: int | Path = DEFAULT_DIRECTIONS
    undersample: tuple[int, ...] = ()
    exports: tuple[str, ...] = ()
    report: bool = True

    @property
    def mask_file(self) -> str | None:
        return None if self.mask in ("auto", "none") else self.mask


@dataclass(frozen=True)
class Job:
    """One scan, as image files or as a k-space file, and the methods to run on it."""

    scan: ScanFiles | Path
    destination: Destination
    methods: tuple[str, ...]
    options: Options
    budget: Budget = DEFAULT_BUDGET

    @property
    def source(self) -> Path:
        """The file that messages name."""
        return self.scan if isinstance(self.scan, Path) else Path(self.scan.images[0])

    @property
    def reference(self) -> str | None:
        """The peaks to score results against, if any were found."""
        return None if isinstance(self.scan, Path) else self.scan.reference

    @property
    def name(self) -> str:
        """A name for the scan's graph and work folder, of characters that Nipype and shells take."""
        plain = re.sub(r"[^A-Za-z0-9]", "_", self.destination.stem)[:_LONGEST_NAME]
        return f"{plain}_{digest_values(str(self.source))[:8]}_wf"
