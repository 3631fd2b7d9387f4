"""The image, run as Apptainer would run it, against a run outside it."""

import platform
from pathlib import Path

import numpy as np
import pytest
from app_runs import angles, make_dataset, read_map, run, validator_errors
from container_engines import HOME, USER_ID, built_image

from bids_sparsefod.cli import tools
from bids_sparsefod.methods.table import DEFAULT_METHOD, METHODS

pytestmark = pytest.mark.container

PYTHON = "/opt/sparsefod/bin/python"
COMPILING = "Compiling kernels"
FLAGS = ("participant", "--mask", "none")
ON_KSPACE = [name for name, method in METHODS.items() if method.family == "tensor"]


@pytest.fixture(scope="module")
def image():
    with built_image() as built:
        yield built


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    """Another size and scheme than the image was warmed on."""
    folder = make_dataset(tmp_path_factory.mktemp("container") / "study", ("01", "02"), directions=24)
    assert run(folder, folder.parent / "local") == 0
    return folder


@pytest.fixture
def output(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out").chmod(0o777)
    return tmp_path / "out"


@pytest.fixture
def inside(image, dataset, output):
    """Return a function that runs a command in the image, checks that it succeeds, and returns its output."""

    def run_command(*command, data=dataset, mounts=(), **environment):
        answer = image[1](command, [(data, "/mnt/data", "ro"), (output, "/mnt/out", "rw"), *mounts], environment)
        assert answer.returncode == 0, answer.stdout + answer.stderr
        return answer.stdout + answer.stderr

    return run_command


@pytest.fixture
def app(image):
    return (*image[0]["Entrypoint"], "/mnt/data", "/mnt/out")


def assert_like_the_local_run(output, dataset):
    """Another instruction set rounds differently, so the fibres are compared and not the bytes."""
    ours, local = (read_map(folder, method=DEFAULT_METHOD) for folder in (output, dataset.parent / "local"))
    ours, local = ours.reshape(-1, 3), local.reshape(-1, 3)
    present = local.any(axis=1)
    assert present.sum() > 300
    assert np.mean(ours.any(axis=1) == present) > 0.99
    assert np.percentile(angles(ours[present], local[present]), 95) < 0.5


def test_the_conditions_are_those_of_apptainer(inside):
    writable = f'for path in / /opt/sparsefod {HOME} /mnt/data /mnt/out /tmp; do [ -w "$path" ] && echo "$path"; done'
    assert inside("sh", "-c", writable).split() == ["/mnt/out", "/tmp"]
    assert inside("sh", "-c", "id -u; echo ${DISPLAY:-none}").split() == [str(USER_ID), "none"]
    assert len(inside("cat", "/proc/net/route").splitlines()) == 1  # only its heading


def test_the_default_user_is_not_root(image):
    assert int(image[0]["User"].split(":")[0]) > 0


def test_both_levels_run_and_compile_nothing(inside, app, dataset, output, require):
    log = inside(*app, *FLAGS, "--export", "tensor", "dwi") + inside(*app, "group")
    assert "2 scans: 2 finished" in log
    assert COMPILING not in log
    assert_like_the_local_run(output, dataset)
    assert sorted(path.name for path in output.glob("*.html")) == ["group.html", "sub-01.html", "sub-02.html"]
    assert validator_errors(require("bids-validator-deno"), output) == []


def test_no_method_compiles_anything(inside, app, dataset, tmp_path):
    first = ("--participant-label", "01")
    log = inside(*app, *FLAGS, *first, "--omp-nthreads", 2, "--method", *(METHODS.keys() - ON_KSPACE))
    assert tools.main(["simulate", str(tmp_path / "kspace"), "--kspace", str(dataset), *first, "--snr", "30"]) == 0
    log += inside(*app[:-1], "/mnt/out/tensors", *FLAGS, "--method", *ON_KSPACE, data=tmp_path / "kspace")
    assert log.count("1 scan: 1 finished") == 2
    assert COMPILING not in log


def test_a_kernel_that_the_image_lacks_is_compiled_in_memory(inside, app):
    """It also shows that the other tests would see a compilation."""
    flags = ("--participant-label", "01", "--method", "nnls", "--no-report")
    assert COMPILING in inside(*app, *FLAGS, *flags, NUMBA_CPU_FEATURES="-avx")


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the emulated CPUs are x86-64")
@pytest.mark.parametrize(("cpu", "target"), [("Haswell", "x86-64-v3"), ("Nehalem", "generic")])
def test_another_cpu_compiles_nothing_and_finds_the_same_fibres(cpu, target, inside, app, dataset, output, require):
    """QEMU stops at any instruction that the CPU which it emulates lacks. Nehalem has no AVX."""
    mounts = [(Path(require("qemu-x86_64-static")).resolve(), "/mnt/qemu", "ro")]
    python = ("/mnt/qemu", "-cpu", cpu, PYTHON)
    assert target in inside(*python, "-c", "import os; print(os.environ['NUMBA_CPU_NAME'])", mounts=mounts).split()
    flags = ("--participant-label", "01", "--nprocs", 1, "--no-report")
    # NumPy's own AVX2 argsort goes wrong under QEMU 7.2. The setting does not touch our kernels.
    log = inside(*python, *app, *FLAGS, *flags, mounts=mounts, NPY_DISABLE_CPU_FEATURES="X86_V3")
    assert COMPILING not in log
    assert_like_the_local_run(output, dataset)
