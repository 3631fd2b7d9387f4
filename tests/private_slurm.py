"""A one-node Slurm on loopback, with its own configuration, ports and munge key, which touches no other."""

import contextlib
import getpass
import os
import socket
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "scancel", "scontrol", "sinfo", "squeue")
CPUS = 2
MAX_ARRAY_SIZE = 2  # so small that three subjects need two arrays

_CONFIGURATION = """\
ClusterName=private
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MaxArraySize={max_array_size}
MinJobAge=3600
NodeName=node NodeHostname={host} NodeAddr=127.0.0.1 CPUs={cpus} RealMemory=16000
PartitionName=test Nodes=node Default=YES State=UP
"""


@dataclass(frozen=True)
class Slurm:
    """A running Slurm. Its commands find it through ``environment``."""

    environment: dict[str, str]

    def run(self, *command, check=True, **options):
        answer = subprocess.run(
            list(map(str, command)), env=self.environment, capture_output=True, text=True, timeout=900, **options
        )
        assert not (check and answer.returncode), answer.stdout + answer.stderr
        return answer

    def jobs(self):
        """Return the state, name, CPUs and memory of every job so far, by its id."""
        lines = self.run("squeue", "--noheader", "--array", "--states=all", "--format=%i %T %j %C %m").stdout
        return {words[0]: tuple(words[1:]) for words in map(str.split, lines.splitlines())}

    def wait(self, seconds=900):
        _wait_until(lambda: not self.run("squeue", "--noheader").stdout, seconds, "the queue is empty")


def _wait_until(condition, seconds, what):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s until {what}.")
        time.sleep(0.5)


def _free_ports():
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        return first.getsockname()[1], second.getsockname()[1]


@contextlib.contextmanager
def _daemon(command, folder, environment):
    log = folder / f"{command[0]}.log"
    with log.open("w") as output:
        process = subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        yield
    except Exception:
        print(log.read_text())
        raise
    finally:
        process.terminate()
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _write_configuration(folder):
    for name in ("state", "spool"):
        (folder / name).mkdir()
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    names = {"host": socket.gethostname().split(".")[0], "user": getpass.getuser(), "folder": folder}
    text = _CONFIGURATION.format(**names, ports=_free_ports(), cpus=CPUS, max_array_size=MAX_ARRAY_SIZE)
    (folder / "slurm.conf").write_text(text)


@contextlib.contextmanager
def private_slurm():
    """Start Slurm and yield it. Then cancel its jobs, stop its daemons and remove its files."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)  # munged wants a socket that everyone can reach.
        _write_configuration(folder)
        ours = {name: value for name, value in os.environ.items() if not name.startswith(("SLURM_", "SBATCH_"))}
        slurm = Slurm(ours | {"SLURM_CONF": str(folder / "slurm.conf")})

        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        munged = ["munged", "--foreground", f"--socket={folder}/munge.socket", *files]
        stack.enter_context(_daemon(munged, folder, slurm.environment))
        _wait_until((folder / "munge.socket").exists, 60, "munged listens")
        stack.enter_context(_daemon(["slurmctld", "-D"], folder, slurm.environment))
        stack.enter_context(_daemon(["slurmd", "-D", "-N", "node"], folder, slurm.environment))
        state = ("sinfo", "--noheader", "--format=%T")
        _wait_until(lambda: slurm.run(*state, check=False).stdout.strip() == "idle", 120, "the node is idle")

        stack.callback(slurm.wait, 120)
        stack.callback(slurm.run, "scancel", "--partition=test")
        yield slurm
