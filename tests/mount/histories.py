"""Several mounts, jobs and collectors use one store at random, while they are killed, stopped and cut off from power.

It runs as root in a directory that has an ext4 image at `disk`, and needs the shell function `power_cut`.
"""

import contextlib
import json
import os
import random
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

STEPS, SEED = int(os.environ.get("HISTORY_STEPS", "160")), int(os.environ.get("HISTORY_SEED", "0"))
STEPS_BETWEEN_POWER_CUTS = 80
# Few contents, so that what one process lets go is what another is about to find in the store.
BLOBS = [random.Random(n).randbytes(size) for n, size in enumerate([0, 9, 500, 5000, 5001, 70_000, 200_000, 1_100_000])]
os.environ["XDG_STATE_HOME"] = str(Path("disk/state").absolute())
Path("c.toml").write_text("limits.min-free = 0")
counts = {"steps": 0, "kills": 0, "stops": 0, "power cuts": 0}


def contents(directory):
    return {path.name: path.read_bytes() for path in Path(directory).iterdir()}


class KilledError(Exception):
    pass


class User:
    """One mount with its source, and a model of its pins."""

    def __init__(self, number):
        self.source, self.point, self.random = Path(f"d{number}"), Path(f"m{number}"), random.Random(SEED * 10 + number)
        self.source.mkdir()
        for n in range(40):
            (self.source / f"fixed{n}").write_text(str(n))
        self.pins, self.unsure, self.open_files = {}, {}, []
        self.daemon = self.command = None
        self.was_killed = False

    def run(self, *arguments):
        self.command = subprocess.Popen(["collectionfs", *map(str, arguments)], stdout=-1, stderr=-1, text=True)
        out, said = self.command.communicate(timeout=90)
        assert "damage" not in said, said
        if self.command.returncode != 0:
            assert self.was_killed, f"{arguments}: {said}"
            raise KilledError
        return out

    def mount(self):
        self.end()
        self.was_killed = False
        uri = f"{self.source}?stable=yes"
        self.daemon = subprocess.Popen(["collectionfs", "mount", "-f", "--config", "c.toml", uri, self.point], stderr=-1)
        while b"mounted" not in (line := self.daemon.stderr.readline()):
            assert line or self.was_killed, "the mount failed"
            if not line:
                raise KilledError
        self.shown = contents(self.source)
        listed = self.run("snapshots", self.point, "--json").splitlines()
        found = {pin for line in listed for pin in json.loads(line)["pins"]}
        self.pins |= {pin: files for pin, files in self.unsure.items() if pin in found}
        self.unsure = {}
        assert found == set(self.pins), (found, set(self.pins))

    def end(self):
        for descriptor, _ in self.open_files:
            with contextlib.suppress(OSError):
                os.close(descriptor)
        self.open_files = []
        if self.daemon:
            self.daemon.kill()
            self.daemon.communicate()
            subprocess.run(["umount", "-cl", self.point], check=False, capture_output=True)
            self.daemon = None

    def edit(self):
        for _ in range(2):
            (self.source / f"edited{self.random.randrange(4)}").write_bytes(self.random.choice(BLOBS))

    def refresh(self):
        self.edit()
        self.run("refresh", self.point)
        self.shown = contents(self.source)

    def toggle_pin(self):
        name = f"p{self.random.randrange(3)}"
        is_pinned = name in self.pins
        self.unsure[name] = self.pins.pop(name, self.shown)
        self.run("unpin" if is_pinned else "pin", self.point, name)
        files = self.unsure.pop(name)
        if not is_pinned:
            self.pins[name] = files

    def read_pins(self):
        for name, files in self.pins.items():
            assert contents(self.point / ".collection/snapshots" / name) == files

    def read_old_files(self):
        name = max(self.shown, key=lambda name: (name.startswith("edited"), self.random.random()))
        self.open_files.append((os.open(self.point / name, os.O_RDONLY), self.shown[name]))
        for descriptor, expected in self.open_files:
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            assert os.pread(descriptor, 2 << 20, 0) == expected
        if len(self.open_files) > 3:
            os.close(self.open_files.pop(0)[0])

    def job(self):
        self.edit()
        self.run("run", "--config", "c.toml", self.source, "--", "diff", "-r", self.source, "{}")

    def collect(self):
        self.run(*self.random.choice([["gc"], ["gc"], ["gc", self.point], ["verify", self.point]]))

    def live(self, until):
        actions = [self.refresh, self.refresh, self.toggle_pin, self.read_pins, self.read_old_files, self.job, self.collect]
        while counts["steps"] < until:
            try:
                self.mount() if self.was_killed or not self.daemon else self.random.choice(actions)()
            except (KilledError, OSError):
                if not self.was_killed:
                    raise
            counts["steps"] += 1

    def disturb(self, chance):
        """Kills or stops the daemon or the command that is running."""
        victim = chance.choice([self.daemon, self.command])
        if not victim or victim.poll() is not None:
            return
        if chance.random() < 0.4:
            self.was_killed = True
            victim.kill()
            counts["kills"] += 1
        else:
            victim.send_signal(signal.SIGSTOP)
            time.sleep(chance.random() * 0.2)
            victim.send_signal(signal.SIGCONT)
            counts["stops"] += 1


def main():
    users, chance = [User(number) for number in range(3)], random.Random(SEED)
    while counts["steps"] < STEPS:
        until = counts["steps"] + STEPS_BETWEEN_POWER_CUTS
        with ThreadPoolExecutor() as pool:
            lives = [pool.submit(user.live, until) for user in users]
            while counts["steps"] < until and not any(life.done() for life in lives):
                time.sleep(chance.random() * 0.2)
                chance.choice(users).disturb(chance)
            for user in users:
                user.was_killed = True
                for process in filter(None, [user.daemon, user.command]):
                    process.kill()
            counts["steps"] = max(counts["steps"], until)
            for life in lives:
                life.result()
        for user in users:
            user.end()
        # The daemon of a job that was killed takes a moment to end.
        while subprocess.run(["pgrep", "-x", "-r", "R,S,D,T", "collectionfs"], check=False, stdout=-1).returncode == 0:
            time.sleep(0.02)
        subprocess.run(["bash", "-ec", "power_cut"], check=True)
        counts["power cuts"] += 1
        for user in users:
            user.mount()
            user.read_pins()
        users[0].run("verify")
    for user in users:
        user.end()
    print(counts)


main()
