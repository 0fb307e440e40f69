"""Kills the daemons of a supervised mount at random moments, while readers check every byte and every listing.

Usage, in an empty directory and with collectionfs on the PATH: kills.py KILLS
"""

import contextlib
import errno
import functools
import hashlib
import json
import mmap
import multiprocessing
import os
import random
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from multiprocessing.synchronize import Event, Semaphore
from pathlib import Path
from typing import TypeVar

NAMES = [f"d{number % 3}/{number}" for number in range(60)]
CONFIG = """
supervise = true
[collections]
live = { uri = "source?recurse=yes;stable=no" }
stable = { uri = "source?recurse=yes;stable=yes" }
remote = { uri = "snapshot+file:remote/latest?stable=no" }
"""
# Nothing refreshes these, so they must show the first version of every member.
FROZEN = ["registered", "stable/.collection/snapshots/first"]
TOPS = ["live", "stable", "remote", *FROZEN]
# Before Linux 6.9 the requests that a killed daemon had read fail. COLLECTIONFS_BASIC_FUSE imitates such a kernel.
KERNEL = [int(number) for number in re.findall(r"\d+", os.uname().release)]
KILLS_FAIL_REQUESTS = KERNEL < [6, 9] or "COLLECTIONFS_BASIC_FUSE" in os.environ
Check = Callable[[], None]
T = TypeVar("T")


def contents(name: str, version: int) -> bytes:
    """A member's bytes, which follow from their own first line. One member in 20 is large."""
    line = f"{name} {version}\n".encode()
    return line + hashlib.shake_128(line).digest(300_000 if NAMES.index(name) % 20 == 0 else 5_000)


def write(top: str, name: str, version: int) -> None:
    Path(top, name).parent.mkdir(parents=True, exist_ok=True)
    Path("new").write_bytes(contents(name, version))
    os.rename("new", Path(top, name))


def collectionfs(*arguments: str) -> str:
    """Runs a command, and again if a kill has interrupted it."""
    while True:
        done = subprocess.run(["collectionfs", *arguments], capture_output=True, text=True, check=False)
        if "no answer from its daemon" not in done.stderr:
            assert done.returncode == 0, (arguments, done.stderr)
            return done.stdout


def retry(action: Callable[[], T]) -> T:
    """Repeats what a kill may have failed. An error that lasts stops the reader, and so still fails the test."""
    while True:
        try:
            return action()
        except OSError as error:
            if not KILLS_FAIL_REQUESTS or error.errno not in (errno.EIO, errno.EFAULT):
                raise


def assert_bytes(found: bytes, expected: bytes, what: object) -> None:
    if len(found) < len(expected) and expected.startswith(found):
        raise OSError(errno.EIO, f"a read of {what} stopped short, as it does when a later page fails")
    assert found == expected, what


def copy_of(mapping: mmap.mmap) -> bytes:
    if not KILLS_FAIL_REQUESTS:
        return mapping[:]
    # A system call gets EFAULT for a page that fails, where this process would get SIGBUS.
    with open(os.memfd_create("copy"), "rb") as copy:
        os.pwrite(copy.fileno(), mapping, 0)
        return copy.read()


def hold_file(top: str, stack: contextlib.ExitStack) -> Check:
    name = random.choice(NAMES)
    descriptor = os.open(f"mnt/{top}/{name}", os.O_RDONLY)
    stack.callback(os.close, descriptor)
    version = int(os.pread(descriptor, 50, 0).split()[1])
    assert version == 0 or top not in FROZEN, (top, name, version)
    expected, inode = contents(name, version), os.fstat(descriptor).st_ino
    mapping = stack.enter_context(mmap.mmap(descriptor, 0, prot=mmap.PROT_READ))

    def check() -> None:
        mapping.madvise(mmap.MADV_DONTNEED)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        found = copy_of(mapping) if random.random() < 0.5 else os.pread(descriptor, len(expected) + 1, 0)
        assert_bytes(found, expected, (top, name, version))
        assert (os.fstat(descriptor).st_ino, os.fstat(descriptor).st_size) == (inode, len(expected))

    return check


def hold_directory(top: str, stack: contextlib.ExitStack) -> Check:
    directory = random.choice(["d0", "d1", "d2"])
    descriptor = os.open(f"mnt/{top}/{directory}", os.O_RDONLY)
    stack.callback(os.close, descriptor)
    expected = os.listdir(descriptor)
    assert {f"{directory}/{name}" for name in expected if name.isdigit()} == {n for n in NAMES if n[:2] == directory}

    def check() -> None:
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.listdir(descriptor) == expected, (top, directory)

    return check


