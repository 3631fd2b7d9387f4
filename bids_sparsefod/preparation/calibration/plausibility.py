"""Whether a response is one that tissue can have, and suits the scan."""

from collections.abc import Sequence

from bids_sparsefod.model.fibres.response import FREE_WATER, Response
from bids_sparsefod.model.scan.acquisition import same_shells

_SLOWEST_AXIAL = 1e-4  # mm^2/s. Fixed tissue at room temperature is at 2e-4 or more.


def impossible_response(response: Response, *, given: bool) -> list[str]:
    """Return a warning if no tissue has this response, which was either ``given`` or estimated from the scan."""
    if (fastest := max(response.axial, response.grey)) > FREE_WATER:
        found, error = f"{fastest:.2e} mm^2/s is faster than free water at body temperature", "too low"
    elif response.axial < _SLOWEST_AXIAL:
        found, error = f"{response.axial:.2e} mm^2/s along the fibre is slower than even fixed tissue", "too high"
    else:
        return []
    remedy = (
        f"The b-values are probably {error}, or a b=0 volume is on another scale than the rest. Check the .bval "
        "against the protocol, and pass --no-bval-scaling if the vectors' lengths changed it."
    )
    return [f"No tissue has this response: {found}. {'Check --response, which is in mm^2/s.' if given else remedy}"]


def other_protocol(response: Response, bvals: Sequence[float]) -> list[str]:
    """Return a warning if the response is known to come from other shells than ``bvals``, in s/mm^2."""
    if response.bvals is None or same_shells(response.bvals, bvals):
        return []
    theirs, ours = (", ".join(f"{b:.0f}" for b in shells) for shells in (response.bvals, bvals))
    return [
        f"The response was estimated at b={theirs}, but this scan has b={ours}, so its densities and lobes have the "
        "wrong size. Pool a response for each protocol, and give each scan its own protocol's."
    ]
