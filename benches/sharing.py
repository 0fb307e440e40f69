"""Pushing to an S3 server and mounting from it, against rclone and restic."""

import itertools
import os
import shlex
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from harness import Bench, Times, paired, ratio, timed
from reading import CAT
from servers import BUCKET, Proxy, seaweedfs, use_s3

REMOTE = f"snapshot+s3://{BUCKET}"
# A peer is stopped after this many seconds, so its time is then only a lower bound.
PATIENCE = 20
DELAY = 0.030


def at_most(command: str, directory: Path) -> float:
    """The command's time, or `PATIENCE` if it takes longer."""
    bounded = f"timeout -s KILL {PATIENCE} bash -o pipefail -c {shlex.quote(command)} 2> /dev/null || [ $? = 137 ]"
    return min(timed(bounded, directory), PATIENCE)


def compared(own: list[float], name: str, theirs: list[float]) -> str:
    was_stopped = statistics.median(theirs) >= PATIENCE
    bound, over = ("under ", "over ") if was_stopped else ("", "")
    return f"{bound}{ratio(own, theirs):.3f} x {name} ({over}{statistics.median(theirs):.2f} s)"


def against_all(times: Times) -> str:
    own = times["collectionfs"]
    others = "; ".join(compared(own, name, theirs) for name, theirs in times.items() if name != "collectionfs")
    return f"{statistics.median(own):.2f} s{': ' if others else ''}{others}"


@contextmanager
def mounted_remote(bench: Bench, name: str, *, fresh: bool = True) -> Iterator[Path]:
    store, top = bench.work / "cache", bench.work / "far"
    if fresh:
        bench.remove(store)
    bench.command("mount", f"{REMOTE}/{name}", top, "--store", store)
    try:
        yield top
    finally:
        bench.command("unmount", top)


def restic(port: int) -> list[str]:
    os.environ["RESTIC_PASSWORD"] = "benchmark"
    return ["restic", "--quiet", "--repo", f"s3:http://127.0.0.1:{port}/{BUCKET}/restic"]


def peer_cat(bench: Bench, command: list[str], inside: str) -> float:
    """Mounts a peer with an empty cache, and reads all."""
    cache, top = bench.work / "cache", bench.work / "peer"
    bench.remove(cache)
    top.mkdir(exist_ok=True)
    with subprocess.Popen(
        [*command, f"--cache-dir={cache}", top], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as peer:
        try:
            while not top.is_mount():
                if peer.poll() is not None:
                    raise RuntimeError(f"{command[0]} did not mount")
                time.sleep(0.05)
            return at_most(f"cd ./{inside}; {CAT}", top)
        finally:
            subprocess.run(["fusermount3", "-uz", top], check=False)
            peer.kill()


def corpus_rows(bench: Bench, corpus: Path, port: int) -> Iterator[list[str]]:
    prefixes, far = itertools.count(), Proxy(port, DELAY)

    def push() -> float:
        return timed(
            shlex.join([str(bench.binary), "push", str(bench.mountpoint), f"{REMOTE}/{next(prefixes)}/v1"]), corpus
        )

    def remote_cat(*, fresh: bool) -> float:
        with mounted_remote(bench, "0/v1", fresh=fresh) as top:
            return timed(CAT, top)

    def local_cat() -> float:
        with bench.mounted(corpus):
            return timed(CAT, bench.mountpoint)

    use_s3(port)
    bench.remove(bench.store)
    if bench.peers:
        timed(f"rclone copy --transfers 16 . s3:{BUCKET}/files", corpus)
        timed(f"{shlex.join(restic(port))} init; {shlex.join(restic(port))} --no-cache backup .", corpus)
    for where, endpoint in [("on loopback", port), (f"with {DELAY * 1000:.0f} ms more", far.port)]:
        use_s3(endpoint)
        pushes: dict[str, Callable[[], float]] = {"collectionfs": push}
        reads: dict[str, Callable[[], float]] = {
            "collectionfs": partial(remote_cat, fresh=True),
            "a local mount": local_cat,
        }
        if bench.peers:
            pushes["`rclone copy`"] = lambda: at_most(f"rclone copy . s3:{BUCKET}/copy-{next(prefixes)}", corpus)
            caches = [
                "--read-only",
                "--vfs-cache-mode=full",
                "--dir-cache-time=1h",
                "--attr-timeout=1h",
                "--use-server-modtime",
            ]
            reads["`rclone mount`"] = partial(peer_cat, bench, ["rclone", "mount", *caches, f"s3:{BUCKET}/files"], "")
            reads["`restic mount`"] = partial(peer_cat, bench, [*restic(endpoint), "mount"], "snapshots/latest")
        with bench.mounted(corpus):
            yield [f"first push, {where}", against_all(paired(pushes, bench.rounds))]
        yield [f"cold `cat` of all, {where}", against_all(paired(reads, bench.rounds))]
    cached: dict[str, Callable[[], float]] = {
        "collectionfs": partial(remote_cat, fresh=False),
        "a local mount": local_cat,
    }
    remote_cat(fresh=True)
    yield ["first `cat` of all that is cached", against_all(paired(cached, max(bench.rounds, 5)))]
    with bench.mounted(corpus):
        far.take_traffic()
        push()
        yield ["requests of a first push", str(far.take_traffic().requests)]


def many_rows(bench: Bench, corpus: Path, members: int, port: int) -> Iterator[list[str]]:
    counter, name = Proxy(port, 0), f"{members // 3000:04}/member-{members // 3000 * 1000 + 500:07}.xml"
    use_s3(counter.port)
    bench.remove(bench.store)
    with bench.mounted(corpus):
        bench.command("push", bench.mountpoint, f"{REMOTE}/many/v1")
        (corpus / name).write_text("<pushed/>")
        bench.command("refresh", bench.mountpoint)
        counter.take_traffic()
        bench.command("push", bench.mountpoint, f"{REMOTE}/many/v2")
        traffic = counter.take_traffic()
        yield [
            f"push after one edit, at {members:,} members",
            f"{traffic.sent / 1024:.0f} KiB sent, {traffic.fetched / 1e6:.0f} MB fetched",
        ]
    with mounted_remote(bench, "many/v1") as top:
        (top / name).read_bytes()
        traffic = counter.take_traffic()
        yield [
            f"mount and read one member, of {members:,}",
            f"{traffic.fetched / 1024:.0f} KiB in {traffic.requests} requests",
        ]


def measure(bench: Bench, corpus: Path, many: Path, members: int) -> Iterator[list[str]]:
    with seaweedfs(bench) as port:
        yield from many_rows(bench, many, members, port)
        yield from corpus_rows(bench, corpus, port)
