"""Choose the CPU that the image's kernels are compiled for.

Left alone, numba compiles for the exact CPU that it finds, and takes a cache from any other CPU for a miss. The image
holds the kernels twice instead: with AVX2 and FMA, and for any CPU of its architecture. This module runs whenever
Python starts, so it must not import NumPy, whose threads the app has yet to limit.
"""

import os

from llvmlite.binding import get_host_cpu_features

# What each target needs, in LLVM's names, fastest first.
_TARGETS = {
    "x86-64-v3": {"avx", "avx2", "bmi", "bmi2", "cx16", "f16c", "fma", "lzcnt", "movbe", "popcnt", "sse4.2", "xsave"},
    "generic": set(),
}


def runnable_targets() -> list[str]:
    """Return the targets whose code this CPU can run, fastest first."""
    try:
        present = {name for name, has in get_host_cpu_features().items() if has}
    except RuntimeError:  # LLVM cannot tell.
        present = set()
    return [name for name, needed in _TARGETS.items() if needed <= present]


def choose() -> None:
    """Point numba at the fastest target, unless the user has named one."""
    os.environ.setdefault("NUMBA_CPU_NAME", runnable_targets()[0])
    os.environ.setdefault("NUMBA_CPU_FEATURES", "")  # Those of the target, and none of this CPU's own.
