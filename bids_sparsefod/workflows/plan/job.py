"""What the app is asked to do with one scan."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

from bids_sparsefod.io.derivatives.destinations import Destination
from bids_sparsefod.io.derivatives.records import RESPONSE_ONLY
from bids_sparsefod.io.dwi.scan_files import ScanFiles
from bids_sparsefod.io.files.digests import digest_values
from bids_sparsefod.workflows.plan.budget import DEFAULT_BUDGET, Budget
from bids_sparsefod.workflows.plan.options import Options

_LONGEST_NAME = 80  # Nipype joins several names into one file name.


@dataclass(frozen=True, kw_only=True)
class Job(ABC):
    """One scan, and the methods to run on it. In a run with no fit, ``RESPONSE_ONLY`` stands for the method."""

    destination: Destination
    methods: tuple[str, ...]
    options: Options
    budget: Budget = DEFAULT_BUDGET

    @property
    @abstractmethod
    def source(self) -> Path:
        """The file that messages name."""

    @property
    def reference(self) -> str | None:
        """The peaks to score results against, if any were found."""
        return None

    @property
    def name(self) -> str:
        """A name for the scan's graph and work folder, of characters that Nipype and shells take."""
        plain = re.sub(r"[^A-Za-z0-9]", "_", self.destination.stem)[:_LONGEST_NAME]
        return f"{plain}_{digest_values(str(self.source))[:8]}_wf"


@dataclass(frozen=True, kw_only=True)
class ImageJob(Job):
    """A scan that is NIfTI images and their gradient files."""

    files: ScanFiles

    @property
    def source(self) -> Path:
        return Path(self.files.images[0])

    @property
    def reference(self) -> str | None:
        return self.files.reference


@dataclass(frozen=True, kw_only=True)
class KSpaceJob(Job):
    """A scan that is an ISMRMRD file."""

    path: Path

    @property
    def source(self) -> Path:
        return self.path


def methods_to_run(options: Options) -> tuple[str, ...]:
    """Return the methods of all jobs together."""
    return (RESPONSE_ONLY,) if options.response_only else options.method
