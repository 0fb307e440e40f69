#!/usr/bin/env python3
"""Compares collectionfs with Xerces on XSD schemas, their instances, and random mutations of those instances."""

import json
import random
import subprocess
import tempfile
from collections import Counter, defaultdict
from pathlib import Path
from xml.dom import minidom

from serving import argument_parser, report

VALUES = [
    "",
    " ",
    "x",
    "0",
    "-1",
    "+1",
    "1.5",
    "1e3",
    " 7 ",
    "7\u00a0",
    "a b",
    "a:b",
    "#a #b",
    "100%",
    "\u00e9",
    "TRUE",
]
VALUES += ["true", "2020-02-30", "2020-01-01", "2020-01-01T24:00:00Z", "P1D", "INF", "en-GB", "YWJj\nYQ==", "9" * 30]

Errors = dict[str, list[tuple[int, str]]]


def mutate(text: bytes, chance: random.Random) -> bytes:
    """The document with one slip in it, which may well leave it valid."""
    document = minidom.parseString(text)
    elements = document.getElementsByTagName("*")
    element = chance.choice(elements[1:] or elements)
    parent = element.parentNode
    attributes = [name for name in element.attributes.keys() if not name.startswith("xmlns")]  # noqa: SIM118
    kind = chance.randrange(9)
    if parent is None or parent is document or kind == 0:
        element.setAttribute("bogus", "1")
    elif kind == 1:
        parent.removeChild(element)
    elif kind == 2:
        parent.insertBefore(element.cloneNode(True) or element, element)
    elif kind == 3:
        parent.appendChild(element)
    elif kind == 4:
        element.tagName += "x"
    elif kind == 5 and attributes:
        element.removeAttribute(chance.choice(attributes))
    elif kind in (6, 7) and attributes:
        element.setAttribute(chance.choice(attributes), chance.choice(VALUES))
    else:
        for child in [child for child in element.childNodes if child.nodeType == child.TEXT_NODE]:
            element.removeChild(child)
        element.appendChild(document.createTextNode(chance.choice(VALUES)))
    return document.toxml("utf-8")


def xerces(jar: str, cases: dict[Path, Path]) -> Errors:
    """The errors of each file. `cases` has a directory of instances for each schema."""
    lines = ("\t".join(map(str, [schema, *directory.iterdir()])) for schema, directory in cases.items())
    command = ["java", "-Dfile.encoding=UTF-8", "-cp", jar, str(Path(__file__).with_name("Xerces.java"))]
    output = subprocess.run(command, input="\n".join(lines), stdout=subprocess.PIPE, text=True, check=True).stdout
    errors: Errors = defaultdict(list)
    for file, line, message in (row.split("\t") for row in output.split("\n") if row):
        errors[file].append((int(line), message))
    return errors


def ours(binary: str, suite: Path, schema: Path, directory: Path) -> Errors:
    options = [f"--option={option}" for option in ("validation=strict", "on-error=ignore", f"schema={schema.as_uri()}")]
    command = [binary, "check", "--json", str(directory), f"--allow={suite}", *options]
    result = json.loads(subprocess.run(command, capture_output=True, check=False).stdout)
    errors: Errors = defaultdict(list)
    if result["error"]:
        errors[str(schema)].append((0, result["error"]["message"]))
    for finding in result["findings"]:
        errors[finding["path"]].append((finding["line"], finding["message"]))
    return errors


def write_instances(directory: Path, instances: list[Path], mutations: int) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    # A schema is compiled only if there is a member.
    (directory / "undeclared.xml").write_text("<undeclared/>")
    chance = random.Random(0)
    for index, text in enumerate(instance.read_bytes() for instance in instances):
        (directory / f"{index}.xml").write_bytes(text)
        for mutation in range(mutations):
            (directory / f"{index}-{mutation}.xml").write_bytes(mutate(text, chance))


def compare(binary: str, suite: Path, cases: dict[Path, Path], expected: Errors) -> tuple[list[str], Counter[str]]:
    """The differences in verdict, and some counts. A schema that Xerces refuses is left out."""
    misses, counts = [], Counter[str]()
    for schema, directory in cases.items():
        if str(schema) in expected:
            continue
        found = ours(binary, suite, schema, directory)
        counts["schemas"] += 1
        for file in [str(schema)] if str(schema) in found else map(str, sorted(directory.glob("[0-9]*"))):
            theirs, mine = expected.get(file, []), found.get(file, [])
            counts["verdicts"] += 1
            if bool(theirs) != bool(mine):
                misses.append(f"should be {'invalid' if theirs else 'valid'}\t{schema}\t{file}\t{(theirs or mine)[0]}")
            elif theirs:
                counts["invalid for both"] += 1
                counts["with the same lines"] += {line for line, _ in theirs} == {line for line, _ in mine}
    return misses, counts


def main() -> int:
    parser = argument_parser(__doc__, minimum=0)
    parser.epilog = (
        "Each line of the suite's list.tsv has a schema and any number of instances, with tabs between them."
    )
    parser.add_argument("--mutations", type=int, default=10, help="for each instance (default: %(default)s)")
    parser.add_argument("--jar", default="/usr/share/java/xercesImpl.jar", help="default: %(default)s")
    parser.add_argument("--keep", type=Path, help="write the instances to this directory, and leave them there")
    arguments = parser.parse_args()
    suite = arguments.suite.resolve()
    with tempfile.TemporaryDirectory() as scratch:
        cases = {}
        for index, line in enumerate((suite / "list.tsv").read_text().splitlines()):
            schema, *instances = (suite / name for name in line.split("\t"))
            cases[schema] = Path(arguments.keep or scratch, str(index)).resolve()
            write_instances(cases[schema], instances, arguments.mutations)
        misses, counts = compare(arguments.binary, suite, cases, xerces(arguments.jar, cases))
    print(", ".join(f"{count} {name}" for name, count in counts.items()))
    return report(misses, counts["verdicts"], arguments.minimum)


if __name__ == "__main__":
    raise SystemExit(main())
