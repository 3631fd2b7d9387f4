"""Every use of numba's private parts. None of them applies to a release that is newer than those tested."""

import numba

NEWEST_TESTED = (0, 68)
ENABLED = numba.version_info.short <= NEWEST_TESTED and not numba.config.DISABLE_JIT  # type: ignore[attr-defined]

WITHOUT_REFERENCE_COUNTS = {"_nrt": False} if ENABLED else {}
