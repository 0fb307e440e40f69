//! The flags and formats of `check`.

use crate::support::Sandbox;

/// The collection `d` is validated, and has a filter that logs its members in `runs`.
fn corpus() -> Sandbox {
    let config = r#"filters.log = { command = ['sh', '-c', 'echo "$COLLECTION_MEMBER" >> runs'], inputs = ['rules'], check = true }
        collections.d.uri = 'd?recurse=yes;select=*.xml;exclude=drafts;validation=strict;schema=s/s.rnc;filter=log'"#;
    Sandbox::with(&[
        ("c.toml", config),
        ("rules/r", ""),
        ("s/s.rnc", "start = a\ninclude 'more.rnc'"),
        ("s/more.rnc", "a = element a { attribute xml:base { text }?, (text | a)* }"),
        ("d/good.xml", "<a/>"),
        ("d/bad.xml", "<a>\n\t<b/><c/></a>"),
        ("d/sub/café.xml", "<a/>"),
        ("d/drafts/x.xml", "<x/>"),
        ("d/notes.txt", ""),
    ])
}

/// `checked ARGUMENTS` prints the exit code, the number of files, and the members that the filter has seen.
const CHECKED: &str = r#"checked() {
    local code=0; : > runs; collectionfs check --config c.toml --json "$@" > report || code=$?
    echo $code $(jq .summary.files report) $(sort runs)
}
"#;

#[test]
fn only_checks_the_named_members_and_ignores_other_names() {
    corpus().script(&format!(
        r#"{CHECKED} same "$(checked)" '12 3 good.xml sub/café.xml'
        same "$(checked --only d/good.xml)" '0 1 good.xml'; same "$(jq .id report)" null
        same "$(checked --only "$PWD/d/sub/../bad.xml" ./d/good.xml)" '12 2 good.xml'
        same "$(checked --only d/good.xml README d/notes.txt d/gone.xml d/drafts/x.xml)" '0 1 good.xml'
        same "$(checked --only d/drafts/x.xml --strict)" '0 0'; same "$(checked --only)" '0 0'
        same "$(checked 'd?recurse=no' --only d/sub/café.xml)" '0 0'
        same "$(checked --only d/sub)" '0 1 sub/café.xml'; same "$(checked --only .)" "$(checked)"
        ln -s d link; same "$(checked --only link/good.xml)" '0 1 good.xml'
        same "$(printf 'd/good.xml\r\n"d/sub/caf\\303\\251.xml"\n' | checked --only -)" '0 2 good.xml sub/café.xml'
        same "$(printf 'd/good.xml\0' | checked --only - d/bad.xml)" '12 2 good.xml'
        same "$(checked --only - --strict)" '0 0'
        strace -f -o trace -e trace=openat,getdents64 collectionfs check --config c.toml --only d/good.xml
        same "$(grep -c -e bad.xml -e "$PWD/d\"" trace || true)" 0"#
    ));
}

