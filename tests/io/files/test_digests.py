import hashlib

import pytest

from bids_sparsefod.io.files import digests
from bids_sparsefod.solvers.kernels.compute import Compute


@pytest.mark.parametrize("content", [b"", b"0 1000"])
def test_a_small_file_has_its_sha256(tmp_path, content):
    (path := tmp_path / "file").write_bytes(content)
    assert digests.digest_file(path) == hashlib.sha256(content).hexdigest()


def test_every_byte_of_a_large_file_counts_and_the_threads_do_not(tmp_path, monkeypatch):
    monkeypatch.setattr(digests, "_BLOCK", 4)
    path, found = tmp_path / "file", set()
    for place in range(10):
        path.write_bytes(bytes(index == place for index in range(10)))
        found |= {digests.digest_file(path), digests.digest_file(path, Compute(3))}
    assert len(found) == 10
