"""What snapshots cost on disk and in memory, and what it takes to come back to them."""

import os
import shlex
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness import Bench, paired, ratio, timed
from reading import CAT
from scaling import megabytes

PINS = 200
RESOLVER = """
import sys
for n in range(int(sys.argv[1])):
    print('{"name": "%d/%d.xml", "text": "<doc n=\\\\"%d\\\\"/>"}' % (n // 1000, n, n))
"""


def stored(bench: Bench) -> int:
    """The bytes of the store's files, once its garbage is freed."""
    bench.command("gc", bench.mountpoint)
    return sum(path.stat().st_size for part in ["packs", "roots"] for path in (bench.store / part).iterdir())


def bytes_read(daemon: Path) -> int:
    return int((daemon / "io").read_text().split()[1])


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("1")


@contextmanager
def configured(bench: Bench, text: str) -> Iterator[Path]:
    """Mounts a configuration, and gives the directory of its collection `c`."""
    (bench.work / "c.toml").write_text(text)
    bench.command("mount", "--config", bench.work / "c.toml", bench.mountpoint, "--store", bench.store)
    try:
        yield bench.mountpoint / "c"
    finally:
        bench.command("unmount", bench.mountpoint)


def corpus_rows(bench: Bench, original: Path) -> Iterator[list[str]]:
    corpus = bench.work / "edited"
    subprocess.run(["cp", "-a", original, corpus], check=True)
    bench.remove(bench.store)
    with bench.mounted(corpus, "stable=yes"):
        bench.command("pin", bench.mountpoint, "first")
        yield ["the corpus in the store, with a pin", f"{stored(bench) / 1e6:.1f} MB"]
        for number in range(1, PINS):
            (corpus / "edited.xml").write_text(f"<edit n='{number}'/>")
            bench.command("refresh", bench.mountpoint)
            bench.command("pin", bench.mountpoint, f"pin-{number}")
        yield [f"with {PINS} pins, each after one edit", f"{stored(bench) / 1e6:.1f} MB"]
    with bench.mounted(corpus, "stable=yes"):
        daemon = bench.daemon()
        time.sleep(3)
        before, seconds = bytes_read(daemon), timed("ls -l .collection/snapshots", bench.mountpoint)
        cost = f"{seconds:.3f} s, {(bytes_read(daemon) - before) / 1e3:.0f} kB read, {megabytes(daemon, 'VmRSS')}"
        yield [f"`ls -l .collection/snapshots` with {PINS} pins", cost]
    bench.remove(corpus)


def cold_rows(bench: Bench, corpus: Path) -> Iterator[list[str]]:
    if os.geteuid() != 0:
        yield ["`cat` of all with the page cache dropped", "not measured: it needs root"]
        return

    def on_disk() -> float:
        drop_caches()
        return timed(CAT, corpus)

    def mounted() -> float:
        with bench.mounted(corpus):
            drop_caches()
            return timed(CAT, bench.mountpoint)

    bench.mount_time(corpus, fresh=True)
    times = paired({"disk": on_disk, "collectionfs": mounted}, bench.rounds)
    against = f"{ratio(times['collectionfs'], times['disk']):.2f} x the disk's {statistics.median(times['disk']):.2f} s"
    yield ["`cat` of all with the page cache dropped", against]


def large_rows(bench: Bench) -> Iterator[list[str]]:
    directory = bench.work / "growing"
    directory.mkdir()
    timed("head -c 1G /dev/urandom > member", directory)
    edits = {
        "appended to": "echo more >> member",
        "inserted in": "{ head -c 500M member; echo more; tail -c +524288001 member; } > ../new; mv ../new member",
    }
    bench.remove(bench.store)
    with bench.mounted(directory, "stable=yes"):
        for number, (how, edit) in enumerate(edits.items()):
            bench.command("pin", bench.mountpoint, f"before-{number}")
            before = stored(bench)
            timed(edit, directory)
            bench.command("refresh", bench.mountpoint)
            yield [f"bytes {how} a 1 GiB member", f"{(stored(bench) - before) / 2**20:.1f} MiB more"]
    bench.remove(directory)


