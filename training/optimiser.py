"""SOAP (Vyas et al. 2024): Adam along the principal axes of each matrix's gradients.

The networks' inputs are much alike, which slows plain Adam. PyTorch does not have this form.
"""

import numpy as np

MOMENTUM, MEMORY = 0.9, 0.99
EPSILON = 1e-8
REFRESH = 20  # steps between two searches for the axes
LONGEST_STEP = 2.0  # along an axis; the averages of squares are stale just after the axes have turned


class SOAP:
    """Gives the steps of one array of weights. Its last two axes are a matrix, and any before them a stack."""

    def __init__(self) -> None:
        self._steps = 0
        self._rows = self._columns = self._mean = self._square = 0.0

    def step(self, gradient: np.ndarray) -> np.ndarray:
        """Return what to take from the weights, at a rate of one."""
        matrix, self._steps = np.atleast_2d(gradient).astype(float), self._steps + 1
        self._rows = MEMORY * self._rows + matrix @ matrix.swapaxes(-1, -2)
        self._columns = MEMORY * self._columns + matrix.swapaxes(-1, -2) @ matrix
        if self._steps < REFRESH or self._steps % REFRESH == 0:
            self._left, self._right = np.linalg.eigh(self._rows)[1].swapaxes(-1, -2), np.linalg.eigh(self._columns)[1]
        self._mean = MOMENTUM * self._mean + (1 - MOMENTUM) * matrix
        self._square = MEMORY * self._square + (1 - MEMORY) * (self._left @ matrix @ self._right) ** 2
        mean, square = self._mean / (1 - MOMENTUM**self._steps), self._square / (1 - MEMORY**self._steps)
        rotated = np.clip(self._left @ mean @ self._right / (np.sqrt(square) + EPSILON), -LONGEST_STEP, LONGEST_STEP)
        return (self._left.swapaxes(-1, -2) @ rotated @ self._right.swapaxes(-1, -2)).reshape(gradient.shape)
