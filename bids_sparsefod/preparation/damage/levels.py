"""Explaining the brightness of a series of images by smooth diffusion contrast, a few outliers and changes of gain."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.special import stdtrit

from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.tensor import design_matrix
from bids_sparsefod.preparation.damage.covariance import ignoring, log_covariance

_NOISE = 0.1  # Of the variance with direction.
_DRIFT = 4.0  # Likewise, for a steady change from the first volume to the last, which is no change of gain.
_LEAST_SPREAD = 0.02  # A head's brightness varies with direction by at least this.
_CHANCE = 5e-4  # That an image would stand out so far if the prior held.
_MOST_SHARE = 0.3  # Of the volumes. With more, nothing shows which are the sound ones.
_MOST_SHELLS = 7  # More levels than this are not free of each other.
_FEWEST_DEGREES, _AMPLE_DEGREES = 4, 9  # of freedom
_JUDGEABLE = 0.05  # Precision below which the other volumes say nothing about a fault, as about a lone b=0.
_LEAST_GAIN = np.log(1.05)
_SHORTEST_RUN = 3  # volumes
_EVERYWHERE = 0.3  # Of a fault, left even in the voxels in which it shows least.
_NEARLY_ALL = 0.8
_FAINT = np.log(0.06)  # Of b=0. A whole image as faint as this may be little but noise.
_PLAIN = 4.0  # standard deviations

# From sets of volumes to the logarithm of the mean signal of the voxels that vary least within each set.
Witness = Callable[[list[np.ndarray]], np.ndarray]


@dataclass(frozen=True, eq=False)
class Levels:
    """(n_volumes,) arrays, the numbers among them natural logarithms.

    Attributes
    ----------
    excess
        How much brighter each image is than the sound ones predict, gains aside. Zero where they cannot tell.
    gains
        The gain of each image's run, relative to the first run.
    """

    excess: np.ndarray
    outliers: np.ndarray
    gains: np.ndarray


class LevelModel:
    """Judges (n_volumes,) logarithms of mean signals, by stepwise regression on the faults that they might have.

    A fault has to be large, and also improbable given how much these very images vary with direction. It also has
    to show in the most isotropic voxels, as damage does and a large bundle does not. That spares a phantom of parallel
    fibres, whose volumes differ several times over.
    """

    def __init__(self, acquisition: Acquisition, least_excess: float, *, with_gains: bool = False) -> None:
        count = len(acquisition)
        self._shells, self._design = acquisition.shells, design_matrix(acquisition)
        self._unweighted = ~acquisition.weighted
        time = np.linspace(0, 1, count)
        self._precision = np.linalg.inv(log_covariance(acquisition, _NOISE) + _DRIFT * np.outer(time, time))
        self._degrees = count - min(len(acquisition.shells) + 1, _MOST_SHELLS)
        starts = np.arange(_SHORTEST_RUN, count - _SHORTEST_RUN + 1 if with_gains else 0)
        # A column for each fault: one image, or all images from the start of a run.
        self._faults = np.hstack([np.eye(count), np.arange(count)[:, None] >= starts])
        self._starts = np.concatenate([np.full(count, np.nan), starts])
        self._least = np.where(np.isnan(self._starts), least_excess, _LEAST_GAIN)
        self._pulling = self._precision @ self._faults
        self._overlaps = self._faults.T @ self._pulling
        # Where the data cannot choose, a run starts with its b=0.
        opens = ~acquisition.weighted[starts] & acquisition.weighted[starts - 1]
        self._favour = np.concatenate([np.ones(count), np.where(opens, 1.1, 1)])

    def explain(self, values: np.ndarray, witness: Witness) -> Levels:
        """Find the faults among ``values``, of which NaN are unknown, that the ``witness`` bears out."""
        count, unknown = len(values), np.isnan(values)
        values, given = _centred(values, unknown), np.flatnonzero(unknown).tolist()
        faults = self._prune(values, given, self._propose(values, given))
        faults = faults and self._confirm(values, faults, given, lambda groups: _centred(witness(groups), unknown))
        chosen, sizes = (
            np.array(faults, int),
            self._fit(values, faults + given)[0][: len(faults)] if faults else np.empty(0),
        )
        is_gain = chosen >= count
        gains = self._faults[:, chosen[is_gain]] @ sizes[is_gain]
        outliers = np.isin(np.arange(count), chosen)
        precision = self._precision
        if (suspect := outliers | unknown).any():
            precision = ignoring(precision, np.eye(count)[:, suspect])
        judgeable = np.diag(precision) > _JUDGEABLE
        excess = np.divide(precision @ (values - gains), np.diag(precision), np.zeros(count), where=judgeable)
        excess[chosen[~is_gain]] = sizes[~is_gain]
        return Levels(excess, outliers, gains)

    def _propose(self, values: np.ndarray, given: list[int]) -> list[int]:
        """Take the fault that explains most, again and again, significant or not, since several can hide each other."""
        precisions, pulls = np.diag(self._overlaps).copy(), values @ self._pulling
        allowed, chosen = np.ones(len(pulls), bool), list[int]()
        most = min(int(_MOST_SHARE * (len(values) - len(given))), self._degrees - len(given) - _FEWEST_DEGREES)
        # Rows of a Cholesky factor of the overlaps: what the faults taken so far explain of each other one.
        explained = np.empty((len(given) + most if most > 0 else 0, len(pulls)))
        for step in range(len(explained)):
            if step < len(given):
                best = given[step]
            else:
                sizes = np.divide(pulls, precisions, np.zeros(len(pulls)), where=allowed & (precisions > _JUDGEABLE))
                # Of two images that only have each other, the darker is the likelier to be damaged.
                scores = pulls * sizes * self._favour * np.where(sizes < 0, 1.03, 1) * (np.abs(sizes) > self._least / 2)
                if not scores.any():
                    break
                chosen.append(best := int(scores.argmax()))
                if best >= len(values):
                    allowed &= ~(np.abs(self._starts - self._starts[best]) < _SHORTEST_RUN)
            overlaps = self._overlaps[best] - explained[:step, best] @ explained[:step]
            explained[step] = overlaps / np.sqrt(overlaps[best])
            pulls -= overlaps * (pulls[best] / overlaps[best])
            precisions -= explained[step] ** 2
        return chosen

    def _confirm(self, values: np.ndarray, chosen: list[int], given: list[int], witness: Witness) -> list[int]:
        """Keep the faults that isotropic voxels show too."""
        flat = witness(self._groups(chosen, given))
        chosen = self._prune(flat, given, chosen, plainly=True)
        if not chosen or self._is_sunken_bundle(values, given):
            return []
        if len(chosen) == 1 and self._degrees - len(given) >= _AMPLE_DEGREES:
            return chosen
        if self._is_tensor(values, given):
            return []
        # A bundle too looks isotropic without its few darkest volumes, but then other voxels are isotropic with them.
        sizes, as_given = (self._fit(each, chosen + given)[0] for each in (flat, witness(self._groups([], given))))
        return [fault for fault, share in zip(chosen, as_given / sizes, strict=False) if share > _EVERYWHERE]

    def _is_sunken_bundle(self, values: np.ndarray, given: list[int]) -> bool:
        """At high b one bundle sinks into the noise, which is flat, and the few volumes across it stand out."""
        known = ~np.isin(np.arange(len(values)), given)
        b0 = values[known & self._unweighted].max(initial=-np.inf)
        return values[known].min() < b0 + _FAINT and self._is_tensor(values, given, above_floor=True)

    def _is_tensor(self, values: np.ndarray, given: list[int], *, above_floor: bool = False) -> bool:
        """Whether one tensor explains nearly all that varies within the shells, with enough volumes to show that.

        ``above_floor`` fits it to the bright volumes, and lets it fall below each shell's darkest unseen.
        """
        groups = self._groups([], given)
        if sum(len(group) - 1 for group in groups) < _AMPLE_DEGREES - 1:
            return False
        rises = [values[group] - values[group].min() for group in groups]
        weights = [np.expm1(rise) / np.exp(rise.max()) if above_floor else np.ones(len(rise)) for rise in rises]
        table = [np.column_stack([rise, self._design[group]]) for rise, group in zip(rises, groups, strict=True)]
        centres = [np.average(rows, axis=0, weights=w + 1e-9) for rows, w in zip(table, weights, strict=True)]
        offsets = np.repeat(centres, [len(group) for group in groups], axis=0)
        centred, root = np.vstack(table) - offsets, np.sqrt(np.concatenate(weights))
        tensor = np.linalg.lstsq(centred[:, 1:] * root[:, None], centred[:, 0] * root, rcond=0.01)[0]
        fitted = centred[:, 1:] @ tensor + offsets[:, 0]
        rest = np.concatenate(rises) - (np.maximum(fitted, 0) if above_floor else fitted)
        return bool(rest @ rest < (1 - _NEARLY_ALL) * sum(np.var(rise) * len(rise) for rise in rises))

    def _fit(self, values: np.ndarray, faults: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the sizes of some faults, and their covariance in units of the variance with direction."""
        inverse = np.linalg.inv(self._overlaps[np.ix_(faults, faults)])
        return inverse @ (values @ self._pulling)[faults], inverse

    def _groups(self, chosen: list[int], given: list[int]) -> list[np.ndarray]:
        """Return the sets of two or more sound volumes that share a shell and a run."""
        count = len(self._faults)
        runs = self._faults[:, [fault for fault in chosen if fault >= count]].sum(axis=1)
        sound = [np.setdiff1d(shell, [*chosen, *given]) for shell in self._shells]
        groups = [shell[runs[shell] == run] for shell in sound for run in np.unique(runs)]
        return [group for group in groups if len(group) > 1]

    def _prune(self, values: np.ndarray, given: list[int], chosen: list[int], *, plainly: bool = False) -> list[int]:
        """Give up the least convincing fault until all that are left convince.

        ``plainly`` asks that they also stand out from the raw spread of the values, however smooth that is.
        """
        if not chosen:
            return []
        every, kept = chosen + given, np.ones(len(chosen), bool)
        sizes, covariance = self._fit(values, every)
        faults, least = self._faults[:, every], self._least[chosen]
        rest = values - faults @ sizes
        misfit, own = rest @ self._precision @ rest, slice(len(chosen))
        for count in range(len(chosen), 0, -1):
            degrees = self._degrees - count - len(given)
            variances = max(misfit / degrees, _LEAST_SPREAD**2) * covariance.diagonal()[own] * kept
            # The more faults are picked, the more ways there were to pick them.
            chance = _CHANCE / min(count, _AMPLE_DEGREES) ** 2
            needed = np.maximum(-stdtrit(degrees, chance / 2) * np.sqrt(variances), least)
            if plainly and (groups := self._groups(list(compress(chosen, kept)), given)):
                rest = values - faults @ sizes
                squares = sum(np.var(rest[group]) * len(group) for group in groups)
                needed = np.maximum(needed, _PLAIN * np.sqrt(squares / sum(len(group) - 1 for group in groups)))
            conviction = np.where(kept, np.abs(sizes[own]) / needed, np.inf)
            if conviction[weakest := conviction.argmin()] >= 1:
                break
            # The fit without it follows from this one.
            kept[weakest], share = False, covariance[weakest] / covariance[weakest, weakest]
            misfit += sizes[weakest] ** 2 / covariance[weakest, weakest]
            sizes, covariance = sizes - share * sizes[weakest], covariance - share[:, None] * covariance[weakest]
        return list(compress(chosen, kept))


def _centred(values: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    return np.where(unknown, 0, values - values[~unknown].sum() / max(np.count_nonzero(~unknown), 1))
