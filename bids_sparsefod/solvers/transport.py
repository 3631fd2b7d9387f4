"""Small partial transport problems, solved exactly by successive shortest paths."""

import numpy as np

from bids_sparsefod.solvers.kernels.compiled import kernel

# Paths are compared in whole numbers, so rounding cannot make a cycle look profitable.
_COST_STEPS = 2.0**40
_UNREACHED = 2**62


@kernel
def transport_cost(cost: np.ndarray, supply: np.ndarray, demand: np.ndarray) -> float:
    """Return the least ``sum(cost * flow)`` that moves as much as the smaller side holds.

    ``flow >= 0`` has row sums of at most the (m,) ``supply`` and column sums of at most the (n,) ``demand``.
    Only the first m rows and n columns of ``cost`` are read; they lie between 0 and 1,000.
    """
    m, n = len(supply), len(demand)
    steps, flow = np.empty((m, n), np.int64), np.zeros((m, n))
    # Nodes are the rows, then the columns.
    left, distance, parent = np.empty(m + n), np.empty(m + n, np.int64), np.empty(m + n, np.int64)
    for node in range(m + n):
        left[node] = supply[node] if node < m else demand[node - m]
    for i in range(m):
        for j in range(n):
            steps[i, j] = int(cost[i, j] * _COST_STEPS)

    while True:
        end = _cheapest_path(steps, flow, left, distance, parent)
        if end < 0:
            break
        _push(flow, left, parent, end)

    total = 0.0
    for i in range(m):
        for j in range(n):
            total += cost[i, j] * flow[i, j]
    return total


@kernel
def _cheapest_path(
    steps: np.ndarray, flow: np.ndarray, left: np.ndarray, distance: np.ndarray, parent: np.ndarray
) -> int:
    """Run Bellman-Ford from the rows with supply left; return the nearest column's node with demand left, or -1."""
    m, n = steps.shape
    for node in range(m + n):
        distance[node] = 0 if node < m and left[node] > 0 else _UNREACHED
        parent[node] = -1
    changed = True
    while changed:
        changed = False
        for i in range(m):
            for j in range(n):
                if distance[i] < _UNREACHED and distance[i] + steps[i, j] < distance[m + j]:
                    distance[m + j], parent[m + j], changed = distance[i] + steps[i, j], i, True
                if flow[i, j] > 0 and distance[m + j] < _UNREACHED and distance[m + j] - steps[i, j] < distance[i]:
                    distance[i], parent[i], changed = distance[m + j] - steps[i, j], m + j, True
    end, shortest = -1, _UNREACHED
    for node in range(m, m + n):
        if left[node] > 0 and distance[node] < shortest:
            end, shortest = node, distance[node]
    return end


@kernel
def _push(flow: np.ndarray, left: np.ndarray, parent: np.ndarray, end: int) -> None:
    """Move as much as the path to ``end`` allows. Its steps from a column back to a row undo earlier flow."""
    m = len(flow)
    amount, row = left[end], parent[end]
    while parent[row] >= 0:
        amount = min(amount, flow[row, parent[row] - m])
        row = parent[parent[row]]
    amount = min(amount, left[row])
    left[row] -= amount
    left[end] -= amount
    column = end
    while column >= 0:
        row = parent[column]
        flow[row, column - m] += amount
        column = parent[row]
        if column >= 0:
            flow[row, column - m] -= amount
