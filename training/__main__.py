"""Train the default method's networks on a BIDS dataset of dense scans, and write a file for --weights.

Each scan needs at least 40 directions on its highest shell. It is aligned and masked as the app would, and short scans
are cut from it. The networks learn to predict the volumes that were left out, and the truth of simulated phantoms.
Another processor or version of PyTorch gives other weights.
"""

import argparse
import logging
import shlex
import sys
from pathlib import Path

import numpy as np

from bids_sparsefod import SparseFODError, __version__
from bids_sparsefod.io.files.atomic import write_text
from bids_sparsefod.methods.sparsefod.networks.weights import format_weights
from training.brains import read_brains
from training.descent import initial_weights, train_fod
from training.examples import make_examples
from training.peaks import train_peaks

logger = logging.getLogger("training")


def train(arguments: argparse.Namespace) -> None:
    brains, data = read_brains(arguments.bids_dir)
    logger.info("Fitting %d short scans", arguments.examples)
    examples = make_examples(brains, arguments.examples, arguments.seed)
    logger.info("Training the FOD's networks")
    weights = train_fod(
        initial_weights(np.random.default_rng(arguments.seed)), examples, arguments.steps, arguments.seed
    )
    logger.info("Training the peak classifier")
    weights |= train_peaks(weights, examples, arguments.steps // 4, arguments.seed)
    flags = [f"--{name}={getattr(arguments, name)}" for name in ("examples", "steps", "seed")]
    command = shlex.join(["python", "-m", "training", arguments.bids_dir.resolve().name, arguments.output.name, *flags])
    made = {"Command": command, "SoftwareVersion": __version__, "Seed": arguments.seed, **data}
    write_text(format_weights(weights, made), arguments.output)


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    parser.add_argument("bids_dir", type=Path)
    parser.add_argument("output", type=Path, help="the weights file to write")
    parser.add_argument("--examples", type=int, default=500, help="short scans, a quarter of them of phantoms")
    parser.add_argument("--steps", type=int, default=16_000, help="of gradient descent")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(words)
    if min(arguments.examples, arguments.steps) < 1 or not arguments.output.absolute().parent.is_dir():
        parser.error("Give at least one example and one step, and an output in a folder that exists.")
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    try:
        train(arguments)
    except SparseFODError as error:
        logger.error("%s", error)
        return error.exit_code
    return 0


if __name__ == "__main__":
    sys.exit(main())
