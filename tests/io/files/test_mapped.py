import numpy as np
import pytest

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.files import store
from bids_sparsefod.io.files.mapped import load_mapped
from bids_sparsefod.model.scan.masked import MaskedScan


def test_mapped_arrays_equal_the_stored_ones_in_any_order_and_type(tmp_path):
    images = {
        "fortran": np.asfortranarray(np.arange(12.0).reshape(3, 4)),
        "bytes": np.arange(3, dtype=np.uint8),
        "empty": np.zeros((0, 3)),
    }
    maps = Maps(np.eye(3, dtype=bool)[None], np.eye(4), images, warnings=("é",))
    path = store.save(maps, tmp_path / "maps.npz")

    mapped = load_mapped(path, Maps)
    assert mapped.warnings == ("é",)
    for name, values in images.items():
        np.testing.assert_array_equal(mapped.images[name], values, strict=True)
    assert not mapped.images["fortran"].flags.writeable
    with pytest.raises(BadDataError, match="holds a Maps, not a MaskedScan"):
        load_mapped(path, MaskedScan)
