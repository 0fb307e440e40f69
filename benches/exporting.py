"""Writing a snapshot as files, against the tools that copy the same files."""

import shlex
import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from harness import Bench, paired, ratio, timed
from servers import BUCKET, seaweedfs, use_s3
from sharing import REMOTE, against_all


def change_times(directory: Path) -> dict[Path, int]:
    return {path: path.stat().st_ctime_ns for path in directory.rglob("*") if path.is_file()}


def from_the_store(bench: Bench, corpus: Path) -> Iterator[list[str]]:
    source, out = f"{corpus.as_uri()}?recurse=yes", bench.work / "out"
    export = shlex.join([str(bench.binary), "export", f"--store={bench.store}", f"{source};snapshot=v1"])

    def into_new(command: str) -> float:
        bench.remove(out)
        out.mkdir()
        return timed(command, out)

    bench.remove(bench.store)
    bench.command("pin", f"--store={bench.store}", source, "v1")
    files = shlex.quote(str(corpus))
    for work, target, name, peer in [
        ("to a directory", "copy", "`cp -a`", f"cp -a {files} copy"),
        ("to a `.tar.zst`", "a.tar.zst", "`tar --zstd` and a sync", f"tar --zstd -cf a -C {files} .; sync a"),
    ]:
        runs = {"collectionfs": partial(into_new, f"{export} {target}"), name: partial(into_new, peer)}
        yield [f"`export` {work}, from the store", against_all(paired(runs, bench.rounds))]


def after_one_edit(bench: Bench, corpus: Path) -> Iterator[list[str]]:
    source, out = bench.work / "edited", bench.work / "out"
    bench.remove(out)
    timed(shlex.join(["cp", "-a", str(corpus), str(source)]), bench.work)
    uri = f"{source.as_uri()}?recurse=yes"
    export = shlex.join([str(bench.binary), "export", f"--store={bench.store}", "--refresh", "--replace", uri, "out"])
    timed(export, bench.work)
    edited, times, written = min(change_times(source)), [], set()
    for number in range(bench.rounds):
        before = change_times(out)
        edited.write_text(f"<edit n='{number}'/>")
        times.append(timed(export, bench.work))
        written.add(sum(before.get(path) != time for path, time in change_times(out).items()))
    bench.remove(source)
    yield ["`export --replace` after one edit", f"{statistics.median(times):.2f} s; files written: {max(written)}"]


def from_s3(bench: Bench, corpus: Path) -> Iterator[list[str]]:
    cache, out = bench.work / "cache", bench.work / "out"

    def cold(command: str) -> float:
        bench.remove(cache)
        bench.remove(out)
        return timed(command, bench.work)

    with seaweedfs(bench) as port:
        use_s3(port)
        bench.command("push", f"--store={bench.store}", f"{corpus.as_uri()}?recurse=yes", f"{REMOTE}/export/v1")
        export = shlex.join([str(bench.binary), "export", f"--store={cache}", f"{REMOTE}/export/v1", "out"])
        runs = {"collectionfs": partial(cold, export)}
        if bench.peers:
            timed(f"rclone copy --transfers 16 . s3:{BUCKET}/exported", corpus)
            runs["`rclone copy`"] = partial(cold, f"rclone copy s3:{BUCKET}/exported out")
        ours, *theirs = paired(runs, bench.rounds).values()
        against = "".join(f": {ratio(ours, it):.3f} x `rclone copy` ({statistics.median(it):.2f} s)" for it in theirs)
        yield ["`export` from S3, with nothing cached", f"{statistics.median(ours):.2f} s{against}"]


def measure(bench: Bench, corpus: Path) -> Iterator[list[str]]:
    for rows in from_the_store, after_one_edit, from_s3:
        yield from rows(bench, corpus)
