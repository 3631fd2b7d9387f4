"""Settings of the ridgelet and harmonic methods. Free of heavy imports, because the parser reads them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SRL1Settings:
    pass


@dataclass(frozen=True)
class SRL2Settings:
    pass


@dataclass(frozen=True)
class SHL1Settings:
    pass


@dataclass(frozen=True)
class SHL2Settings:
    pass
