import numpy as np
import pytest

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.files import store
from bids_sparsefod.model.scan.masked import MaskedScan


def test_mapped_arrays_equal_the_stored_ones_in_any_order_and_type(tmp_path):
    images = {
        "fortran": np.asfortranarray(np.arange(12.0).reshape(3, 4)),
        "bytes": np.arange(3, dtype=np.uint8),
        "empty": np.zeros((0, 3)),
        "strided": np.arange(24, dtype=">i2").reshape(2, 3, 4)[:, ::2].T,
        "scalar": np.array(1j),
    }
    maps = Maps(np.eye(3, dtype=bool)[None], np.eye(4), images, warnings=("é",))
    path = store.save(maps, tmp_path / "maps.arrays")

    mapped = store.load(path, Maps)
    assert mapped.warnings == ("é",)
    for name, values in images.items():
        np.testing.assert_array_equal(mapped.images[name], values, strict=True)
    assert mapped.images["fortran"].flags.f_contiguous
    mapped.images["bytes"][:] = 9
    assert store.load(path, Maps).images["bytes"].tolist() == [0, 1, 2]
    with pytest.raises(BadDataError, match="holds a Maps, not a MaskedScan"):
        store.load(path, MaskedScan)


@pytest.mark.parametrize("keep", [0, 20, -100])
def test_a_truncated_file_is_refused(keep, tmp_path):
    path = tmp_path / "maps.arrays"
    store.save(Maps(np.ones((1, 1, 50), bool), np.eye(4), {"fa": np.ones(50)}), path)
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(BadDataError, match=r"maps\.arrays is damaged"):
        store.load(path, Maps)
