"""Holds a member open and mapped, and keeps checking that both give the bytes of another file, until SIGTERM.

Usage: reader.py MEMBER EXPECTED. It prints a line once it has the member open.
"""

import mmap
import os
import signal
import sys
from pathlib import Path


def main(member: str, expected: bytes) -> None:
    signals = {signal.SIGTERM}
    signal.pthread_sigmask(signal.SIG_BLOCK, signals)
    descriptor = os.open(member, os.O_RDONLY)
    mapping = mmap.mmap(descriptor, 0, prot=mmap.PROT_READ)

    def drop_cache() -> None:
        mapping.madvise(mmap.MADV_DONTNEED)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)

    def check() -> None:
        drop_cache()
        assert mapping[:] == expected
        drop_cache()
        assert os.pread(descriptor, len(expected) + 1, 0) == expected

    check()
    print("reading", flush=True)
    while signal.sigtimedwait(signals, 0.2) is None:
        check()
    check()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]).read_bytes())
