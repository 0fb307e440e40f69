"""What the benchmark's parts share: timing, mounts, and generated corpora."""

import json
import os
import random
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

# For each contender, its time in each round.
Times = dict[str, list[float]]


def timed(command: str, directory: Path) -> float:
    start = time.perf_counter()
    subprocess.run(["bash", "-o", "pipefail", "-c", command], cwd=directory, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def paired(contenders: Mapping[str, Callable[[], float]], rounds: int) -> Times:
    """Runs the contenders in turn, so that the times of one round are taken under the same conditions."""
    times: Times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, measure in contenders.items():
            times[name].append(measure())
    return times


def ratio(times: list[float], baseline: list[float]) -> float:
    """The median over the rounds that both took part in."""
    return statistics.median(own / base for own, base in zip(times, baseline, strict=False))


@dataclass
class Bench:
    binary: Path
    work: Path
    rounds: int
    peers: list[str]
    minimal_fuse: Path

    @property
    def store(self) -> Path:
        return self.work / "store"

    @property
    def mountpoint(self) -> Path:
        return self.work / "mnt"

    def command(self, *arguments: str | Path) -> None:
        """Runs collectionfs. What it says is shown only if it fails."""
        result = subprocess.run([self.binary, *arguments], capture_output=True, text=True, check=False)
        if result.returncode != 0:
            raise RuntimeError(result.stderr)

    def many(self, members: int) -> Path:
        """A corpus of tiny members, 1,000 to a directory. It is generated once."""
        directory = self.work / f"many-{members}"
        return directory if directory.exists() else generate(directory, members, 1000, 0)

    def remove(self, path: Path) -> None:
        """Removes a directory, and waits for the disk, so that the next run does not pay for it."""
        shutil.rmtree(path, ignore_errors=True)
        subprocess.run(["sync", "-f", self.work], check=True)

    def mounted(self, source: Path, options: str = "", config: Path | None = None) -> AbstractContextManager[float]:
        return self.serving(f"{source.as_uri()}?recurse=yes;{options}", config=config)

    @contextmanager
    def serving(self, uri: str, variables: dict[str, str] | None = None, config: Path | None = None) -> Iterator[float]:
        """Mounts a collection, and gives the time that took."""
        flags = [f"--store={self.store}", *([f"--config={config}"] if config else [])]
        start, environment = time.perf_counter(), {**os.environ, **(variables or {})}
        subprocess.run([self.binary, "mount", uri, self.mountpoint, *flags], check=True, env=environment)
        try:
            yield time.perf_counter() - start
        finally:
            subprocess.run([self.binary, "unmount", self.mountpoint], check=True)

    @contextmanager
    def running(self, source: Path) -> Iterator[Path]:
        """The directory of a `run` that lasts as long as the context."""
        command = ["sh", "-c", 'echo "$COLLECTION"; cat']
        run: list[str | Path] = [self.binary, "run", f"--store={self.store}", f"{source.as_uri()}?recurse=yes", "--"]
        with subprocess.Popen([*run, *command], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as job:
            assert job.stdout
            yield Path(job.stdout.readline().removesuffix("\n") or self.work / "the run failed")

    def mount_time(self, source: Path, options: str = "", *, fresh: bool, config: Path | None = None) -> float:
        if fresh:
            self.remove(self.store)
        with self.mounted(source, options, config) as seconds:
            return seconds

    def daemon(self) -> Path:
        """The daemon's directory in /proc."""
        status = subprocess.check_output([self.binary, "status", self.mountpoint, "--json"])
        return Path("/proc") / str(json.loads(status)["pid"])


def generate(directory: Path, members: int, per_directory: int, paragraphs: int) -> Path:
    """Writes distinct XML documents, each of up to `paragraphs` paragraphs of about 500 bytes."""
    chance = random.Random(1)
    words = ["".join(chance.choices("aeioubdgklmnprst", k=chance.randint(2, 9))) for _ in range(5000)]
    stock = [f'<p n="{n}">{" ".join(chance.choices(words, k=70))} <hi>{words[n]}</hi></p>\n' for n in range(2000)]
    for number in range(members):
        parent = directory / f"{number // per_directory:04}"
        if number % per_directory == 0:
            parent.mkdir(parents=True)
        body = "".join(chance.choices(stock, k=chance.randint(0, paragraphs)))
        (parent / f"member-{number:07}.xml").write_text(f'<doc n="{number}">\n{body}</doc>\n')
    return directory
