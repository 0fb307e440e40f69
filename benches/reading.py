"""Reading a corpus through collectionfs and its peers, against the disk underneath."""

import itertools
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness import Bench, Times, generate, timed

GIB = 1 << 30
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
MINIMAL = "minimal FUSE"
PEERS = [MINIMAL, "bindfs", "mergerfs", "squashfuse", "ratarmount"]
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
    elif contender == "pinned":
        with bench.mounted(corpus, "snapshot=pinned"):
            yield bench.mountpoint
    elif contender == "`run`":
        with bench.running(corpus) as top:
            yield top
    elif contender == MINIMAL:
        with subprocess.Popen([bench.minimal_fuse, corpus, bench.mountpoint], stdout=subprocess.PIPE) as server:
            assert server.stdout and server.stdout.readline(), "minimal_fuse did not mount"
            try:
                yield bench.mountpoint
            finally:
                subprocess.run(["fusermount3", "-u", bench.mountpoint], check=True)
    else:
        commands: dict[str, list[str | Path]] = {
            "bindfs": ["bindfs", "--no-allow-other", "-o", f"ro,kernel_cache,{TIMEOUTS}", corpus],
            "mergerfs": ["mergerfs", "-o", f"ro,{MERGERFS}", corpus],
            "squashfuse": ["squashfuse_ll", bench.work / "image"],
            "ratarmount": ["ratarmount", "-o", f"kernel_cache,{TIMEOUTS}", bench.work / "all.tar"],
        }
        subprocess.run([*commands[contender], bench.mountpoint], check=True, stdout=subprocess.DEVNULL)
        try:
            yield bench.mountpoint
        finally:
            subprocess.run(["fusermount3", "-u", bench.mountpoint], check=True)


def prepare(bench: Bench, corpus: Path, peers: list[str]) -> None:
    """Builds the store and what the peers serve, and leaves those and the corpus in the page cache."""
    if "squashfuse" in peers:
        uncompressed = ["-noI", "-noD", "-noF", "-noX", "-noappend", "-quiet", "-no-progress"]
        subprocess.run(["mksquashfs", corpus, bench.work / "image", *uncompressed], check=True)
    if "ratarmount" in peers:
        (bench.work / "all.tar.index.sqlite").unlink(missing_ok=True)
        subprocess.run(["tar", "-cf", bench.work / "all.tar", "-C", corpus, "."], check=True)
    bench.remove(bench.store)
    with bench.mounted(corpus):
        bench.command("pin", bench.mountpoint, "pinned")
    subprocess.run(["sync", "-f", bench.work], check=True)


def touch_free_memory(size: int) -> None:
    """A virtual machine may give free memory back to its host, and whoever fills it next pays to get it again."""
    _ = b"x" * size


def is_outrun(contender: str, times: Times) -> bool:
    """Whether a peer took over twice our time in the first round. It then need not run again."""
    return contender in PEERS and bool(times[contender]) and times[contender][0] > 2 * times["collectionfs"][0]


def measure(
    bench: Bench, corpus: Path, first: dict[str, str], second: dict[str, str], contenders: list[str]
) -> dict[str, Times]:
    """Each of the `first` commands gets a fresh mount. Each of the `second` is timed after it has run once."""
    prepare(bench, corpus, [name for name in contenders if name in PEERS])
    results: dict[str, Times] = {work: {name: [] for name in contenders} for work in first | second}
    size = sum(path.lstat().st_size for path in corpus.rglob("*"))
    for _ in range(bench.rounds):
        for work, contender in itertools.product(first, contenders):
            if not is_outrun(contender, results[work]):
                with served(bench, contender, corpus) as top:
                    touch_free_memory(2 * size)
                    results[work][contender].append(timed(first[work], top))
        for contender in contenders:
            if works := [work for work in second if not is_outrun(contender, results[work])]:
                with served(bench, contender, corpus) as top:
                    for work in works:
                        timed(second[work], top)
                        results[work][contender].append(timed(second[work], top))
    return results


def small_members(bench: Bench, corpus: Path) -> dict[str, Times]:
    return measure(bench, corpus, FIRST_READS, SECOND_READS, ["disk", "collectionfs", *bench.peers])


def small_directories(bench: Bench) -> dict[str, Times]:
    """Six files to a directory, so that opening directories is much of the work."""
    corpus = generate(bench.work / "small-directories", 18_000, 6, 30)
    works = {work: SECOND_READS[work] for work in ("`grep -r`, again", "`tar`, again")}
    results = measure(bench, corpus, {}, works, ["disk", "collectionfs", "`run`", "pinned"])
    bench.remove(corpus)
    return results


def large_members(bench: Bench, corpus: Path) -> dict[str, Times]:
    directory = bench.work / "large"
    results: dict[str, Times] = {}
    text = b"".join(path.read_bytes() for path in sorted(corpus.rglob("*.xml")))
    # Each copy of the text has other tags, or the store would keep it once.
    copies = (text.replace(b"</", b"</%d" % number) for number in itertools.count())
    for kind, pieces in {"random bytes": iter(lambda: os.urandom(1 << 24), None), "text": copies}.items():
        directory.mkdir()
        with (directory / "member").open("wb") as member:
            while member.tell() < GIB:
                member.write(next(pieces)[: GIB - member.tell()])
        first, second = ({f"{which} read of 1 GiB of {kind}": "cat member"} for which in ("first", "second"))
        results |= measure(bench, directory, first, second, ["disk", "collectionfs", *bench.peers])
        bench.remove(directory)
    return results
