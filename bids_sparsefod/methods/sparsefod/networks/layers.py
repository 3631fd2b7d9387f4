"""What a network is made of. The same code runs on NumPy's arrays and, in training, on PyTorch's."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Literal

Array = Any  # NumPy's or PyTorch's, as the module ``xp`` is
Weights = Mapping[str, Array]


@dataclass(frozen=True)
class Feature:
    """One input. It enters as ``gain * x + offset``, or with a ``floor`` as ``gain * log(floor + x) + offset``.

    The scaling only brings usual values near zero, with a spread of about one. ``x`` is first divided by ``unit``.
    """

    name: str
    meaning: str
    gain: float = 1.0
    offset: float = 0.0
    floor: float | None = None
    unit: float = 1.0

    def scaled(self, value: Array, xp: ModuleType) -> Array:
        value = value / self.unit if self.unit != 1 else value
        value = value if self.floor is None else xp.log(self.floor + value)
        return self.gain * value + self.offset if (self.gain, self.offset) != (1, 0) else value


def isru(values: Array, xp: ModuleType) -> Array:
    """The inverse square root unit, which runs from -1 to 1."""
    return values / xp.sqrt(1 + values * values)


@dataclass(frozen=True)
class Network:
    """A perceptron with one hidden layer. ``outputs`` are names and sizes; with ``skip`` they read the inputs too.

    A network with ``external_biases`` gets those from another, and is run by a kernel of its own.
    """

    name: str
    features: tuple[Feature, ...]
    units: int
    activation: Literal["relu", "isru"]
    outputs: tuple[tuple[str, int], ...]
    skip: bool = False
    external_biases: bool = False

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The name and shape of each array of weights."""
        n_inputs, n_outputs = len(self.features), sum(size for _, size in self.outputs)
        shapes = {"hidden": (n_inputs, self.units), "output": (self.units + self.skip * n_inputs, n_outputs)}
        biases = {} if self.external_biases else {"hidden_bias": (self.units,), "output_bias": (n_outputs,)}
        return {f"{self.name}.{part}": shape for part, shape in (shapes | biases).items()}

    def inputs(self, values: Mapping[str, Array], xp: ModuleType) -> Array:
        """Return the (n_features, n) scaled inputs, given each feature's values in shapes that broadcast."""
        rows = [feature.scaled(values[feature.name], xp) for feature in self.features]
        shape = xp.broadcast_shapes(*(row.shape for row in rows))
        return xp.stack([xp.broadcast_to(row, shape) for row in rows]).reshape(len(rows), -1)

    def __call__(self, weights: Weights, inputs: Array, xp: ModuleType) -> dict[str, Array]:
        """Return each output as (size, n), given :meth:`inputs`."""
        hidden = weights[f"{self.name}.hidden"].T @ inputs + weights[f"{self.name}.hidden_bias"][:, None]
        hidden = hidden.clip(min=0) if self.activation == "relu" else isru(hidden, xp)
        last = weights[f"{self.name}.output"].T
        values = last[:, : self.units] @ hidden + weights[f"{self.name}.output_bias"][:, None]
        values = values + last[:, self.units :] @ inputs if self.skip else values
        return {name: values[self.output_rows(name)] for name, _ in self.outputs}

    def feature_index(self, name: str) -> int:
        return [feature.name for feature in self.features].index(name)

    def output_rows(self, name: str) -> slice:
        names, sizes = zip(*self.outputs, strict=True)
        start = sum(sizes[: names.index(name)])
        return slice(start, start + sizes[names.index(name)])
