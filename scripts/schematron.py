#!/usr/bin/env python3
"""Compares collectionfs's Schematron with a suite's verdicts, or with the findings of another implementation."""

import json
import subprocess
from collections import Counter
from pathlib import Path
from typing import Any

from serving import argument_parser, report

EPILOG = """Without --findings, the suite's tests.tsv has a schema, an instance, `valid`, `invalid` or `error`, and
perhaps a phase on each line. With it, the suite is a directory of documents. Each line of the table then has a
document's path, relative to that directory, and either a finding's message, or its flag and its id.
SchXslt.java prints such a table."""


def check(binary: str, directory: Path, options: list[str]) -> dict[str, Any]:
    flags = [f"--option={option}" for option in options]
    command = [binary, "check", "--json", "--option=on-error=ignore", *flags, str(directory)]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if not result.stdout:
        raise SystemExit(result.stderr)
    answer: dict[str, Any] = json.loads(result.stdout)
    return answer


def verdicts(binary: str, suite: Path, minimum: int) -> int:
    cases = [line.split("\t") for line in (suite / "tests.tsv").read_text().splitlines()]
    misses = []
    for schema, instance, expected, *phase in cases:
        document = suite / instance
        options = [f"select={document.name}", f"schematron={(suite / schema).as_uri()}", f"phase={''.join(phase)}"]
        answer = check(binary, document.parent, options)
        verdict = "invalid" if answer["problems"] else "error" if answer["error"] else "valid"
        if verdict != expected:
            misses.append(f"should be {expected}, is {verdict}\t{instance}")
    return report(misses, len(cases), minimum)


def findings(binary: str, documents: Path, schema: Path, table: Path) -> int:
    rows = [line.split("\t") for line in table.read_text().splitlines()]
    has_ids = any(len(row) == 3 for row in rows)
    expected = Counter((str(Path(row[0])), row[1] if has_ids else "", row[-1]) for row in rows)
    answer = check(binary, documents, ["recurse=yes", "select=*.xml", f"schematron={schema.as_uri()}"])
    if answer["error"] and not answer["problems"]:
        raise SystemExit(answer["error"]["message"])
    found: Counter[tuple[str, str, str]] = Counter()
    for finding in answer["findings"]:
        flag = "fatal" if finding["severity"] == "error" else "warning"
        what = (flag, finding.get("rule", finding["message"])) if has_ids else ("", finding["message"])
        found[(str(Path(finding["path"]).relative_to(documents)), *what)] += 1
    missing, extra = expected - found, found - expected
    for label, differences in (("missing", missing), ("extra", extra)):
        for finding in differences.elements():
            print(label, *finding, sep="\t")
    print(f"{expected.total() - missing.total()} of {expected.total()} findings, and {extra.total()} others")
    return int(found != expected)


def main() -> int:
    parser = argument_parser(__doc__, minimum=0)
    parser.epilog = EPILOG
    parser.add_argument("--findings", nargs=2, type=Path, metavar=("SCHEMA", "TABLE"))
    arguments = parser.parse_args()
    suite = arguments.suite.resolve()
    if arguments.findings:
        schema, table = arguments.findings
        return findings(arguments.binary, suite, schema.resolve(), table)
    return verdicts(arguments.binary, suite, arguments.minimum)


if __name__ == "__main__":
    raise SystemExit(main())
