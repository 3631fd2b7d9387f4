"""ISMRMRD files that hold less or more than one scan, or are not HDF5."""

import copy

import h5py
import pytest
from scanner_files import Protocol

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.kspace.reader import read_kspace

SCAN = Protocol(coils=2, epi=True, oversampling=2, reference="separate")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sub-01_dwi.h5"


@pytest.mark.parametrize("parts", [(None, None), (None, None, None), (70, None), (None, 70)])
def test_a_file_that_a_converter_added_to_is_refused(path, parts):
    def convert_again(_, readouts):
        readouts[:] = [readout for stop in parts for readout in readouts[:stop]]

    with pytest.raises(BadDataError, match=r"sub-01_dwi.h5: The file holds the scan twice.*to a new file"):
        read_kspace(SCAN.write(path, convert_again))


@pytest.mark.parametrize("measurement", [0, 1])
def test_a_second_pass_is_an_average_unless_it_is_another_measurement(path, measurement):
    def acquire_again(_, readouts):
        for readout in copy.deepcopy(readouts):
            readout.data[:] *= 1.01
            readout.measurement_uid = measurement
            readouts.append(readout)

    Protocol(coils=2).write(path, acquire_again)
    if measurement:
        with pytest.raises(BadDataError, match="holds the scan twice"):
            read_kspace(path)
    else:
        assert (read_kspace(path).sampling.lines == 2).all()


@pytest.mark.parametrize(("claim", "words"), [(10**10, "above the limit of 20,000,000"), (10**7, "they are empty")])
def test_readouts_that_are_only_claimed_are_not_believed(path, claim, words):
    with h5py.File(SCAN.write(path), "r+") as file:
        records = file["dataset"].pop("data")
        file["dataset"].create_dataset("data", (claim,), records.dtype, chunks=(64,))[: len(records)] = records[:]
    with pytest.raises(BadDataError, match=f"sub-01_dwi.h5: The file claims {claim:,} readouts.*{words}"):
        read_kspace(path)


def test_a_header_that_is_only_claimed_is_not_read(path):
    with h5py.File(SCAN.write(path), "r+") as file:
        del file["dataset/xml"]
        file["dataset"].create_dataset("xml", (1,), "S1000000000")
    with pytest.raises(BadDataError, match="XML header is above the limit"):
        read_kspace(path)


def test_a_stream_is_sent_to_the_program_that_converts_it(path):
    xml = SCAN.header().toXML().encode()
    path.write_bytes((3).to_bytes(2, "little") + len(xml).to_bytes(4, "little") + xml)
    with pytest.raises(BadDataError, match=r"ismrmrd_stream_to_hdf5 -i scan.stream -o sub-01_dwi.h5"):
        read_kspace(path)