def many_rows(bench: Bench, corpus: Path, members: int) -> Iterator[list[str]]:
    at, name = f"at {members:,} members", f"{members // 2000:04}/member-{members // 2000 * 1000:07}.xml"
    live = f'[collections.c]\nuri = "{corpus.as_uri()}?recurse=yes"\n'
    bench.remove(bench.store)
    with configured(bench, live) as top:
        bench.command("pin", top, "first")
        before = stored(bench)
        (corpus / name).write_text("<edited/>")
        bench.command("refresh", top)
        bench.command("pin", top, "second")
        yield [f"{at}, one more pin after one edit", f"{(stored(bench) - before) / 1024:.0f} KiB"]

    def opening() -> float:
        start = time.perf_counter()
        with configured(bench, f'{live}snapshot = "first"\n') as top:
            (top / name).read_bytes()
            seconds = time.perf_counter() - start
            memory.append(megabytes(bench.daemon(), "VmRSS"))
            return seconds

    def comparing() -> float:
        with configured(bench, live) as top:
            return timed(shlex.join([str(bench.binary), "diff", str(top), "first", "second"]), bench.work)

    memory: list[str] = []
    find = "find . -type f -printf '%s %T@\\n'"
    works = {
        "find": lambda: timed(find, corpus),
        "mounting a pin and reading one member": opening,
        "`diff` of near pins": comparing,
    }
    times = paired(works, bench.rounds)
    bench.mount_time(corpus, fresh=False)
    again = paired(
        {"find": works["find"], "mounting again, nothing changed": lambda: bench.mount_time(corpus, fresh=False)},
        bench.rounds,
    )
    for results in [times, again]:
        for work, own in list(results.items())[1:]:
            against = f"{ratio(own, results['find']):.3f} x a `find` of {statistics.median(results['find']):.1f} s"
            yield [f"{at}, {work}", against]
    yield [f"{at}, memory to serve a pin", memory[-1]]


def dependency_rows(bench: Bench) -> Iterator[list[str]]:
    """Each member includes three files of its own, and passes through a filter that has one input or 1,000."""
    top = bench.work / "dependent"
    for part in ["members", "parts", "rules"]:
        (top / part).mkdir(parents=True)
    for number in range(1000):
        parts = [f"parts/{number}-{n}.txt" for n in range(3)]
        includes = "".join(f'<xi:include href="../{part}" parse="text"/>' for part in parts)
        (top / f"members/{number}.xml").write_text(f'<doc xmlns:xi="http://www.w3.org/2001/XInclude">{includes}</doc>')
        for name in [*parts, f"rules/{number}.xsl"]:
            (top / name).write_text(name)

    def cost(inputs: str) -> str:
        config = f'allow = ["{top}"]\nfilters.same = {{ command = ["cat"], inputs = ["{top / inputs}"] }}\n'
        bench.remove(bench.store)
        with configured(bench, f'{config}collections.c.uri = "{top.as_uri()}/members?xinclude=yes;filter=same"') as c:
            (c / "0.xml").read_bytes()
            return f"{stored(bench) / 1e3:.0f} kB stored, and at most {megabytes(bench.daemon(), 'VmHWM')}"

    yield ["1,000 members that share 1,000 dependencies", cost("rules")]
    yield ["the same members, sharing one", cost("rules/0.xsl")]
    bench.remove(top)


def resolver_rows(bench: Bench, members: int) -> Iterator[list[str]]:
    (bench.work / "resolver.py").write_text(RESOLVER)
    command = f'["{sys.executable}", "resolver.py", "{members}"]'
    bench.remove(bench.store)
    with configured(bench, f'resolvers.many.command = {command}\ncollections.c.uri = "many:all?layout=tree"\n') as top:
        daemon, seconds = bench.daemon(), timed("cat c/0/0.xml", top.parent)
        timed(f"seq 0 100 {members // 1000 - 1} | xargs -I@ sh -c 'cat @/*'; cat .collection/id", top)
        work = f"{members:,} members from a resolver: mounting, and reading one directory in 100"
        yield [work, f"{seconds:.0f} s, at most {megabytes(daemon, 'VmHWM')}"]


def measure(bench: Bench, corpus: Path, many: Path, members: int) -> Iterator[list[str]]:
    yield from corpus_rows(bench, corpus)
    yield from large_rows(bench)
    yield from dependency_rows(bench)
    yield from many_rows(bench, many, members)
    yield from resolver_rows(bench, 10 * members)
    yield from cold_rows(bench, corpus)
