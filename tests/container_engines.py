"""Build the Dockerfile, and run the image as Apptainer would.

That is: under a user id that the image does not know, with a read-only root and HOME, no network and no display.
Only /tmp and the writable mounts can be written.
"""

import contextlib
import json
import os
import shutil
import subprocess
from functools import partial
from pathlib import Path

from source_files import ROOT

TAG = "localhost/bids-sparsefod-test"
USER_ID = 54321
HOME = "/home/sparsefod"


def _output(*command):
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


def _run(command):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=1800, check=False)


def _run_by_docker(command, mounts, environment):
    options = ["--rm", "--read-only", "--network=none", "--tmpfs=/tmp", f"--user={USER_ID}:{USER_ID}"]
    options += [f"--volume={source}:{target}:{mode}" for source, target, mode in mounts]
    options += [f"--env={name}={value}" for name, value in {"HOME": HOME, **environment}.items()]
    return _run(["docker", "run", *options, "--entrypoint", command[0], TAG, *command[1:]])


def _run_by_bubblewrap(root, settings, command, mounts, environment):
    options = ["--ro-bind", root, "/", "--dev", "/dev", "--proc", "/proc", "--tmpfs", "/mnt"]
    options += ["--perms", "1777", "--tmpfs", "/tmp", "--chmod", "1777", "/dev/shm", "--chdir", settings["WorkingDir"]]
    options += ["--unshare-net", "--unshare-pid", "--die-with-parent", "--clearenv"]
    for source, target, mode in mounts:
        options += ["--ro-bind" if mode == "ro" else "--bind", source, target]
    for name, value in (dict(each.split("=", 1) for each in settings["Env"]) | {"HOME": HOME} | environment).items():
        options += ["--setenv", name, value]
    # A real change of user. In a user namespace the image's files would seem to be that user's own.
    become = ["setpriv", f"--reuid={USER_ID}", f"--regid={USER_ID}", "--clear-groups"]
    return _run(["bwrap", *options, *become, *command])


def _engine():
    has_engine = "DOCKER_HOST" in os.environ or Path("/var/run/docker.sock").exists()
    return os.environ.get("CONTAINER_ENGINE") or ("docker" if has_engine and shutil.which("docker") else "buildah")


@contextlib.contextmanager
def built_image():
    """Yield the image's settings, and ``run(command, mounts, environment)``; a mount is (source, target, ro or rw)."""
    if _engine() == "docker":
        subprocess.run(["docker", "build", "--tag", TAG, ROOT], check=True)
        yield json.loads(_output("docker", "image", "inspect", TAG))[0]["Config"], _run_by_docker
        return
    missing = [program for program in ("buildah", "bwrap", "mmdebstrap") if not shutil.which(program)]
    assert os.geteuid() == 0 and not missing, "Without Docker, this needs root, buildah, bubblewrap and mmdebstrap."
    subprocess.run([ROOT / "container/build-without-docker.sh", TAG], check=True)
    settings = json.loads(_output("buildah", "inspect", "--type", "image", TAG))["OCIv1"]["config"]
    container = _output("buildah", "from", "--pull-never", TAG)
    try:
        yield settings, partial(_run_by_bubblewrap, _output("buildah", "mount", container), settings)
    finally:
        _output("buildah", "rm", container)
