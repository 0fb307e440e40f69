"""Validating and filtering, against the tools that do the same alone."""

import os
import re
import shlex
import shutil
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from harness import Bench, Times, paired, timed

# For the generated corpus.
GRAMMAR = """<element xmlns="http://relaxng.org/ns/structure/1.0" name="doc"
    datatypeLibrary="http://www.w3.org/2001/XMLSchema-datatypes">
  <attribute name="n"><data type="integer"/></attribute>
  <zeroOrMore><element name="p">
    <attribute name="n"><data type="integer"/></attribute>
    <mixed><zeroOrMore><element name="hi"><text/></element></zeroOrMore></mixed>
  </element></zeroOrMore>
</element>"""
STYLESHEET = """<transform version="1.0" xmlns="http://www.w3.org/1999/XSL/Transform">
  <output method="text"/><template match="/"><value-of select="normalize-space()"/></template>
</transform>"""
SAXON_JAR = "/usr/share/java/Saxon-HE.jar"
# Each of these costs a process, so a tenth of the corpus is enough.
FILTERED = "*0.xml"


def measure(bench: Bench, corpus: Path, schema: Path | None) -> dict[str, Times]:
    """Without a `schema`, the corpus must be the generated one for its members to be valid."""
    config, stylesheet, output = (bench.work / name for name in ("filters.toml", "text.xsl", "filtered"))
    stylesheet.write_text(STYLESHEET)
    config.write_text('[filters.text]\ncommand = ["xsltproc", "--nonet", "text.xsl", "-"]\ninputs = ["text.xsl"]\n')
    if schema is None:
        schema = bench.work / "corpus.rng"
        schema.write_text(GRAMMAR)
    grammar = schema.resolve()
    validated = f"select=*.xml;on-error=ignore;validation=strict;schema={grammar.as_uri()}"
    xargs = f"xargs -0 -n 1 -P {os.cpu_count()} xsltproc --nonet {shlex.quote(str(stylesheet))}"
    validating = {
        "collectionfs": lambda: bench.mount_time(corpus, validated, fresh=True),
        "jing": lambda: timed(jing_command(grammar), corpus),
    }
    filtering = {
        "collectionfs": lambda: bench.mount_time(corpus, f"select={FILTERED};filter=text", fresh=True, config=config),
        "`xargs -P`": lambda: timed(
            f"find . -name '{FILTERED}' -print0 | {xargs} > {shlex.quote(str(output))}", corpus
        ),
    }
    works = {"first snapshot, with RELAX NG": validating, "first snapshot, through `xsltproc`": filtering}
    return {work: paired(contenders, bench.rounds) for work, contenders in works.items()}


def schematron(bench: Bench, corpus: Path, schema: Path, schxslt: Path) -> dict[str, Times]:
    """A grammar and the rules inside it. `schxslt` is SchXslt's pipeline-for-svrl.xsl for XSLT 2.0."""
    options = f"select=*.xml;on-error=ignore;validation=strict;schematron=yes;schema={schema.as_uri()}"
    driver = Path(__file__).resolve().parent.parent / "scripts" / "SchXslt.java"
    rules = shlex.join(["java", "-cp", SAXON_JAR, str(driver), str(schxslt), str(schema)])
    output = shlex.quote(str(bench.work / "findings"))
    both = f"{jing_command(schema)}; find . -name '*.xml' | {rules} > {output}"
    contenders = {
        "collectionfs": lambda: bench.mount_time(corpus, options, fresh=True),
        "jing, then SchXslt on Saxon": lambda: timed(both, corpus),
    }
    return {"first snapshot, with RELAX NG and Schematron": paired(contenders, bench.rounds)}


def jing_command(schema: Path) -> str:
    """Validates the working directory. jing exits with 1 if a file is invalid, which xargs turns into 123."""
    return f"find . -name '*.xml' -print0 | xargs -0 -s 2000000 jing {shlex.quote(str(schema))} 2>&1 || [ $? = 123 ]"


