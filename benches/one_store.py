"""What it costs that all mounts and jobs share one store."""

import os
import statistics
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from harness import Bench, generate, paired, ratio

JOBS = 16


def disk_used(directory: Path) -> int:
    return int(subprocess.check_output(["du", "-sB1", directory]).split()[0])


def disk_row(bench: Bench, corpus: Path) -> list[str]:
    bench.remove(bench.store)
    uri, second = f"{corpus.as_uri()}?recurse=yes", bench.work / "second"
    with bench.mounted(corpus):
        alone = disk_used(bench.store)
        bench.command("mount", f"{uri};exclude=nothing", second, "--store", bench.store)
        try:
            with bench.running(corpus):
                together = disk_used(bench.store)
        finally:
            bench.command("unmount", second)
    return ["the corpus at two mount points and in a `run`", f"{together / alone:.2f} x the disk of one"]


def small_job_rows(bench: Bench, many: Path, members: int) -> Iterator[list[str]]:
    small, empty = generate(bench.work / "three", 3, 3, 1), bench.work / "empty-store"
    bench.remove(bench.store)
    bench.command("pin", f"{many.as_uri()}?recurse=yes", "all", "--store", bench.store)
    peaks: dict[Path, list[float]] = {bench.store: [], empty: []}

    def job(store: Path) -> float:
        (small / "edited").write_text(str(time.time()))
        start = time.perf_counter()
        command: list[str | Path] = [bench.binary, "run", "--store", store, f"{small.as_uri()}?recurse=yes", "--", "true"]
        with subprocess.Popen(command) as process:
            # The peak is that of the largest process that has been waited for, which is the daemon.
            peaks[store].append(os.wait4(process.pid, 0)[2].ru_maxrss)
        return time.perf_counter() - start

    times = paired({"large": lambda: job(bench.store), "empty": lambda: job(empty)}, 4 * bench.rounds)
    work = f"`run` on three files after an edit, in a store with {members:,} other members"
    seconds = statistics.median(times["empty"])
    yield [work, f"{ratio(times['large'], times['empty']):.2f} x the {seconds:.3f} s in a store of its own"]
    yield ["its memory", f"{ratio(peaks[bench.store], peaks[empty]):.2f} x"]
    bench.remove(small)


def concurrent_row(bench: Bench) -> list[str]:
    """Each job's filter ends only when all have begun, so a job that waited for another's capture would never end."""
    top = bench.work / "concurrent"
    meet = f"touch began/$COLLECTION_MEMBER; until [ $(ls began | wc -l) = {JOBS} ]; do sleep 0.05; done; cat"
    (top / "began").mkdir(parents=True)
    (top / "c.toml").write_text(f"filters.meet.command = ['sh', '-c', '{meet}']")
    for number in range(JOBS):
        (top / str(number)).mkdir()
        (top / str(number) / str(number)).write_text(str(number))
    run: list[str | Path] = [bench.binary, "run", "--config", top / "c.toml", "--store", bench.store]
    jobs = [subprocess.Popen([*run, f"{number}?filter=meet", "--", "true"]) for number in range(JOBS)]
    together = sum(job.wait() == 0 for job in jobs)
    bench.remove(top)
    return [f"{JOBS} runs at once on different sources", f"{together} were capturing at the same moment"]


def failed_capture_row(bench: Bench) -> list[str]:
    top = generate(bench.work / "failing" / "members", 100, 100, 1).parent
    (top / "c.toml").write_text("filters.count.command = ['sh', '-c', 'echo >> runs; grep doc']")
    run: list[str | Path] = [bench.binary, "run", "--config", top / "c.toml", "--store", bench.store]
    counts = []
    for text in ["bad", "<doc/>"]:
        (top / "members/last").write_text(text)
        (top / "runs").write_text("")
        subprocess.run([*run, "members?recurse=yes;filter=count", "--", "true"], capture_output=True, check=False)
        counts.append((top / "runs").stat().st_size)
    bench.remove(top)
    return [f"a capture that fails on one of {counts[0]} members, and then another", f"{counts[1]} processed again"]


def measure(bench: Bench, corpus: Path, many: Path, members: int) -> Iterator[list[str]]:
    yield disk_row(bench, corpus)
    yield from small_job_rows(bench, many, members)
    yield concurrent_row(bench)
    yield failed_capture_row(bench)
