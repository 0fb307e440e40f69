"""What the conformance scripts share: arguments, and a mount of the files under test."""

import argparse
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path
from xml.sax.saxutils import quoteattr


def argument_parser(description: str | None, minimum: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("suite", type=Path, help="the directory of the unpacked suite")
    parser.add_argument("--binary", default="collectionfs", help="default: the one on PATH")
    parser.add_argument("--minimum", type=int, default=minimum, help="fail below this score (default: %(default)s)")
    return parser


def serve(binary: str, suite: Path, files: Iterable[Path], options: str) -> dict[Path, bytes]:
    """Mounts the files as one collection, and returns the bytes of those that it does not drop."""
    by_uri = {file.as_uri(): file for file in files}
    for file in by_uri.values():
        if not file.is_file():
            raise SystemExit(f"{file} is missing; is {suite} the suite's directory?")
    with tempfile.TemporaryDirectory() as scratch:
        catalog, mount, store = (Path(scratch, name) for name in ("catalog.xml", "mount", "store"))
        entries = "".join(f"<doc href={quoteattr(uri)}/>" for uri in by_uri)
        catalog.write_text(f"<collection>{entries}</collection>")
        uri = f"{catalog.as_uri()}?on-error=ignore;{options}"
        subprocess.run([binary, "mount", uri, mount, "--store", store, "--allow", suite], check=True)
        try:
            uris, names = ((mount / ".collection" / name).read_text().splitlines() for name in ("uris", "members"))
            return {by_uri[uri]: (mount / name).read_bytes() for uri, name in zip(uris, names, strict=True)}
        finally:
            subprocess.run([binary, "unmount", mount], check=True)


def report(misses: list[str], total: int, minimum: int) -> int:
    """Prints the result, and returns the exit status."""
    score = total - len(misses)
    print(*misses, f"{score} of {total}", sep="\n")
    return int(score < minimum)
