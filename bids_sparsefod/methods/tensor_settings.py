"""Settings of the k-space methods. Free of heavy imports, because the parser reads them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MBJSCSettings:
    pass


@dataclass(frozen=True)
class MBSettings:
    pass
