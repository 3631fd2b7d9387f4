"""What all our interfaces share: a thread limit, a cache that knows the version, and errors that name the file."""

import functools
import logging
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, File, SimpleInterface, TraitedSpec, isdefined, traits
from threadpoolctl import ThreadpoolController

from bids_sparsefod import __version__
from bids_sparsefod.errors import CannotWriteError, SparseFODError, naming
from bids_sparsefod.interfaces.progress import Progress
from bids_sparsefod.io.derivatives.destinations import Destination
from bids_sparsefod.io.files import store
from bids_sparsefod.io.files.digests import digest_values
from bids_sparsefod.methods.base import Family, Method
from bids_sparsefod.methods.choice import choose_method, weights_digest
from bids_sparsefod.model.notes import is_note
from bids_sparsefod.solvers.kernels.compute import Compute

logger = logging.getLogger(__name__)


def _floats(value: Any) -> list[float]:
    if isinstance(value, dict):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, list | tuple):
        return [number for item in value for number in _floats(item)]
    return [value] if isinstance(value, float) else []


@functools.lru_cache(maxsize=1)
def _thread_pools(n_modules: int) -> ThreadpoolController:
    """Search the loaded libraries again only if an import may have added one."""
    return ThreadpoolController()


class StepInputSpec(BaseInterfaceInputSpec):
    """Inputs of every step."""

    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads to use; never changes a result")
    source = traits.Str(nohash=True, desc="the scan's file, which messages name")
    product_version = traits.Str(__version__, usedefault=True, desc="keeps one version from using another's cache")

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[tuple[str, Any]], str]:
        """Add every digit of each float. Nipype keeps ten decimals, so tolerances of 1e-11 and 1e-14 would be one."""
        listed, digest = super().get_hashval(hash_method)
        exact = [number.hex() for name, _ in listed for number in _floats(getattr(self, name))]
        return [*listed, ("exact_floats", exact)], digest_values(digest, exact)[: len(digest)]


class MethodInputSpec(StepInputSpec):
    """Inputs of a step that runs a row of the method table."""

    method = traits.Str(mandatory=True, desc="the method's name")
    settings = traits.Dict(traits.Str, traits.Any, usedefault=True, desc="settings that differ from the defaults")

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[tuple[str, Any]], str]:
        """Add the content of the default method's weights. Nipype itself goes by sizes and dates."""
        listed, digest = super().get_hashval(hash_method)
        weights = weights_digest(self.method, self.settings)
        return [*listed, ("weights", weights)], digest_values(digest, weights)[: len(digest)]


class WrittenOutputSpec(TraitedSpec):
    """Outputs of a step that writes results."""

    out_files = traits.List(File(exists=True), desc="every file that was written")


class Step(SimpleInterface):
    """Base of our interfaces. A subclass implements :meth:`_run_step`."""

    error: BaseException | None = None  # What the last run raised. Nipype keeps only the text of its traceback.

    def _run_step(self) -> dict[str, Any]:
        """Load, call, save, and return the outputs by name."""
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        self.folder, self.error = Path(runtime.cwd), None
        try:
            # All parallelism is Compute's, so BLAS threads would only exceed the user's limit.
            with _thread_pools(len(sys.modules)).limit(limits=1):
                self._results.update(self._run_step())
        except SparseFODError as error:
            self.error = naming(error, self.optional("source"))
            raise self.error from None
        except BaseException as error:
            self.error = error
            raise
        return runtime

    @property
    def compute(self) -> Compute:
        """This step's threads and progress display."""
        return Compute(self.inputs.num_threads, Progress(Path(self.optional("source") or "").name))

    def say(self, message: str) -> None:
        """Log a line about the scan."""
        source = self.optional("source")
        logger.info("%s%s", f"{Path(source).name}: " if source else "", message)

    def warn(self, warnings: Iterable[str]) -> None:
        """Put warnings in Nipype's log, for someone's own graph. The commands hide it, and list them at the end."""
        source = self.optional("source")
        for text in warnings:
            level = logging.INFO if is_note(text) else logging.WARNING
            logging.getLogger("nipype.interface").log(level, "%s%s", f"{Path(source).name}: " if source else "", text)

    def optional(self, name: str) -> Any:
        """Return an input, or None if it is not set."""
        value = getattr(self.inputs, name)
        return value if isdefined(value) else None

    def chosen_method(self, family: Family) -> tuple[Method, Any]:
        """Return the row and the settings object that the inputs of :class:`MethodInputSpec` name."""
        return choose_method(self.inputs.method, self.inputs.settings, family)

    def store(self, value: Any, name: str, *, append: bool = False) -> str:
        """Save one of our dataclasses in this step's folder, for the next step, and return its path."""
        path = self.folder / f"{name}.arrays"
        try:
            return store.save(value, path, append=append)
        except OSError as error:
            path.unlink(missing_ok=True)
            raise CannotWriteError(
                f"Cannot write {path}: {error.strerror}. Free some space or choose another --work-dir."
            ) from None


class PlacedInputSpec(StepInputSpec):
    """Inputs of a :class:`Writer`."""

    destination = traits.Instance(Destination, desc="where the app wants the files; by default the step's own folder")


class Writer(Step):
    """A step that writes a scan's outputs: among the app's results or, in someone's own graph, in its own folder."""

    @property
    def always_run(self) -> bool:
        """Nipype can vouch only for files in its own folder."""
        return self.optional("destination") is not None

    @property
    def destination(self) -> Destination:
        name = Path(self.optional("source") or "scan").name
        return self.optional("destination") or Destination(self.folder, name.split(".")[0].removesuffix("_dwi"))


class Sink(Step):
    """A step that writes outside the work folder. Nipype cannot tell if those files still stand, so it always runs."""

    @property
    def always_run(self) -> bool:
        return True