#[test]
fn only_checks_the_members_that_were_made_from_a_file() {
    corpus().script(&format!(
        r#"{CHECKED} all=$(checked)
        for shared in s/s.rnc s/more.rnc s rules/r rules/deleted; do same "$(checked --only $shared)" "$all"; done
        include() {{ echo "<a><include xmlns='http://www.w3.org/2001/XInclude' href='$1'/></a>"; }}
        include good.xml > d/book.xml; include part.inc > d/other.xml; echo '<a/>' > d/part.inc
        same "$(checked -o xinclude=yes --only d/good.xml)" '0 2 book.xml good.xml'
        same "$(checked -o xinclude=yes --only d/part.inc)" '0 1 other.xml'
        rm d/part.inc; same "$(checked -o xinclude=yes --only d/part.inc)" '12 1'
        echo '<collection><doc href="d/good.xml"/><doc href="d/bad.xml"/></collection>' > list.xml; tar -cf d.tar d/good.xml
        same "$(checked 'list.xml?filter=log' --only d/bad.xml)" '0 1 d/bad.xml'
        same "$(checked 'list.xml?filter=log' --only list.xml)" '0 2 d/bad.xml d/good.xml'
        same "$(checked 'd.tar?filter=log' --only d.tar)" '0 1 d/good.xml'
        echo '<schema xmlns="http://purl.oclc.org/dsdl/schematron" queryBinding="xslt2"><pattern><rule context="a[@see]">
            <assert test="document(@see)/a">None.</assert></rule></pattern></schema>' > r.sch
        echo '<a see="good.xml"/>' > d/book.xml
        same "$(checked ./d -o schematron=r.sch -o filter=log --only d/good.xml)" '0 2 book.xml good.xml'
        for n in {{1..40}}; do echo '<a/>' > d/$n.inc; include $n.inc; done | sed '1s/^/<a>/; $s,$,</a>,' > d/other.xml
        same "$(checked -o xinclude=yes --only d/33.inc)" '0 1 other.xml'
        git init -q; git add d; git -c user.name=Ann -c user.email=ann@example.org commit -qm one
        refused 'working tree' collectionfs check 'git+file:.?dir=d' --strict --only d/good.xml"#
    ));
}

#[test]
fn strict_fails_on_every_kind_of_warning() {
    let sandbox = Sandbox::with(&[("d/a.xml", "<a/>"), ("e/a.xml", "<a>"), ("c.toml", "filters.f.command = ['true']")]);
    sandbox.script(
        r#"mkdir empty linked; cp d/a.xml linked; ln -s nowhere linked/b.xml; collectionfs check --strict d
        for uri in empty linked 'd?select=*.tei' 'd?bogus=1' 'd?schema=s.rnc' 'd?validation=lax' 'd?filter=f' 'e?on-error=ignore'; do
            collectionfs check --config c.toml "$uri"
            code=0; collectionfs check --config c.toml --strict "$uri" 2> said || code=$?
            same "$uri $code" "$uri 12"; has "$(cat said)" '`--strict` does not allow'
        done"#,
    );
}

#[test]
fn the_summary_counts_every_finding_and_tells_invalid_from_unreadable() {
    corpus().script(
        r#"said=$(collectionfs check --config c.toml 2>&1 || true)
        has "$said" 'summary   2 errors and 0 warnings in 3 files; 1 invalid'; has "$said" '1 member is invalid;'
        { echo '<a>'; printf '<b/>\n%.0s' {1..130}; echo '</a>'; } > d/bad.xml; echo torn > d/torn.xml.gz; ln -s gone d/gone.xml
        said=$(collectionfs check --config c.toml 'd?decompress=yes;select=*.xml*' 2>&1 || true)
        has "$said" 'bad.xml: and 30 more errors'; has "$said" '131 errors and 1 warning in 4 files; 1 invalid; 1 not read or processed'"#,
    );
}

#[test]
fn a_terminal_shows_the_source_line_with_a_mark() {
    let sandbox = corpus();
    sandbox.write(
        "d/wide.xml",
        "\u{feff}<a>\r\n\u{9b}é\u{202e}<b/></a>".encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    );
    let on_terminal = |command: &str| sandbox.script(&format!("script -qc '{command}' /dev/null | tr -d '\\r'"));
    let shown = on_terminal("NO_COLOR=1 collectionfs check --config c.toml");
    let marked = |place: &str| {
        let lines: Vec<_> = shown.lines().skip_while(|line| !line.contains(place)).skip(2).take(2).collect();
        (lines[0].trim_end(), lines[0].chars().take(lines[1].find('^').unwrap()).collect::<String>())
    };
    assert_eq!(marked("--> d/bad.xml:2:4"), ("2 |     <b/><c/></a>", "2 |     <b".into()), "{shown}");
    assert_eq!(marked("--> d/wide.xml:2:6"), ("2 | \u{fffd}é\u{fffd}<b/></a>", "2 | \u{fffd}é\u{fffd}<b".into()));
    assert!(on_terminal("TERM=xterm collectionfs check --config c.toml").contains("\x1b[1m"));
    assert!(on_terminal("collectionfs check --config c.toml --format lines").contains("/d/bad.xml:2:4: "));
}

