#!/usr/bin/env python3
"""A persistent filter that transforms each member with an XSLT 3.0 stylesheet. It needs `pip install saxonche`.

    [filters.web]
    command = ["python3", "xslt-filter.py", "to-html.xsl", "edition=second"]
    inputs = ["to-html.xsl"]
    extension = "html"
    persistent = true

`document-uri()` and `base-uri()` give the member's own URI, and relative references resolve against that. List in
`inputs` every file that the stylesheet includes or reads, so that editing one renews the members.

Each `xsl:message` is a warning of the member, and one with `terminate="yes"` refuses it. The result is the principal
output. What `xsl:result-document` would write elsewhere is dropped, with a warning.
"""

import argparse
import codecs
import json
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

try:
    from saxonche import PySaxonApiError, PySaxonProcessor  # type: ignore[import-not-found]
except ImportError:
    sys.exit(f"Saxon is missing; install it with `{sys.executable} -m pip install saxonche`")

Finding = dict[str, str | int]

# The four-byte marks come first, since that of UTF-32LE starts like that of UTF-16LE.
SIGNATURES = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (b"<\0?\0", "utf-16-le"),
    (b"\0<\0?", "utf-16-be"),
]
DECLARED_ENCODING = re.compile(rb"""<\?xml\s[^>]*?encoding\s*=\s*["']([\w.-]+)""")
PARSE_ERROR = re.compile(r"Error on line (?P<line>\d+) column (?P<column>\d+) of (?P<file>.*?): (?P<message>.*)")


def decode(document: bytes) -> str:
    """Saxon takes a document's URI from us only if it gets the document as text."""
    declared = DECLARED_ENCODING.match(document)
    marked = (encoding for signature, encoding in SIGNATURES if document.startswith(signature))
    text = document.decode(next(marked, declared[1].decode() if declared else "utf-8"))
    if "\0" in text:
        raise ValueError("it has a null character")
    return text


def one_line(text: str) -> str:
    return " ".join(text.split())


class Transformer:
    """One compiled stylesheet."""

    def __init__(self, stylesheet: Path, parameters: dict[str, str]) -> None:
        self.log = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 - it is open until the process ends
        self.saxon = PySaxonProcessor(license=False)
        self.builder = self.saxon.new_document_builder()
        self.compile_error = ""
        compiler = self.saxon.new_xslt30_processor()
        for name, value in parameters.items():
            compiler.set_parameter(name, self.saxon.make_string_value(value, encoding="utf-8"))
        with self.logging():
            try:
                self.executable = compiler.compile_stylesheet(stylesheet_file=str(stylesheet.resolve()))
            except PySaxonApiError as error:
                self.compile_error = f"{stylesheet} cannot be compiled: {one_line(str(error))}"
        self.compile_warnings = [] if self.compile_error else self.logged()

    @contextmanager
    def logging(self) -> Iterator[None]:
        """Saxon's exceptions lack positions and codes. It writes those to standard error, which this captures."""
        self.log.truncate(self.log.seek(0))
        stderr = os.dup(2)
        os.dup2(self.log.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)

    def logged(self) -> list[str]:
        """Saxon's reports, each as one line. It indents all lines of a report but the first."""
        self.log.seek(0)
        reports = re.split(r"\n(?=\S)", self.log.read().decode(errors="replace"))
        return [one_line(report) for report in reports if report.strip()]

    def transform(self, uri: str, source: Path, output: str) -> list[Finding]:
        if self.compile_error:
            return [{"message": self.compile_error}]
        try:
            text = decode(source.read_bytes())
        except (LookupError, ValueError) as error:
            return [{"message": f"it cannot be decoded: {error}"}]
        self.builder.set_base_uri(uri)
        try:
            with self.logging():
                document = self.builder.parse_xml(xml_text=text, encoding="utf-8")
        except PySaxonApiError as error:
            return [parse_error(report, uri) for report in self.logged() or [one_line(str(error))]]

        # A clone starts with no messages or result documents of an earlier member.
        executable, failure = self.executable.clone(), None
        executable.set_save_xsl_message(True)
        executable.set_capture_result_documents(True)
        executable.set_global_context_item(xdm_item=document)
        with self.logging():
            try:
                executable.apply_templates_returning_file(xdm_value=document, output_file=output)
            except PySaxonApiError as error:
                failure = one_line(str(error))
        messages = [one_line(message.string_value) for message in executable.get_xsl_messages() or []]
        reports, errors = self.logged(), []
        if failure is not None:
            report = reports.pop() if reports else failure
            errors = [messages.pop() if messages and "terminated by xsl:message" in failure else report]
        dropped = [f"the result document {Path(uri).name} was dropped" for uri in executable.get_result_documents() or []]
        warnings = [*self.compile_warnings, *messages, *reports, *dropped]
        findings: list[Finding] = [{"message": warning, "severity": "warning"} for warning in warnings]
        return findings + [{"message": error} for error in errors]


def parse_error(report: str, uri: str) -> Finding:
    """The position counts only if it is in the member itself, and not in its DTD."""
    found = PARSE_ERROR.match(report)
    if found and unquote(uri).endswith(unquote(found["file"])):
        return {"message": found["message"], "line": int(found["line"]), "column": int(found["column"])}
    return {"message": report}


def parameter(argument: str) -> tuple[str, str]:
    name, value = argument.split("=", 1)
    return name, value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stylesheet", type=Path)
    parser.add_argument("parameters", nargs="*", type=parameter, metavar="NAME=VALUE", help="stylesheet parameters")
    arguments = parser.parse_args()
    transformer = Transformer(arguments.stylesheet, dict(arguments.parameters))
    for line in sys.stdin.buffer:
        request = json.loads(line)
        source = Path(request["input"])
        findings = transformer.transform(request["uri"] or source.as_uri(), source, request["output"])
        print(json.dumps({"findings": findings}), flush=True)


if __name__ == "__main__":
    main()
