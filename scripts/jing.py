#!/usr/bin/env python3
"""Compares collectionfs with jing on random slips in documents: the verdicts, and the lines of the errors."""

import argparse
import json
import random
import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from xml.dom import minidom

# For each file that has errors: their lines, with a message for each.
Errors = dict[str, dict[int, str]]

VALUES = ["", " ", "x", "a b", "0", "-1", "1.5", "1e3", "yes", "#a #b", "100%", "a:b", "2001-02-29", "1999", "é"]


class Mutator:
    """Makes the slips of an author. It takes new names and values from the documents themselves."""

    def __init__(self, documents: list[Path], seed: int) -> None:
        self.chance = random.Random(seed)
        self.documents = documents
        sample = self.chance.sample(documents, min(len(documents), 200))
        elements = [element for path in sample for element in read(path).getElementsByTagName("*")]
        self.names = sorted({element.tagName for element in elements if ":" not in element.tagName})
        pairs = {pair for element in elements for pair in attributes(element)}
        self.attributes = sorted((name, value) for name, value in pairs if ":" not in name.removeprefix("xml:"))

    def mutant(self) -> str:
        document = read(self.chance.choice(self.documents))
        slips: list[Callable[[minidom.Element], None]] = [
            self.remove, self.repeat, self.move, self.unwrap, self.rename, self.insert, self.empty,
            self.add_text, self.replace_text, self.add_attribute, self.remove_attribute, self.change_attribute,
        ]
        for _ in range(self.chance.choice([1, 1, 2, 3])):
            elements = document.getElementsByTagName("*")[1:]
            slip = self.chance.choice(slips)
            if slip in (self.remove_attribute, self.change_attribute):
                elements = [element for element in elements if attributes(element)]
            if elements:
                slip(self.chance.choice(elements))
        return document.toxml()

    def value(self) -> str:
        return self.chance.choice(VALUES + [value for _, value in self.chance.choices(self.attributes or [("", "")], k=9)])

    def remove(self, element: minidom.Element) -> None:
        parent(element).removeChild(element)

    def repeat(self, element: minidom.Element) -> None:
        if copy := element.cloneNode(deep=True):
            parent(element).insertBefore(copy, element)

    def move(self, element: minidom.Element) -> None:
        sibling = self.chance.choice(parent(element).childNodes)
        if sibling is not element:
            parent(element).insertBefore(element, sibling)

    def unwrap(self, element: minidom.Element) -> None:
        # Its children may need the prefixes that it declares.
        if len(attributes(element)) == len(element.attributes):
            for child in list(element.childNodes):
                parent(element).insertBefore(child, element)
            self.remove(element)

    def rename(self, element: minidom.Element) -> None:
        element.tagName = self.chance.choice([element.tagName + "x", *self.chance.choices(self.names or ["x"], k=3)])

    def insert(self, element: minidom.Element) -> None:
        child = minidom.Document().createElement(self.chance.choice(self.names or ["x"]))
        element.insertBefore(child, self.chance.choice([*element.childNodes, None]))

    def empty(self, element: minidom.Element) -> None:
        for child in list(element.childNodes):
            element.removeChild(child)

    def add_text(self, element: minidom.Element) -> None:
        text = minidom.Document().createTextNode(self.value())
        element.insertBefore(text, self.chance.choice([*element.childNodes, None]))

    def replace_text(self, element: minidom.Element) -> None:
        self.empty(element)
        self.add_text(element)

    def add_attribute(self, element: minidom.Element) -> None:
        element.setAttribute(*self.chance.choice([("x", "y"), *self.attributes]))

    def remove_attribute(self, element: minidom.Element) -> None:
        element.removeAttribute(self.chance.choice(attributes(element))[0])

    def change_attribute(self, element: minidom.Element) -> None:
        element.setAttribute(self.chance.choice(attributes(element))[0], self.value())


def read(path: Path) -> minidom.Document:
    return minidom.parse(str(path))


def parent(element: minidom.Element) -> minidom.Element:
    assert isinstance(element.parentNode, minidom.Element)
    return element.parentNode


def attributes(element: minidom.Element) -> list[tuple[str, str]]:
    return [(name, value) for name, value in element.attributes.items() if name.split(":")[0] != "xmlns"]


def by_jing(schema: Path, directory: Path, *, checks_ids: bool) -> Errors:
    flags = [*([] if checks_ids else ["-i"]), *(["-c"] if schema.suffix == ".rnc" else [])]
    files = sorted(path.name for path in directory.iterdir())
    result = subprocess.run(["jing", *flags, schema, *files], cwd=directory, capture_output=True, text=True, check=False)
    errors: Errors = {}
    for line in result.stdout.splitlines():
        found = re.match(rf"{re.escape(str(directory))}/(.*?):(\d+):\d+: error: (.*)", line)
        if not found:
            raise SystemExit(f"jing: {line}")
        # This line only explains the error before it.
        if not found[3].startswith("first occurrence of ID"):
            errors.setdefault(found[1], {}).setdefault(int(found[2]), found[3])
    return errors


def by_us(binary: str, schema: Path, directory: Path, *, checks_ids: bool) -> Errors:
    options = ["on-error=ignore", "validation=strict", f"schema={schema.as_uri()}", f"ids={checks_ids}"]
    command = [binary, "check", "--json", str(directory), *(f"--option={option}" for option in options)]
    errors: Errors = {}
    for finding in json.loads(subprocess.check_output(command))["findings"]:
        if finding["severity"] == "error" and finding["line"]:
            errors.setdefault(Path(finding["path"]).name, {}).setdefault(finding["line"], finding["message"])
    return errors


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("schema", type=Path, help="a RELAX NG schema")
    parser.add_argument("documents", type=Path, help="a directory of *.xml files for that schema")
    parser.add_argument("--binary", default="collectionfs", help="default: the one on PATH")
    parser.add_argument("--count", type=int, default=1000, help="the number of mutants (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--no-ids", action="store_true", help="for a schema that jing takes only with -i")
    parser.add_argument("--keep", type=Path, help="a new directory to leave the mutants in")
    arguments = parser.parse_args()
    schema, checks_ids = arguments.schema.resolve(), not arguments.no_ids
    mutator = Mutator(sorted(arguments.documents.rglob("*.xml")), arguments.seed)
    with tempfile.TemporaryDirectory() as scratch:
        directory = (arguments.keep or Path(scratch, "mutants")).resolve()
        directory.mkdir()
        for number in range(arguments.count):
            (directory / f"{number:04}.xml").write_text(mutator.mutant(), encoding="utf-8")
        theirs = by_jing(schema, directory, checks_ids=checks_ids)
        ours = by_us(arguments.binary, schema, directory, checks_ids=checks_ids)
    other_verdict = theirs.keys() ^ ours.keys()
    other_lines = {name for name, lines in theirs.items() if lines.keys() != ours.get(name, {}).keys()}
    for name in sorted(other_verdict | other_lines):
        for who, own, other in [("jing", theirs, ours), ("collectionfs", ours, theirs)]:
            for line in sorted(own.get(name, {}).keys() - other.get(name, {}).keys()):
                print(f"{name}:{line}: only {who}: {own[name][line][:200]}")
    print(f"the same verdict on {arguments.count - len(other_verdict)} of {arguments.count} mutants")
    print(f"the same lines on {len(theirs) - len(other_lines)} of the {len(theirs)} that jing finds invalid")
    return int(bool(other_verdict) or len(other_lines) > len(theirs) / 20)


if __name__ == "__main__":
    raise SystemExit(main())