#[test]
fn what_members_and_filters_say_stays_text() {
    let script = r#"read -r _; printf '%s\n' '{"findings": [{"message": "5%\r\n::stop-commands::x ##[group]\u001b[2J\u009b", "line": 1, "column": 2}]}'"#;
    let sandbox = Sandbox::with(&[
        ("c.toml", "filters.f = { command = ['sh', 'f.sh'], persistent = true }"),
        ("f.sh", script),
        ("d/a,b:c%\n\\.txt", "text"),
    ]);
    sandbox.script(
        r#"mkdir here; cd here;
        check() { collectionfs check --config ../c.toml 'd?filter=f;%23%23[x]=1' "$@" 2>&1 || true; }
        said=$(check --format github); same "$(grep -c -F '##[' <<< "$said" || true)" 0
        same "$(grep ^::error <<< "$said")" \
            '::error file=../d/a%2Cb%3Ac%25%0A\.txt,line=1,col=2::5%25%0D%0A::stop-commands::x ##\x5bgroup]\x1b[2J\xc2\x9b (the filter `f`)'
        same "$(grep -c '^::warning::d: ' <<< "$said")" 1; same "$(grep -c ^:: <<< "$said")" 2
        export -f check; on_terminal=$(NO_COLOR=1 SHELL=/bin/bash script -qc 'check | cat; collectionfs check --config ../c.toml d?filter=f 2> /dev/null' /dev/null)
        for said in "$(check)" "$(check --json)" "$on_terminal"; do
            has "$said" stop-commands; same "$(grep -c -e ^:: -e $'\e' -e $'\xc2\x9b' <<< "$said" || true)" 0
        done
        has "$(collectionfs check --format github gone || true)" '::error::FODC0002: gone'
        echo '<a>' > a.xml; tar -cf d.tar a.xml; has "$(collectionfs check --format github 'd.tar?on-error=ignore')" '::error::jar:'"#,
    );
}

#[test]
fn watch_prints_what_holds_after_each_change() {
    corpus().script(
        r#"sleep 0.1; collectionfs check --config c.toml --watch --json -o stable=yes > reports 2> /dev/null & watcher=$!
        becomes() { eventually "[ \"\$(tail -n 1 reports | jq -c '[.summary.files, .summary.errors, .error.code]')\" = '$1' ]"; }
        save() { echo "$2" > new; sleep 0.1; mv new "$1"; }
        becomes '[3,2,"FODC0002"]'; : > runs
        save d/bad.xml '<a/>'; becomes '[3,0,null]'; same "$(sort -u runs)" bad.xml
        mkdir d/new; save d/new/n.xml '<n/>'; becomes '[4,1,"FODC0002"]'
        save s/s.rnc 'nonsense ='; becomes '[null,null,"FODC0004"]'
        save s/s.rnc 'element * { empty }'; becomes '[4,0,null]'
        sleep 0.5; lines=$(wc -l < reports); save d/.good.xml.swp ''; sleep 0.5; same "$(wc -l < reports)" $lines
        mv d away; becomes '[null,null,"FODC0002"]'; mv away d; becomes '[4,0,null]'
        kill $watcher
        { collectionfs check --config c.toml --watch; touch ended; } | head -n 1 &
        eventually 'touch d/good.xml; [ -e ended ]'
        refused 'no filter' collectionfs check --watch 'd?filter=none'"#,
    );
}

