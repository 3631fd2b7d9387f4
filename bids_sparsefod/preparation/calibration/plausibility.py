"""Whether a response is one that tissue can have."""

from bids_sparsefod.model.fibres.response import FREE_WATER, Response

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
