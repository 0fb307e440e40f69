"""The editor's loop: checking again after an edit, and building with XSLT 3.0."""

import json
import shlex
import shutil
import statistics
import subprocess
import time
from pathlib import Path

from harness import Bench, Times, paired, timed
from processing import GRAMMAR

# For the generated corpus. A real grammar has its own rules inside.
RULES = """<schema xmlns="http://purl.oclc.org/dsdl/schematron" queryBinding="xslt2">
  <pattern><rule context="p"><assert test="hi">A paragraph needs a highlight.</assert></rule></pattern>
</schema>"""
LOADING_RULES = """<schema xmlns="http://purl.oclc.org/dsdl/schematron" queryBinding="xslt2">
  <pattern><rule context="/*"><assert test="document(@list)/list">It has no list.</assert></rule></pattern>
</schema>"""
STYLESHEET = """<xsl:stylesheet version="3.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform" expand-text="yes">
  <xsl:output method="xml"/>
  <xsl:template match="/"><html><title>{document-uri(.)}</title><xsl:apply-templates/></html></xsl:template>
  <xsl:template match="*"><div class="{local-name()}"><xsl:apply-templates/></div></xsl:template>
</xsl:stylesheet>"""
SAXON_ALONE = """import pathlib, saxonche
saxon = saxonche.PySaxonProcessor(license=False)
executable = saxon.new_xslt30_processor().compile_stylesheet(stylesheet_file="page.xsl")
for source in pathlib.Path("texts").absolute().iterdir():
    executable.transform_to_file(source_file=str(source), output_file=str(source.parent.parent / "pages" / source.name))
"""
FILTER = Path(__file__).resolve().parent.parent / "examples/xslt-filter.py"
TRANSFORMED = 2000


def edit(member: Path) -> None:
    with member.open("a") as file:
        file.write("\n")


def measure(bench: Bench, corpus: Path, schema: Path | None, tools: Path) -> tuple[dict[str, Times], list[list[str]]]:
    """Without a `schema`, the corpus must be the generated one."""
    home = bench.work / "checking"
    shutil.copytree(corpus, home / "corpus")
    members = sorted((home / "corpus").rglob("*.xml"))
    member = members[len(members) // 2]
    (home / "one").mkdir()
    shutil.copy(member, home / "one")
    (home / "corpus.rng").write_text(GRAMMAR)
    (home / "corpus.sch").write_text(RULES)
    schemas = f"schema={schema.resolve().as_uri()};schematron=yes" if schema else "schema=corpus.rng;schematron=corpus.sch"
    options = f"recurse=yes;select=*.xml;on-error=ignore;validation=strict;{schemas}"

    def check(directory: str, *flags: str | Path) -> float:
        return timed(shlex.join(map(str, [bench.binary, "check", f"{directory}?{options}", *flags])) + " 2>&1", home)

    def cached() -> float:
        edit(member)
        return check("corpus", "--store", home / "store")

    def allowance() -> float:
        return 3 * timed("find corpus -printf '%s %T@\\n'", home) + check("one")

    cached()
    works = {
        "`check --cache` after one edit": {"collectionfs": cached, "3 `find`s and a check of one file": allowance},
        "`check --only` of one file": {
            "collectionfs": lambda: check("corpus", "--only", member),
            "a check of that file alone": lambda: check("one"),
        },
    }
    times = {work: paired(contenders, bench.rounds) for work, contenders in works.items()}
    times[f"{TRANSFORMED:,} members through `xslt-filter.py`"] = transforming(bench, home, members, tools)
    rows = [watching(bench, home, f"corpus?{options}", member), rechecking(bench, home)]
    bench.remove(home)
    return times, rows


def watching(bench: Bench, home: Path, uri: str, member: Path) -> list[str]:
    """From the start of a save until the last line of the new report has been read."""
    command: list[str | Path] = [bench.binary, "check", uri, "--watch", "--store", "store"]
    latencies = []
    with subprocess.Popen(command, cwd=home, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, bufsize=0) as watcher:

        def read_report() -> None:
            assert watcher.stdout
            tail = b""
            while b"\n  summary " not in tail:
                chunk = watcher.stdout.read(1 << 20)
                if not chunk:
                    raise RuntimeError("`check --watch` has ended")
                tail = (tail + chunk)[-200:]

        try:
            read_report()
            for _ in range(11):
                time.sleep(0.3)
                start = time.perf_counter()
                edit(member)
                read_report()
                latencies.append(time.perf_counter() - start)
        finally:
            watcher.terminate()
    return ["`check --watch`, from a save to its findings (median of 11)", f"{statistics.median(latencies) * 1000:.0f} ms"]


def rechecking(bench: Bench, home: Path) -> list[str]:
    """Each member's rule loads one of 100 lists. A filter counts the members that are processed."""
    for directory in "loading", "lists":
        (home / directory).mkdir()
    for number in range(TRANSFORMED):
        (home / f"loading/{number}.xml").write_text(f'<a list="../lists/{number % 100}.xml"/>')
        (home / f"lists/{number % 100}.xml").write_text("<list/>")
    (home / "loading.sch").write_text(LOADING_RULES)
    (home / "count.toml").write_text('filters.count = { command = ["sh", "-c", "echo >> runs"], check = true }')
    flags = "--config count.toml --allow lists --store store 'loading?schematron=loading.sch;filter=count'"
    timed(f"{shlex.quote(str(bench.binary))} check {flags}; rm runs", home)
    edit(home / "lists/7.xml")
    timed(f"{shlex.quote(str(bench.binary))} check {flags}", home)
    work = f"members checked again, of {TRANSFORMED:,}, after an edit to a file that the rules of {TRANSFORMED // 100} load"
    return [work, str(len((home / "runs").read_text()))]


def transforming(bench: Bench, home: Path, members: list[Path], tools: Path) -> Times:
    (home / "texts").mkdir()
    for number, member in enumerate(members[:TRANSFORMED]):
        shutil.copy(member, home / f"texts/{number}.xml")
    (home / "page.xsl").write_text(STYLESHEET)
    python, config = str(tools / "saxon/bin/python3"), home / "xslt.toml"
    command = json.dumps([python, str(FILTER), "page.xsl"])
    config.write_text(f'filters.page = {{ command = {command}, inputs = ["page.xsl"], persistent = true }}')

    def alone(command: str) -> float:
        bench.remove(home / "pages")
        (home / "pages").mkdir()
        return timed(command, home)

    java = "java -cp /usr/share/java/Saxon-HE.jar net.sf.saxon.Transform -s:texts -xsl:page.xsl -o:pages"
    contenders = {
        "collectionfs": lambda: bench.mount_time(home / "texts", "filter=page", fresh=True, config=config),
        "one Saxon-HE on the JVM": lambda: alone(java),
        "one process of saxonche": lambda: alone(shlex.join([python, "-c", SAXON_ALONE])),
    }
    return paired(contenders, bench.rounds)