#[test]
fn wait_returns_when_the_errors_change() {
    corpus().script(
        r#"rm d/bad.xml; collectionfs mount --config c.toml d mnt; cp mnt/.collection/errors seen; changed=$'M\t.collection/errors'
        refused 'timed out' collectionfs wait mnt --errors --timeout 0.1
        (sleep 0.5; echo '<b/>' > new; mv new d/good.xml) &
        same "$(collectionfs wait mnt --errors=seen --timeout 30)" "$changed"; has "$(cat mnt/.collection/errors)" good.xml
        refused 'timed out' collectionfs wait mnt --timeout 0.1
        same "$(collectionfs wait mnt --errors=seen --timeout 0)" "$changed"
        id=$(cat mnt/.collection/id); cp mnt/.collection/errors seen; echo '<a>mended</a>' > new; mv new d/good.xml
        # The error is cleared a moment after the new snapshot is shown.
        eventually '[ -z "$(cat mnt/.collection/errors)" ]'
        same "$(collectionfs wait mnt --since "$id" --errors=seen)" $'M\tgood.xml\n'"$changed"
        (while sleep 0.1; do echo "<b$RANDOM/>" > d/good.xml; done) &
        has "$(collectionfs wait mnt --errors --timeout 30)" "$changed"; kill $!"#,
    );
}

