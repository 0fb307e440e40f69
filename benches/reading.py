"""Reading a corpus through collectionfs and its peers, against the disk underneath."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness import Bench, Times, timed

FILES = "find . -type f -print0"
CAT = f"{FILES} | xargs -0 cat"
FIRST_READS = {
    "first `cat` of all": CAT,
    "first `cat`, in name order": f"{FILES} | LC_ALL=C sort -z | xargs -0 cat",
    "first `cat`, in random order": f"{FILES} | shuf -z --random-source=<(seq 1000000000) | xargs -0 cat",
    "first `cat`, with 8 readers": f"{FILES} | xargs -0 -P8 -n500 cat",
}
# tar reads nothing when it writes to /dev/null, and grep stops at a match when it does.
SECOND_READS = {
    "`cat` of all, again": CAT,
    "`grep -r`, again": "grep -r zzqqzz . || [ $? = 1 ]",
    "`tar`, again": "tar -cf - . | cat",
    "`ls -lR`, again": "ls -lR",
}
PEERS = ["bindfs", "mergerfs", "squashfuse"]
TIMEOUTS = "entry_timeout=3600,attr_timeout=3600,negative_timeout=3600"
MERGERFS = "cache.files=full,cache.attr=3600,cache.entry=3600,cache.negative_entry=3600,cache.readdir=true,kernel_cache"


@contextmanager
def served(bench: Bench, contender: str, corpus: Path) -> Iterator[Path]:
    """A fresh mount of the corpus, with every cache that the contender has turned on."""
    if contender == "disk":
        yield corpus
    elif contender == "collectionfs":
        with bench.mounted(corpus):
            yield bench.mountpoint
    else:
        commands: dict[str, list[str | Path]] = {
            "bindfs": ["bindfs", "--no-allow-other", "-o", f"ro,kernel_cache,{TIMEOUTS}", corpus],
            "mergerfs": ["mergerfs", "-o", f"ro,{MERGERFS}", corpus],
            "squashfuse": ["squashfuse_ll", bench.work / "image"],
        }
        subprocess.run([*commands[contender], bench.mountpoint], check=True)
        try:
            yield bench.mountpoint
        finally:
            subprocess.run(["fusermount3", "-u", bench.mountpoint], check=True)


def prepare(bench: Bench, corpus: Path) -> None:
    """Builds the image and the store, and leaves them and the corpus in the page cache."""
    uncompressed = ["-noI", "-noD", "-noF", "-noX", "-noappend", "-quiet", "-no-progress"]
    subprocess.run(["mksquashfs", corpus, bench.work / "image", *uncompressed], check=True)
    bench.mount_time(corpus, fresh=True)
    subprocess.run(["sync", "-f", bench.work], check=True)


def measure(bench: Bench, corpus: Path, first: dict[str, str], second: dict[str, str]) -> dict[str, Times]:
    prepare(bench, corpus)
    results: dict[str, Times] = {work: {name: [] for name in bench.contenders} for work in first | second}
    for _ in range(bench.rounds):
        for work, command in first.items():
            for contender in bench.contenders:
                with served(bench, contender, corpus) as top:
                    results[work][contender].append(timed(command, top))
        for contender in bench.contenders if second else []:
            with served(bench, contender, corpus) as top:
                for work, command in second.items():
                    timed(command, top)
                    results[work][contender].append(timed(command, top))
    return results


def small_members(bench: Bench, corpus: Path) -> dict[str, Times]:
    return measure(bench, corpus, FIRST_READS, SECOND_READS)


def large_member(bench: Bench) -> dict[str, Times]:
    directory = bench.work / "large"
    directory.mkdir()
    timed("head -c 1G /dev/urandom > member", directory)
    results = measure(bench, directory, {"first read of 1 GiB": "cat member"}, {})
    bench.remove(directory)
    return results