def cold_start(bench: Bench, corpus: Path, schema: Path) -> dict[str, Times]:
    """One member, so nearly all of the time goes to starting and to compiling the schema."""
    directory = bench.work / "one"
    directory.mkdir()
    member = shutil.copy(min(corpus.rglob("*.xml")), directory)
    uri = f"{directory.as_uri()}?on-error=ignore;validation=strict;schema={schema.as_uri()}"
    ours = shlex.join([str(bench.binary), "check", uri])
    theirs = shlex.join(["jing", *(["-c"] if schema.suffix == ".rnc" else []), str(schema), str(member)])
    contenders = {
        "collectionfs": lambda: timed(ours, directory),
        "jing": lambda: timed(f"{theirs} 2>&1 || [ $? = 1 ]", directory),
    }
    times = paired(contenders, bench.rounds)
    bench.remove(directory)
    return {f"`check` of one file against {schema.name}": times}


def shared_dtds(bench: Bench, dita: Path) -> dict[str, Times]:
    """Members that are far smaller than their DTDs."""
    catalog = {"XML_CATALOG_FILES": str(dita / "catalog.xml")}
    uri = f"{dita.as_uri()}?recurse=yes;select=*.(dita|ditamap);content-type=application/xml;strip-space=yes"
    xmllint = "xargs -0 xmllint --huge --dtdattr --nonet 2>&1"
    files = r"find . \( -name '*.dita' -o -name '*.ditamap' \) -print0"

    def ours() -> float:
        bench.remove(bench.store)
        with bench.serving(uri, catalog) as seconds:
            return seconds

    theirs = f"export XML_CATALOG_FILES={shlex.quote(catalog['XML_CATALOG_FILES'])}; {files} | {xmllint}"
    contenders = {"collectionfs": ours, "`xmllint --huge --dtdattr`": lambda: timed(theirs, dita)}
    return {"first snapshot of DITA, with `strip-space`": paired(contenders, bench.rounds)}


def memory(bench: Bench) -> list[list[str]]:
    """The worker's peak, on the densest members that `parsed-size` admits."""
    size, schema = 256 << 20, bench.work / "ids.rnc"
    schema.write_text("element r { element p { attribute id { xsd:ID }, attribute next { xsd:IDREF }, text }* }")
    paragraph = b'<p id="p%07d" next="p%07d">A line of verse is about as long as this.</p>\n'
    count = (size - 7) // len(paragraph % (0, 0))
    linked = b"".join(paragraph % (number, (number + 1) % count) for number in range(count))
    return [
        ["`strip-space` on 256 MiB of empty elements", peak(bench, b"<a/> " * ((size - 7) // 5), "strip-space=yes")],
        [f"RELAX NG on 256 MiB with {count:,} ids", peak(bench, linked, f"validation=strict;schema={schema.as_uri()}")],
    ]


def peak(bench: Bench, content: bytes, options: str) -> str:
    """The worker's peak while one member is mounted, with the member's own bytes, and the time."""
    directory = bench.work / "dense"
    directory.mkdir()
    (directory / "member.xml").write_bytes(b"<r>" + content + b"</r>")
    highest = 0
    with ThreadPoolExecutor() as threads:
        mounted = threads.submit(bench.mount_time, directory, options, fresh=True)
        while not mounted.done():
            highest = max([highest, *worker_peaks()])
            time.sleep(0.02)
    bench.remove(directory)
    return f"{highest / 1024:.0f} MiB, {mounted.result():.0f} s"


def worker_peaks() -> Iterator[int]:
    """The most memory that each running worker has had, in KiB."""
    for status in Path("/proc").glob("[0-9]*/status"):
        with suppress(OSError):
            found = re.match(r"Name:\s+collectionfs-wk.*VmHWM:\s+(\d+)", status.read_text(), re.DOTALL)
            if found:
                yield int(found[1])
