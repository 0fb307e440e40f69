#!/usr/bin/env python3
"""Measures collectionfs side by side with the disk and its peers, and prints Markdown tables."""

import argparse
import os
import platform
import signal
import statistics
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path

import capturing
import chart
import checking
import exporting
import keeping
import one_store
import processing
import reading
import restarting
import scaling
import sharing
import sources
import storing
from harness import Bench, Times, generate, ratio

PARTS = [
    "reading", "directories", "large", "capturing", "processing", "scaling", "sources",
    "growth", "exporting", "storing", "one-store", "sharing", "keeping", "checking", "restarting",
]
QUICK_PARTS = ["reading", "large", "capturing"]
QUICK_PEERS = [reading.MINIMAL, "bindfs"]
CHARTED = ["first `cat` of all", "`cat` of all, again", "`grep -r`, again"]


def table(headings: list[str], rows: Iterable[list[str]]) -> None:
    print(f"\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def seconds(times: list[float]) -> str:
    return f"{statistics.median(times):.3f} s"


def against_disk(results: dict[str, Times]) -> dict[str, dict[str, float]]:
    ratios = {work: {name: ratio(own, times["disk"]) for name, own in times.items()} for work, times in results.items()}
    disk, *others = next(iter(results.values()))
    rows = ([work, seconds(results[work][disk]), *(f"{ratios[work][n]:.2f}" for n in others)] for work in results)
    table(["Work", disk, *others], rows)
    return ratios


def against_tools(results: dict[str, Times]) -> None:
    rows = (
        [work, seconds(times["collectionfs"]), name, seconds(theirs), f"{ratio(times['collectionfs'], theirs):.2f}"]
        for work, times in results.items()
        for name, theirs in times.items()
        if name != "collectionfs"
    )
    table(["Work", "collectionfs", "Against", "Its time", "Ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", nargs="?", type=Path, help="a directory of XML files [default: a generated one]")
    parser.add_argument("--binary", type=Path, default=Path("target/release/collectionfs"))
    parser.add_argument("--schema", type=Path, help="the RELAX NG grammar of the corpus")
    parser.add_argument("--schxslt", type=Path, help="SchXslt's pipeline-for-svrl.xsl, for the rules inside --schema")
    parser.add_argument("--cold-schema", type=Path, help="a large grammar such as tei_all, for one file of the corpus")
    parser.add_argument("--dita", type=Path, help="DITA files with their `catalog.xml`, for `processing`")
    parser.add_argument("--runs", type=int, help="paired runs to take the median of [default: 5, or 3 if quick]")
    parser.add_argument("--quick", action="store_true", help=f"only {', '.join(QUICK_PARTS)}, and few peers")
    parser.add_argument("--only", action="append", choices=PARTS, help="run this part; repeatable")
    parser.add_argument("--no-peers", action="store_true", help="leave out the other FUSE file systems")
    parser.add_argument("--members", type=int, default=1_000_000, help="the size of the large collections")
    parser.add_argument("--work", type=Path, default=Path("/var/tmp"), help="a directory on the disk to measure")
    parser.add_argument("--tools", type=Path, default=Path("target"), help="where make put `servers`, `saxon` and `peers`")
    parser.add_argument("--chart", type=Path, help="write the reading figures to this SVG file")
    arguments = parser.parse_args()
    parts = arguments.only or (QUICK_PARTS if arguments.quick else PARTS)
    # So that it unmounts and cleans up, as it does on Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    with tempfile.TemporaryDirectory(prefix="collectionfs-bench-", dir=arguments.work) as work:
        peers = [] if arguments.no_peers else QUICK_PEERS if arguments.quick else reading.PEERS
        binary, tools = arguments.binary.resolve(), arguments.tools.resolve()
        runs = arguments.runs or (3 if arguments.quick else 5)
        os.environ["PATH"] = f"{tools}/servers/bin:{os.environ['PATH']}:{tools}/peers/bin"
        bench = Bench(binary, Path(work).resolve(), runs, peers, binary.parent / "examples/minimal_fuse")
        bench.mountpoint.mkdir()
        disk = subprocess.check_output(["findmnt", "-no", "FSTYPE", "-T", work], text=True).strip()
        print(f"Linux {platform.release()}, {os.cpu_count()} cores, {disk}; medians of {bench.rounds} paired runs")
        if set(parts) - {"directories", "scaling", "growth"}:
            given = arguments.corpus
            corpus = given.resolve() if given else generate(bench.work / "corpus", 20_000, 1000, 30)
        if "reading" in parts:
            ratios = against_disk(reading.small_members(bench, corpus))
            if arguments.chart:
                names = {name: disk if name == "disk" else name for name in ratios[CHARTED[0]] if name != reading.MINIMAL}
                groups = {work: {shown: ratios[work][name] for name, shown in names.items()} for work in CHARTED}
                arguments.chart.write_text(chart.draw(f"Time relative to {disk} (shorter is better)", groups))
        if "directories" in parts:
            against_disk(reading.small_directories(bench))
        if "large" in parts:
            against_disk(reading.large_members(bench, corpus))
        if "capturing" in parts:
            against_tools(capturing.measure(bench, corpus))
        if "processing" in parts:
            against_tools(processing.measure(bench, corpus, arguments.schema))
            if arguments.schema and arguments.schxslt:
                schema, schxslt = arguments.schema.resolve(), arguments.schxslt.resolve()
                against_tools(processing.schematron(bench, corpus, schema, schxslt))
            if arguments.cold_schema:
                against_tools(processing.cold_start(bench, corpus, arguments.cold_schema.resolve()))
            if arguments.dita:
                against_tools(processing.shared_dtds(bench, arguments.dita.resolve()))
            table(["Work", "Measured"], processing.memory(bench))
        if "checking" in parts:
            times, counts = checking.measure(bench, corpus, arguments.schema, tools)
            against_tools(times)
            table(["Work", "Measured"], counts)
        if "scaling" in parts:
            table(["Work", "Measured"], scaling.measure(bench, arguments.members))
        if "sources" in parts:
            times, counts = sources.measure(bench, corpus)
            against_tools(times)
            table(["Work", "Measured"], counts)
        if "exporting" in parts:
            table(["Work", "Measured"], exporting.measure(bench, corpus))
        if "growth" in parts:
            table(["Work", "Measured"], scaling.growth(bench, arguments.members))
        with_many = {"storing": storing.measure, "one-store": one_store.measure, "sharing": sharing.measure}
        for part, measure in with_many.items():
            if part in parts:
                table(["Work", "Measured"], measure(bench, corpus, bench.many(arguments.members), arguments.members))
        if "restarting" in parts:
            table(["Work", "Measured"], restarting.measure(bench, corpus, arguments.members))
        if "keeping" in parts:
            table(["Work", "Measured"], keeping.measure(bench, corpus))


if __name__ == "__main__":
    main()
