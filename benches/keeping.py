"""Keeping a remote for years: the bytes and requests of a nightly dataset on an S3 server, against restic."""

import json
import random
import shlex
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness import Bench, timed
from reading import CAT
from servers import BUCKET, Proxy, Traffic, seaweedfs, use_s3
from sharing import REMOTE, mounted_remote, restic

NIGHTS = 60
PUSHES = 500


class Dataset:
    """A mounted copy of the corpus, which changes a little at a time."""

    def __init__(self, bench: Bench, top: Path) -> None:
        self.bench, self.top, self.chance = bench, top, random.Random(1)
        self.files = sorted(path for path in top.rglob("*") if path.is_file())

    def edit(self, count: int) -> None:
        for path in self.chance.sample(self.files, count):
            with path.open("a") as file:
                file.write(f"<!-- {self.chance.getrandbits(64):x} -->\n")

    def push(self, name: str) -> None:
        self.bench.command("push", self.bench.mountpoint, f"{REMOTE}/{name}")


@contextmanager
def dataset(bench: Bench, corpus: Path) -> Iterator[Dataset]:
    top = Path(shutil.copytree(corpus, bench.work / "nightly"))
    bench.remove(bench.store)
    with bench.mounted(top):
        yield Dataset(bench, top)
    bench.remove(top)


def size_of(prefix: str) -> int:
    return int(json.loads(subprocess.check_output(["rclone", "size", "--json", f"s3:{BUCKET}/{prefix}"]))["bytes"])


def moved(traffic: Traffic) -> str:
    return f"{(traffic.sent + traffic.fetched) / 1024:.0f} KiB in {traffic.requests} requests"


def near_names(data: Dataset, counter: Proxy) -> Iterator[list[str]]:
    bench, store = data.bench, data.bench.work / "cache"
    data.push("near/old")
    data.edit(3)
    data.push("near/new")
    old, new = f"{REMOTE}/near/old", f"{REMOTE}/near/new"
    counter.take_traffic()
    bench.command("push", new, f"{REMOTE}/near/stable")
    yield ["promoting a name", moved(counter.take_traffic())]
    bench.command("diff", old, new)
    yield ["`diff` of two names that differ in 3 members", moved(counter.take_traffic())]

    fetched = []
    bench.remove(store)
    for name in [old, new]:
        pushed = json.loads(subprocess.check_output([bench.binary, "snapshots", name, "--json"]))["id"]
        counter.take_traffic()
        bench.command("run", "--store", store, f"{REMOTE}/near/{pushed}", "--", "sh", "-c", f"cd {{}}; {CAT} > /dev/null")
        fetched.append(moved(counter.take_traffic()))
    yield ["a job that reads all of the first id; of the next", "; ".join(fetched)]


def nightlies(data: Dataset, port: int) -> list[str]:
    peer = shlex.join([*restic(port), "--no-cache"]) if data.bench.peers else None
    if peer:
        timed(f"{peer} init", data.top)
    for night in range(NIGHTS):
        data.edit(max(len(data.files) // 100, 1))
        data.push(f"nightly/{night}")
        if peer:
            timed(f"{peer} backup .", data.top)
    before, remote = size_of("nightly"), f"{REMOTE}/nightly"
    data.bench.command("unpin", remote, "--keep-last", "1")
    data.bench.command("gc", remote, "--grace", "0s")
    data.push("fresh/last")
    after = size_of("nightly")
    result = f"{before / 1e6:.2f} MB, then {after / 1e6:.2f} MB: {after / size_of('fresh'):.2f} x a fresh push"
    if peer:
        timed(f"{peer} forget --keep-last 1 --prune", data.top)
        result += f"; {after / size_of('restic'):.2f} x restic after `prune`"
    return [f"{NIGHTS} nightlies that each change 1% of the members, all but one dropped, then `gc`", result]


def many_pushes(data: Dataset, counter: Proxy, port: int) -> Iterator[list[str]]:
    """Pushes take turns at tidying, so the worst of the last ten is given too."""
    pushes, reads = {}, {}
    for number in range(1, PUSHES + 1):
        is_counted = number == 5 or number > PUSHES - 10
        use_s3(counter.port if is_counted else port)
        data.edit(3)
        counter.take_traffic()
        data.push(f"years/{number}")
        if is_counted:
            pushes[number] = counter.take_traffic().requests
            with mounted_remote(data.bench, f"years/{number}") as top:
                timed(CAT, top)
            reads[number] = counter.take_traffic().requests
    for work, counts in [("push", pushes), ("cold `cat` of all after that push", reads)]:
        fifth = counts.pop(5)
        result = f"{fifth}; {counts[PUSHES]}; at most {max(counts.values())}, or {max(counts.values()) / fifth:.2f} x"
        yield [f"requests of a {work}: the 5th; the {PUSHES}th; the last ten", result]


def measure(bench: Bench, corpus: Path) -> Iterator[list[str]]:
    with seaweedfs(bench) as port, dataset(bench, corpus) as data:
        counter = Proxy(port, 0)
        use_s3(counter.port)
        yield from near_names(data, counter)
        use_s3(port)
        yield nightlies(data, port)
        yield from many_pushes(data, counter, port)
