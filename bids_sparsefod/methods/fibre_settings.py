"""Settings of the dictionary methods. Free of heavy imports, because the parser reads them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class L2L0SSSettings:
    pass


@dataclass(frozen=True)
class L2L0Settings:
    pass


@dataclass(frozen=True)
class NNLSSettings:
    pass


@dataclass(frozen=True)
class DBFESettings:
    pass


@dataclass(frozen=True)
class BPSettings:
    pass


@dataclass(frozen=True)
class MPSettings:
    pass


@dataclass(frozen=True)
class SDBFSettings:
    pass
