"""Remake the constants of the default method's FOD, peaks and cones.

    pip install -e ".[training]"
    python training/fit_constants.py DATA

It reads two brains, `multishell/sub-slices` and `leftout/sub-sherbrooke`, and simulates phantoms. It
takes about 30 minutes on two cores. Another processor or version of PyTorch gives other constants that score alike.
"""

import argparse
import json
import logging
from pathlib import Path

import numpy as np
from descent import descend
from examples import Example, make_examples, read_brains
from judging import compare, fit_judge
from network import initial_constants
from workers import forked

from bids_sparsefod.methods.sparsefod import posterior

SEED = 0
EXAMPLES, FOD_STEPS, RATE = 500, 16_000, 0.006
JUDGED_BRAINS, JUDGE_STEPS = 250, 4000  # Of the brains' examples only the first are judged, as each needs a second fit.
DECIMALS = 4

logger = logging.getLogger(__name__)


def fit_constants(data: Path) -> dict[str, np.ndarray]:
    logger.info("Fitting %d short scans", EXAMPLES)
    brains = read_brains(data)
    examples = make_examples(brains, EXAMPLES, SEED)
    logger.info("Fitting the FOD's constants")
    constants = descend(initial_constants(np.random.default_rng(SEED)), examples, FOD_STEPS, RATE, SEED)
    return constants | fit_peak_constants(examples, constants)


def fit_peak_constants(examples: list[Example], constants: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    logger.info("Fitting the peaks' constants")
    with forked(lambda number: compare(examples[number], constants)) as run:
        verdicts = run((n,) for n, each in enumerate(examples) if n < JUDGED_BRAINS or each.source == "phantom")
    return fit_judge(verdicts, JUDGE_STEPS, np.random.default_rng(SEED))


def write_constants(constants: dict[str, np.ndarray], path: Path) -> None:
    lines = [
        f'"{name}": {json.dumps(values.astype(float).round(DECIMALS).tolist())}' for name, values in constants.items()
    ]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="ascii")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of datasets that docs/evidence/data.md describes")
    parser.add_argument("--output", type=Path, default=Path(posterior.__file__).with_name("constants.json"))
    arguments = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    write_constants(fit_constants(arguments.data), arguments.output)
