"""Starts processes, and reads what they cost from Linux's /proc."""

import ctypes
import os
import platform
import random
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

HOST = "127.0.0.1"
PATIENCE = 60.0

Command = Sequence[str | int | Path]
T = TypeVar("T")

_CLONE_NEWNET = 0x4000_0000

# Below the kernel's own range, so that no outgoing connection takes one first.
_PORTS = iter(random.sample(range(20_000, 32_000, 4), 3_000))


class Failure(Exception):
    """The work was not really done, so no figure may be taken from it."""


class Process:
    """A running program with its children."""

    def __init__(self, child: "subprocess.Popen[bytes]", log: Path) -> None:
        self.child = child
        self.log = log

    def cpu(self) -> float:
        """User and system seconds so far, with those of children that have ended."""
        while True:
            family = _family(self.child.pid)
            with suppress(OSError):
                seconds = sum(map(_seconds, family))
                # One that has ended meanwhile may have been counted twice.
                if family == _family(self.child.pid):
                    return seconds
            if self.child.poll() is not None:
                raise Failure(f"{self.log.stem} has ended\n{self.output()[-2000:]}")

    def memory(self) -> float:
        """The proportional set size in MiB, in which a shared page counts once."""
        maps = (Path(f"/proc/{pid}/smaps_rollup") for pid in _family(self.child.pid))
        return sum(int(_field(it, "Pss").split()[0]) for it in maps) / 1024

    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def wait_until(self, what: str, holds: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE
        while not holds():
            if self.child.poll() is not None or time.monotonic() > deadline:
                raise Failure(f"{self.log.stem}: no {what}\n{self.output()[-2000:]}")
            time.sleep(0.02)


@contextmanager
def start(command: Command, log: Path, user: str | None = None) -> Iterator[Process]:
    with log.open("wb") as out:
        child = subprocess.Popen(
            [str(it) for it in command],
            stdin=subprocess.PIPE,
            stdout=out,
            stderr=out,
            cwd=log.parent,
            user=user,
        )
    with child:
        try:
            yield Process(child, log)
        finally:
            child.terminate()
            try:
                child.wait(10)
            except subprocess.TimeoutExpired:
                child.kill()


def run(command: Command, text: str = "", user: str | None = None) -> str:
    words = [str(it) for it in command]
    done = subprocess.run(
        words, input=text, capture_output=True, text=True, cwd="/", user=user, check=False
    )
    if done.returncode != 0:
        raise Failure(f"{' '.join(words)[:200]}: {done.stderr or done.stdout}")
    return done.stdout


def isolated(work: Callable[[], T]) -> T:
    """Does it in a thread with a network of its own, which has only loopback. It needs root."""

    def inside() -> T:
        if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET) != 0:
            raise Failure(f"no network namespace: {os.strerror(ctypes.get_errno())}")
        run(["ip", "link", "set", "lo", "up"])
        return work()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(inside).result()


def free_port() -> int:
    for port in _PORTS:
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            try:
                tcp.bind((HOST, port))
                udp.bind((HOST, port))
            except OSError:
                continue
            return port
    raise Failure("there is no free port")


def has_udp_listener(port: int) -> bool:
    sockets = Path("/proc/thread-self/net/udp").read_text().splitlines()
    return any(it.split()[1].endswith(f":{port:04X}") for it in sockets)


def has_tcp_listener(port: int) -> bool:
    sockets = (it.split() for it in Path("/proc/thread-self/net/tcp").read_text().splitlines())
    return any(it[1].endswith(f":{port:04X}") and it[3] == "0A" for it in sockets)


def eventually(holds: Callable[[], bool], seconds: float = PATIENCE) -> bool:
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.2)
    return True


@contextmanager
def profiled(file: Path, processes: Sequence[Process]) -> Iterator[None]:
    pids = ",".join(str(it.child.pid) for it in processes)
    # A file that is there is taken to show that perf has begun.
    file.unlink(missing_ok=True)
    command: Command = ["perf", "record", "-g", "-F", 999, "-p", pids, "-o", file]
    with start(command, file.with_suffix(".log")) as perf:
        perf.wait_until("profile", lambda: file.exists() and file.stat().st_size > 0)
        yield


def file_system(folder: Path) -> str:
    return run(["df", "--output=fstype", folder]).split()[-1]


def hardware() -> str:
    model = _field(Path("/proc/cpuinfo"), "model name") or platform.machine()
    memory = int(_field(Path("/proc/meminfo"), "MemTotal").split()[0]) / 2**20
    cores = len(os.sched_getaffinity(0))
    return f"{model}, {cores} cores, {memory:.0f} GiB, Linux {platform.release()}"


def _family(root: int) -> list[int]:
    family = [root]
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError):
            if int(_stat(int(pid))[1]) == root:
                family.append(int(pid))
    return family


def _seconds(pid: int) -> float:
    reaped = sum(map(int, _stat(pid)[13:15])) / os.sysconf("SC_CLK_TCK")
    # The id that clock_getcpuclockid(3) gives. /proc counts only in hundredths.
    return time.clock_gettime(~pid << 3 | 2) + reaped


def _stat(pid: int) -> list[str]:
    """The fields of proc_pid_stat(5) that follow the name."""
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()


def _field(file: Path, name: str) -> str:
    pairs = (line.partition(":") for line in file.read_text().splitlines())
    return next((value.strip() for key, _, value in pairs if key.strip() == name), "")
