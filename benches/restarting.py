"""What supervision costs: the pause at a crash, the speed of reading, and the supervisor's memory."""

import json
import os
import signal
import statistics
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from harness import Bench, paired, ratio, timed
from reading import CAT
from scaling import megabytes, processor_time


@contextmanager
def mounted(bench: Bench, corpus: Path, *flags: str) -> Iterator[None]:
    uri = f"{corpus.as_uri()}?recurse=yes;stable=yes"
    bench.command("mount", uri, bench.mountpoint, f"--store={bench.store}", *flags)
    try:
        yield
    finally:
        bench.command("unmount", bench.mountpoint)


def first_read(bench: Bench, corpus: Path, *flags: str) -> float:
    with mounted(bench, corpus, *flags):
        return timed(CAT, bench.mountpoint)


def pause(bench: Bench) -> tuple[float, float]:
    """The time from a kill until a request is answered, and the processor time that the new daemon has used by then."""
    daemon, start = bench.daemon(), time.perf_counter()
    os.kill(int(daemon.name), signal.SIGKILL)
    while daemon.exists():
        time.sleep(0.001)
    os.statvfs(bench.mountpoint)
    return time.perf_counter() - start, processor_time(bench.daemon())


def pauses(bench: Bench, corpus: Path, name: str) -> Iterator[list[str]]:
    with mounted(bench, corpus, "--supervise"):
        # The next daemon must take on each member that the kernel knows, so all of them is the worst case.
        timed("find . -type f -size +0", bench.mountpoint)
        # One more death would make the supervisor give up.
        waits, work = (statistics.median(times) for times in zip(*(pause(bench) for _ in range(4)), strict=True))
        yield [f"pause at a crash, {name}", f"{waits:.2f} s ({work:.2f} s of processor time)"]
        status = json.loads(subprocess.check_output([bench.binary, "status", bench.mountpoint, "--json"]))
        yield [f"the supervisor's memory, {name}", megabytes(Path(f"/proc/{status['supervisor_pid']}"), "VmHWM")]


def measure(bench: Bench, corpus: Path, members: int) -> Iterator[list[str]]:
    yield from pauses(bench, corpus, "the corpus")
    read = partial(first_read, bench, corpus)
    times = paired({"plain": read, "supervised": partial(read, "--supervise")}, bench.rounds)
    yield ["first `cat` of all, supervised against not", f"{ratio(times['supervised'], times['plain']):.2f} x"]
    yield from pauses(bench, bench.many(members), f"{members:,} members")