def hold_list(top: str, stack: contextlib.ExitStack) -> Check:
    descriptor = os.open(f"mnt/{top}/.collection/b3sums", os.O_RDONLY)
    stack.callback(os.close, descriptor)
    with open(descriptor, "rb", closefd=False) as file:
        expected = file.read()
    assert expected.count(b"\n") >= len(NAMES)

    def check() -> None:
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        assert_bytes(os.pread(descriptor, 1 << 20, 0), expected, top)

    return check


def read(stop: Event, progress: Semaphore) -> None:
    """Keeps 100 things open, a few of them for very long, and checks them in a random order."""
    held: list[tuple[contextlib.ExitStack, Check]] = []
    checks = 0
    while not stop.is_set():
        stack, hold = contextlib.ExitStack(), random.choice([hold_file, hold_file, hold_directory, hold_list])
        held.append((stack, retry(functools.partial(hold, random.choice(TOPS), stack))))
        for _, check in random.choices(held, k=5):
            retry(check)
            checks += 1
        if len(held) > 100:
            held.pop(int(random.triangular(0, 100, 100)))[0].close()
        progress.release()
    for _, check in held:
        retry(check)
    print(f"a reader made {checks} checks")


def edit(stop: Event, progress: Semaphore) -> None:
    commands = [
        ["refresh", "mnt/stable"],
        ["gc", "mnt"],
        ["push", "mnt/live", "snapshot+file:remote/latest", "--replace"],
        ["refresh", "mnt/remote"],
    ]
    version = 0
    while not stop.is_set():
        for name in random.choices(NAMES, k=3):
            version += 1
            write("source", name, version)
        # A name that comes and goes makes each listing differ from the last.
        Path(f"source/d0/extra{version}").touch()
        Path(f"source/d0/extra{version - 3}").unlink(missing_ok=True)
        collectionfs(*random.choice(commands))
        progress.release()


def kill_daemon(supervisor: int) -> bool:
    """Kills the newest daemon, whether it is serving or still starting. False if there is none just now."""
    with contextlib.suppress(OSError, IndexError):
        daemon = Path(f"/proc/{supervisor}/task/{supervisor}/children").read_text().split()[-1]
        if Path(f"/proc/{daemon}/stat").read_text().rsplit(")")[-1].split()[0] != "Z":
            os.kill(int(daemon), signal.SIGKILL)
            return True
    return False


def main(kills: int) -> None:
    for name in NAMES:
        write("source", name, 0)
        write("other", name, 0)
    Path("config.toml").write_text(CONFIG)
    os.environ["COLLECTIONFS_MAX_DEATHS"] = "1000000"
    collectionfs("mount", "--config", "config.toml", "mnt")
    collectionfs("register", "mnt", "registered", "other?recurse=yes;stable=yes")
    collectionfs("pin", "mnt/stable", "first")
    collectionfs("push", "mnt/stable", "snapshot+file:remote/latest")
    os.listdir("mnt/registered")
    for name in NAMES:
        write("other", name, 1)
    supervisor, stop = json.loads(collectionfs("status", "mnt", "--json"))["supervisor_pid"], multiprocessing.Event()
    reads, edits = multiprocessing.Semaphore(0), multiprocessing.Semaphore(0)
    roles = [(read, reads), (read, reads), (edit, edits)]
    workers = [multiprocessing.Process(target=work, args=[stop, progress], daemon=True) for work, progress in roles]
    for worker in workers:
        worker.start()
    killed = 0
    while killed < kills:
        # Most daemons are left to serve a few reads, and some a whole command. The others are killed while they start.
        progress, steps = random.choices([(reads, 0), (reads, 4), (edits, 1)], [3, 6, 1])[0]
        while progress.acquire(block=False):
            pass
        for _ in range(steps):
            assert progress.acquire(timeout=100), f"a reader or the editor hangs or has failed after {killed} kills"
        time.sleep(random.expovariate(30))
        killed += kill_daemon(supervisor)
        assert all(worker.is_alive() for worker in workers), f"a reader or the editor failed after {killed} kills"
    stop.set()
    for worker in workers:
        worker.join(60)
        assert worker.exitcode == 0, worker.exitcode
    collectionfs("run", "mnt/live", "--", "diff", "-r", "source", "{}")
    assert "all sound" in collectionfs("verify", "mnt")
    print(f"{killed} kills, {json.loads(collectionfs('status', 'mnt', '--json'))['restarts']} restarts")
    collectionfs("unmount", "mnt")


if __name__ == "__main__":
    main(int(sys.argv[1]))
