"""The k-space methods by name, for Python."""

from typing import Any

from bids_sparsefod.errors import UsageError
from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.model.kspace.fit import TensorFit
from bids_sparsefod.model.kspace.samples import KSpace
from bids_sparsefod.solvers.kernels.compute import Compute


def fit_kspace(kspace: KSpace, method: str = "mbjsc", *, num_threads: int = 1, **settings: Any) -> TensorFit:
    """Fit diffusion tensors to k-space.

    Parameters
    ----------
    kspace : KSpace
        From ``read_kspace`` or ``KSpace.from_array``.
    method : {"mbjsc", "mb"}
    num_threads : int
        How many slices to fit at once. It does not change the result.
    **settings
        The method's flags, with underscores: ``jsc_lambda``, ``kspace_sigma``, ``kspace_iterations``, ``random_start``.

    Examples
    --------
    After ``sparsefod simulate study --shape 16 16 4`` and ``sparsefod simulate raw --kspace study``:

    >>> from bids_sparsefod import fit_kspace, read_kspace
    >>> fit = fit_kspace(read_kspace("raw/sourcedata/sub-01/dwi/sub-01_dwi.h5"), "mb")
    >>> fit.fa.shape
    (16, 16, 4)
    """
    if not isinstance(kspace, KSpace):
        raise UsageError(f"Got a {type(kspace).__name__}. Make a KSpace with read_kspace or KSpace.from_array.")
    row, checked = choose_method(method, settings, "tensor")
    return row.fit(kspace, checked, Compute(num_threads))
