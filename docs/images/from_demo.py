"""Redraw report.jpg from the report of the demo's phantom: ``python docs/images/from_demo.py DEMO_DIR``."""

import base64
import io
import sys
from pathlib import Path

from PIL import Image, ImageOps

from bids_sparsefod.io.bids.demo_data import PHANTOM
from bids_sparsefod.io.derivatives.records import read_records
from bids_sparsefod.reports.figures.pieces import read_piece

SIDE = 480

results = Path(sys.argv[1], "results")
(record,) = read_records(results, PHANTOM)
picture = Image.new("RGB", (2 * SIDE, SIDE))
for index, figure in enumerate(read_piece(results, record).results[:2]):
    panel = Image.open(io.BytesIO(base64.b64decode(figure.panels[0].image.partition(",")[2])))
    picture.paste(ImageOps.pad(panel, (SIDE, SIDE), Image.Resampling.LANCZOS), (index * SIDE, 0))
picture.save(Path(__file__).with_name("report.jpg"), quality=78, subsampling=0, optimize=True)