#[test]
fn a_cache_repeats_only_the_work_that_an_edit_touched() {
    corpus().script(&format!(
        r#"{CHECKED} sleep 0.1; checked > /dev/null; [ ! -e state ]
        cached() {{ checked --cache "$@"; mv report cached; checked "$@" > /dev/null; diff cached report >&2; }}
        same "$(cached)" '12 3 good.xml sub/café.xml'; same "$(cached)" '12 3'
        strace -f -o trace -e trace=openat collectionfs check --config c.toml --cache || true
        same "$(grep -c -e bad.xml -e s.rnc trace || true)" 0
        echo '<a>new</a>' > d/good.xml; same "$(cached)" '12 3 good.xml'
        same "$(cached --only d/good.xml README)" '0 1'; same "$(cached --only s/more.rnc)" '12 3'
        rm d/sub/*; echo '<a/>' > d/new.xml; same "$(cached --only d/new.xml)" '0 1 new.xml'; same "$(cached)" '12 3'
        echo 'a = element * {{ (text | a)* }}' > s/more.rnc; same "$(cached)" '0 3 bad.xml good.xml new.xml'
        touch rules/new; same "$(cached)" '0 3 bad.xml good.xml new.xml'
        same "$(cached -o validation=strip)" '0 3 bad.xml good.xml new.xml'; same "$(cached)" '0 3'
        same "$(collectionfs run --config c.toml d -- cat {{}}/good.xml)" '<a>new</a>'; same "$(cached)" '0 3'
        collectionfs gc; same "$(cached)" '0 3 bad.xml good.xml new.xml'"#
    ));
}

#[test]
fn a_cache_may_lie_in_the_source_be_shared_and_be_damaged() {
    corpus().script(&format!(
        r#"{CHECKED} sleep 0.1; in_source() {{ checked 'd?select=*;exclude=(bad|x).xml' --store d/.cache; }}
        same "$(in_source)" '0 3 good.xml notes.txt sub/café.xml'; same "$(in_source)" '0 3'; [ ! -e state ]
        for n in 1 2 3 4; do collectionfs check --config c.toml --json --store s4 > report$n || true & done; wait
        for n in 2 3 4; do cmp report1 report$n; done; same "$(checked --store s4)" '12 3'; collectionfs verify --store s4
        for part in packs roots; do
            find s4/$part -type f -exec sh -c 'for file; do printf damaged | dd of="$file" bs=1 seek=20 conv=notrunc; done' - {{}} +
            checked --store s4 > /dev/null; cmp report report1; same "$(checked --store s4)" '12 3'
        done
        refused 'c.toml' collectionfs check d --store c.toml"#
    ));
}

#[test]
fn editing_a_file_that_a_rule_loads_rechecks_the_members_that_read_it() {
    let sandbox = corpus();
    let rules = "<schema xmlns='http://purl.oclc.org/dsdl/schematron' queryBinding='xslt2'><pattern><rule context='a'>
        <report role='warning' test='document(@cast)/cast/@odd'>Odd.</report></rule></pattern></schema>";
    sandbox.write("r.sch", rules);
    sandbox.script(&format!(
        r#"{CHECKED} mkdir e; for n in 1 2 3 4; do echo "<a cast='$((n % 2)).list'/>" > e/$n.xml; echo '<cast/>' > e/$((n % 2)).list; done
        cached() {{ checked 'e?select=*.xml;schematron=r.sch;filter=log' --cache --strict; }}
        same "$(cached)" '0 4 1.xml 2.xml 3.xml 4.xml'
        echo '<cast odd=""/>' > e/1.list; same "$(cached)" '12 4 1.xml 3.xml'
        same "$(cached)" '12 4'; same "$(jq '.findings | length' report)" 2"#
    ));
}

#[test]
fn a_member_that_is_not_taken_for_xml_is_not_passed_in_silence() {
    let sandbox = Sandbox::with(&[
        ("a.rnc", "element a { empty }"),
        (
            "r.sch",
            "<schema xmlns='http://purl.oclc.org/dsdl/schematron'><pattern><rule context='a'><assert test='.'>No.</assert></rule></pattern></schema>",
        ),
        ("s/good.ptx", "<!DOCTYPE a [<!ELEMENT a EMPTY>]><a/>"),
        ("s/conflict.ptx", "<<<<<<< HEAD\n<a/>"),
        ("s/stray.ptx", "x<a/>"),
        ("s/control.ptx", "\u{1}<a/>"),
        ("s/head.ptx", "<head></head>"),
        ("s/empty.ptx", ""),
        ("s/page.html", "<?xml version='1.0'?><html/>"),
        ("s/README.md", "<p>Hello</p>"),
        ("s/a.png", "\u{1}"),
        ("s/a.dtd", "<?xml version='1.0'?>"),
    ]);
    sandbox.script(
        r#"for option in 'validation=strict;schema=a.rnc' schematron=r.sch dtd-validation=yes; do
            same "$(collectionfs check "s?$option" --json | jq -c '[.members, (.warnings | length)]')" '[10,1]'
            refused '`parser=xml`, or leave it out with `select` (6 members' collectionfs check "s?$option" --strict
        done
        uri='s?validation=strict;schema=a.rnc'; sleep 0.1
        for cache in '' --cache --cache; do
            refused stray.ptx collectionfs check "$uri" --strict $cache --only s/stray.ptx
            collectionfs check "$uri" --strict $cache --only s/good.ptx s/README.md s/a.png s/a.dtd
        done
        refused '5 members are invalid' collectionfs check "$uri;select=*.ptx;parser=xml"
        collectionfs check 's?on-error=fail' --strict"#,
    );
}

#[test]
fn only_checks_every_member_if_the_configuration_is_named() {
    corpus().script(&format!(
        r#"{CHECKED} all=$(checked); mkdir copies; echo '<catalog xmlns="urn:oasis:names:tc:entity:xmlns:xml:catalog"/>' > cat.xml
        same "$(checked --only c.toml)" "$all"; same "$(checked --cache --only c.toml)" "$all"
        same "$(checked --map http://example.org/=copies --only copies)" "$all"
        same "$(checked --only cat.xml)" '0 0'; same "$(XML_CATALOG_FILES=cat.xml checked --only cat.xml)" "$all"
        sed -i '1i xml-catalogs = ["cat.xml"]' c.toml; same "$(checked --only cat.xml)" "$all""#
    ));
}

#[test]
fn only_warns_of_names_that_are_relative_to_a_directory_above() {
    corpus().script(
        r#"cd d; check() { collectionfs check --config ../c.toml --strict "$@"; }
        refused 'git diff --relative' check --only d/bad.xml d/gone.xml
        refused 'git diff --relative' check --cache --only s/s.rnc
        refused 'names d/bad.xml' check --only notes.txt d/bad.xml
        check --only gone.xml; check --only good.xml c.toml
        mkdir .git; check --only s/s.rnc"#,
    );
}

#[test]
fn paths_in_revisions_and_archives_are_decoded_and_annotated() {
    let member = format!("<a>{}</a>", crate::include("href='ch/ც%2525.xml'"));
    let sandbox = Sandbox::with(&[
        ("a.rnc", "start = a a = element a { a* }"),
        ("r/book/in it.xml", &member),
        ("r/book/ch/ც%25.xml", "<a><b/></a>"),
        ("r/book/one two.xml", "<a>\n<b/></a>"),
    ]);
    sandbox.script(
        r#"tar -C r -cf r.tar book; (cd r; git init -q; git add .; git -c user.name=Ann -c user.email=ann@example.org commit -qm one)
        check() { collectionfs check "$1;xinclude=yes;validation=strict;schema=a.rnc" --format "$2" || true; }
        for source in 'git+file:r?dir=book' 'r.tar?recurse=yes'; do
            said=$(check "$source" lines); has "$said" $'\nbook/ch/ც%25.xml:1:'; has "$said" '!/book/one two.xml'; has "$said" '!/book/in it.xml'
        done
        said=$(check 'git+file:r?dir=book' github)
        has "$said" '::error file=book/one two.xml,line=2,'; has "$said" '::error file=book/ch/ც%2525.xml,line=1,'
        has "$(check 'r.tar?recurse=yes' github)" 'r.tar!/book/one two.xml:2:'
        has "$(collectionfs check 'r.tar?recurse=yes;validation=strict;schema=a.rnc' --json || true)" 'one%20two.xml'"#,
    );
}

#[test]
fn a_bad_model_has_a_line_and_a_windows_path_gets_advice_that_works() {
    let sandbox = Sandbox::with(&[
        ("a.rnc", "element a { empty }"),
        (
            "d/typo.xml",
            "\u{feff}<?xml version='1.0'?>\r\n<!-- <?xml-model?> --><?xml-model href='a'?>\r\n <?xml-model\nherf='a'?><a/>",
        ),
        ("e/a.xml", "<?xml-model href='file:/C:/Users/x/a.rnc'?><a/>"),
    ]);
    sandbox.script(
        r#"check() { collectionfs check -o validation=strict -o xml-model=yes "$@"; }
        refused 'typo.xml:3:2: in `<?xml-model herf' check d
        refused 'it is a Windows path' check e; check e --map file:/C:/Users/x=."#,
    );
}

#[test]
fn a_duplicate_id_says_where_the_first_is() {
    let dtd = "<!DOCTYPE a [<!ELEMENT a ANY><!ATTLIST a id ID #IMPLIED to IDREF #IMPLIED>]>";
    let xsd = "<schema xmlns='http://www.w3.org/2001/XMLSchema'><element name='a'><complexType><sequence>
        <any minOccurs='0' maxOccurs='9'/></sequence><attribute name='id' type='ID'/><attribute name='to' type='IDREF'/>
        </complexType></element></schema>";
    let sandbox = Sandbox::with(&[
        ("a.rnc", "start = a a = element a { attribute id { xsd:ID }?, attribute to { xsd:IDREF }?, a* }"),
        ("a.xsd", xsd),
        ("d/a.xml", &format!("{dtd}<a to='x'>\n<a id='x'/>\n<a id='x'/></a>")),
        ("e/a.xml", &format!("{dtd}<a>{}\n<a id='x'/></a>", crate::include("href='part.inc'"))),
        ("e/part.inc", &format!("{dtd}\n\n\n<a id='x'/>")),
    ]);
    sandbox.script(
        r#"for option in 'validation=strict;schema=a.rnc' 'validation=strict;schema=a.xsd' dtd-validation=yes; do
            refused $'; the first is on line 2\n' collectionfs check "d?$option"
            refused "; the first is on line 4 of $PWD/e/part.inc" collectionfs check "e?select=*.xml;xinclude=yes;$option"
        done"#,
    );
}
