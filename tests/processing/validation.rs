//! XSD, RELAX NG and DTDs, as a user who runs `check` meets them.

use crate::support::{Sandbox, assert_has};

const XS: &str = "xmlns:xs='http://www.w3.org/2001/XMLSchema'";
const RNG: &str =
    "xmlns='http://relaxng.org/ns/structure/1.0' datatypeLibrary='http://www.w3.org/2001/XMLSchema-datatypes'";
const XI: &str = "xmlns:xi='http://www.w3.org/2001/XInclude'";

/// Checks the documents as one collection. Each comes with the words of its error, or none if it is valid.
#[track_caller]
fn judge(sandbox: &Sandbox, options: &str, cases: &[(&str, &[&str])]) -> String {
    for (index, (document, _)) in cases.iter().enumerate() {
        sandbox.write(format!("d/{index}.case.xml"), document);
    }
    let select = format!("[0-{}].case.xml", cases.len() - 1);
    let output = sandbox.run(&["check", &format!("d?select={select};on-error=warning;{options}")]);
    assert_has(&output.stdout, &["members"]);
    for (index, (document, words)) in cases.iter().enumerate() {
        let error = output.stdout.lines().find(|line| line.contains(&format!("/{index}.case.xml:")));
        assert_eq!(error.is_none(), words.is_empty(), "{document}: {error:?}");
        assert_has(error.unwrap_or_default(), words);
    }
    output.stderr
}

fn xsd(content: &str) -> String {
    format!("<xs:schema {XS} xmlns:n='urn:n' xmlns:l='http://www.w3.org/1999/xlink'>{content}</xs:schema>")
}

fn patterned(name: &str, pattern: &str) -> String {
    format!(
        "<xs:element name='{name}'><xs:simpleType><xs:restriction base='xs:string'><xs:pattern value='{pattern}'/>\
         </xs:restriction></xs:simpleType></xs:element>"
    )
}

#[test]
fn xsd_values_are_read_as_the_standard_says() {
    let types = ["int", "dateTime", "decimal"].map(|name| format!("<xs:element name='{name}' type='xs:{name}'/>"));
    let patterns = patterned("p", r"(a((b|c)d)*){1}[\i-[:]]\p{IsGreek}") + &patterned("w", r"[^\p{C}\p{Z}]+");
    let sandbox = Sandbox::with(&[("s.xsd", &xsd(&(types.concat() + &patterns)))]);
    let cases: &[(&str, &[&str])] = &[
        ("<int>\n 42\n</int>", &[]),
        ("<dateTime>\n 2020-01-02T03:04:05Z\n</dateTime>", &[]),
        ("<decimal>0.1234567890123456789012345678901</decimal>", &[]),
        ("<p>abdcdxα</p>", &[]),
        ("<w>a😀ẞ</w>", &[]),
        ("<p>abd:α</p>", &[":1:", "`p`", "pattern"]),
        ("\n<int>4 2</int>", &[":2:", "`int`", "4 2"]),
    ];
    judge(&sandbox, "validation=strict;schema=s.xsd", cases);
}

#[test]
fn an_xsd_error_says_where_and_what_was_expected() {
    let schema = xsd("<xs:element name='r'><xs:complexType><xs:sequence><xs:element name='item' maxOccurs='9'>\
        <xs:complexType><xs:attribute name='id' type='xs:ID'/><xs:attribute name='to' type='xs:IDREFS'/></xs:complexType>\
        </xs:element><xs:element name='end'/></xs:sequence></xs:complexType></xs:element>");
    let cases: &[(&str, &[&str])] = &[
        ("<r><item to='a'/><item id='a'/><end/></r>", &[]),
        ("<r><item id='a'/>\n<item to='a b'/><end/></r>", &[":2:", "`to`", "'b'"]),
        ("<r><item id='a'/>\n<item id='a'/><end/></r>", &[":2:", "`id`"]),
        ("<r><item/>\n<other/></r>", &[":2:", "other", "expected", "`item`", "`end`"]),
        ("<r><item/></r>", &["`r`", "expected", "`end`"]),
    ];
    judge(&Sandbox::with(&[("s.xsd", &schema)]), "validation=strict;schema=s.xsd", cases);
}

#[test]
fn imports_work_offline_repeated_and_copied() {
    let part = |name| format!("<xs:schema {XS} targetNamespace='urn:n'><xs:element name='{name}'/></xs:schema>");
    let main = |second| {
        xsd(&format!(
            "<xs:import namespace='http://www.w3.org/XML/1998/namespace' schemaLocation='http://www.w3.org/2001/xml.xsd'/>\
             <xs:import namespace='http://www.w3.org/1999/xlink'/>\
             <xs:import namespace='urn:n' schemaLocation='b.xsd'/><xs:import namespace='urn:n' schemaLocation='{second}'/>\
             <xs:element name='r'><xs:complexType><xs:sequence><xs:any minOccurs='0'/></xs:sequence>\
             <xs:attribute ref='xml:lang'/><xs:attribute ref='l:href'/></xs:complexType></xs:element>"
        ))
    };
    let sandbox = Sandbox::with(&[("b.xsd", &part("b")), ("c.xsd", &part("c")), ("copy.xsd", &part("b"))]);
    for (second, child) in [("c.xsd", "c"), ("copy.xsd", "b")] {
        sandbox.write("s.xsd", main(second));
        let valid = format!("<r xml:lang='en'><{child} xmlns='urn:n'/></r>");
        let warnings =
            judge(&sandbox, "validation=lax;schema=s.xsd", &[(&valid, &[]), ("<r xml:lang='?'/>", &["lang"])]);
        assert!(!warnings.contains("went without"), "{warnings}");
    }
}

#[test]
fn xsd_1_1_assertions_are_checked() {
    let schema = xsd("<xs:element name='r'><xs:complexType><xs:attribute name='n' type='xs:int'/>\
        <xs:assert test='@n gt 1'/></xs:complexType></xs:element>");
    let cases: &[(&str, &[&str])] = &[("<r n='2'/>", &[]), ("<r n='1'/>", &["@n gt 1"])];
    judge(&Sandbox::with(&[("s.xsd", &schema)]), "validation=strict;schema=s.xsd", cases);
}

#[test]
fn a_lax_run_that_checked_nothing_says_so() {
    let sandbox = Sandbox::with(&[("s.xsd", &xsd("<xs:element name='r'/>"))]);
    let warnings = judge(&sandbox, "validation=lax;schema=s.xsd", &[("<r xmlns='urn:typo'/>", &[])]);
    assert_has(&warnings, &["checked nothing", "urn:typo"]);
    assert_eq!(judge(&sandbox, "validation=lax;schema=s.xsd", &[("<o><r/></o>", &[])]), "");
}

const PLAY: &str = r#"default namespace = "urn:play"
start = element play { attribute year { xsd:gYear }, attribute kind { "comedy" | "tragedy" }?, title, act* }
title = element title { xsd:token { pattern = "\i\c*" } }
act = element act { attribute id { xsd:ID }?, attribute after { xsd:IDREF }?, empty }
"#;

#[test]
fn relax_ng_in_both_syntaxes_says_where_and_what_was_expected() {
    let sandbox = Sandbox::with(&[("s.rnc", PLAY)]);
    sandbox.sh("trang s.rnc s.rng").ok();
    let play = |attributes: &str, content: &str| format!("<play xmlns='urn:play' {attributes}>\n{content}</play>");
    let title = "<title>Hamlet</title>";
    let cases: &[(&str, &[&str])] = &[
        (&play("year='1601'", "<titel/>"), &[":2:", "`titel`", "in `play`", "expected `title`"]),
        (&play("year='1601'", &format!("{title}<act after='a'/><act id='a'/>")), &[]),
        (&play("year='1601' kind='farce'", title), &["`kind`", "`farce`", "`comedy` or `tragedy`"]),
        (&play("year='1601' knd='comedy'", title), &["`knd`", "`kind`"]),
        (&play("", title), &["lacks the attribute `year`"]),
        (&play("year='1601'", ""), &["`play` is incomplete", "expected `title`"]),
        (&play("year='1601'", "<title>1 2</title>"), &[":2:", "`1 2`", r"\i\c*"]),
        (&play("year='1601'", &format!("{title}\n<act after='b'/>")), &[":3:", "`b` is the id of no element"]),
        ("<play/>", &["in no namespace", "`urn:play`"]),
        (&play("year='1606'", title), &[]),
    ];
    for schema in ["s.rnc", "s.rng"] {
        judge(&sandbox, &format!("validation=strict;schema={schema}"), cases);
    }
}

#[test]
fn a_grammars_other_files_are_inputs_and_must_be_within_reach() {
    let main = |href| format!("<element {RNG} name='r'><externalRef href='{href}'/></element>");
    let part = |name| format!("<grammar {RNG}><start><element name='{name}'><empty/></element></start></grammar>");
    let sandbox =
        Sandbox::with(&[("s/main.rng", &main("sub/p.rng")), ("s/sub/p.rng", &part("a")), ("d/a.xml", "<r><b/></r>")]);
    sandbox.mount("d?validation=strict;schema=s/main.rng;on-error=ignore");
    assert_has(&sandbox.read("mnt/.collection/errors"), &["expected `a`"]);
    sandbox.write("s/sub/p.rng", part("b"));
    sandbox.becomes("mnt/a.xml", "<r><b/></r>");
    sandbox.write("s/far.rng", main("../private/p.rng"));
    sandbox.write("private/p.rng", part("b"));
    sandbox.run(&["check", "d?validation=strict;schema=s/far.rng"]).fails(14, &["far.rng:1:", "--allow"]);
}

#[test]
fn a_bad_schema_names_its_file_and_line() {
    let grammar = |mistake| {
        format!("<grammar {RNG}>\n<!-- a\nb --><start><element name='r'>\n{mistake}</element></start></grammar>")
    };
    let sandbox = Sandbox::with(&[("d/a.xml", "<r/>"), ("part.rng", &grammar("<ref name='gone'/>"))]);
    for (name, text, words) in [
        ("s.rng", grammar("<elemnt name='x'/>"), ["s.rng:4:", "elemnt"]),
        ("s.rng", grammar("<data type='integr'/>"), ["s.rng:4:", "integr"]),
        ("s.rng", grammar("<data type='string'><param name='pattern'>(a</param></data>"), ["s.rng:4:", "(a"]),
        ("s.rng", format!("<grammar {RNG}><include href='part.rng'/></grammar>"), ["part.rng:4:", "gone"]),
        ("s.rnc", "start = a\nb = empty\na = element r { b )\n".to_owned(), ["s.rnc:3:19", "expected"]),
        ("s.rnc", "start = a\na = element r { gone }\n".to_owned(), ["s.rnc:2:", "gone"]),
        ("s.xsd", xsd(&format!("<!-- a\nb -->\n{}", patterned("r", "(a"))), ["s.xsd:3:", "(a"]),
        ("s.sch", "<schema xmlns='http://purl.oclc.org/dsdl/schematron'/>".to_owned(), ["Schematron", "`schematron`"]),
        ("s.dtd", "<!ELEMENT r EMPTY>".to_owned(), ["s.dtd", "dtd-validation"]),
    ] {
        sandbox.write(name, text);
        sandbox.run(&["check", &format!("d?validation=strict;schema={name}")]).fails(14, &words);
    }
}

#[test]
fn a_schema_that_runs_out_of_time_is_blamed() {
    let elements: String = (0..60_000).map(|number| patterned(&format!("e{number}"), &format!("a{number}"))).collect();
    let hinted = "<r xmlns:i='http://www.w3.org/2001/XMLSchema-instance' i:noNamespaceSchemaLocation='s.xsd'/>";
    let limits = "[limits]\nprocess-time = '300ms'";
    let sandbox = Sandbox::with(&[("d/s.xsd", &xsd(&elements)), ("d/a.xml", hinted), ("c.toml", limits)]);
    let check =
        |options| sandbox.run(&["check", "--config", "c.toml", &format!("d?select=a.xml;validation=strict;{options}")]);
    let words = ["s.xsd takes more than 300ms to compile", "process-time"];
    check("schema=d/s.xsd").fails(14, &words);
    assert_has(&check("").stdout, &words);
}

#[test]
fn each_xml_model_is_obeyed_and_other_languages_are_one_warning() {
    let uri = "<uri name='https://example.org/r.rng' uri='far/r.rng'/>";
    let sandbox = Sandbox::with(&[
        ("far/r.rng", &format!("<element {RNG} name='n'><data type='integer'/></element>")),
        ("d/n.xsd", &crate::schema("byte")),
        ("catalog.xml", &crate::catalog(uri)),
    ]);
    let models = "<?xml-model href='https://example.org/r.rng' schematypens='http://relaxng.org/ns/structure/1.0'?>\
        <?xml-model href='https://example.org/r.rng' schematypens='http://purl.oclc.org/dsdl/schematron'?>\
        <?xml-model href=\"n.xsd\"?>";
    for (name, value) in [("good", "1"), ("also", "2"), ("word", "x"), ("large", "999")] {
        sandbox.write(format!("d/{name}.xml"), format!("{models}<n>{value}</n>"));
    }
    sandbox.script(
        r#"check() { collectionfs check --json "d?select=*.xml;on-error=ignore;$1" || true; }
        has "$(check 'validation=strict;xml-model=yes')" 'XML catalog'
        export XML_CATALOG_FILES=catalog.xml
        check 'validation=strict;xml-model=yes' > out
        same "$(jq -r '.problems[].path' out | xargs -n1 basename | xargs)" 'large.xml word.xml'
        same "$(jq '.warnings | length' out)" 1
        has "$(jq '.warnings' out)" '2 members'
        same "$(check 'validation=strict;xml-model=yes;schema=far/r.rng' | jq '.problems | length')" 1
        has "$(check 'validation=strict')" 'xml-model=yes'
        has "$(check 'xml-model=yes')" 'validation=strict'"#,
    );
}

const DTD: &str = "<!ENTITY % parts SYSTEM 'parts.ent'> %parts;
    <!ELEMENT book (title, (part | note)*)> <!ATTLIST book lang (en | de) 'en' note CDATA '&lt;&amp;\"'>";
const PARTS: &str = "<!ELEMENT title (#PCDATA | em)*> <!ELEMENT em (#PCDATA)> <!ELEMENT part EMPTY> <!ELEMENT note ANY>
    <!ATTLIST part id ID #REQUIRED see IDREF #IMPLIED> <!ENTITY name '<em>&inner;</em>'> <!ENTITY inner '100&#37;'>";

#[test]
fn members_are_valid_against_their_dtds_whether_shared_or_their_own() {
    let sandbox = Sandbox::with(&[("d/book.dtd", DTD), ("d/parts.ent", PARTS)]);
    for subset in ["", "[<!ENTITY own 'x'>]"] {
        let book = |content: &str| format!("<!DOCTYPE book SYSTEM 'book.dtd' {subset}>\n<book>{content}</book>");
        let cases: &[(&str, &[&str])] = &[
            (&book("<title>&name;</title><part id='a' see='a'/>"), &[]),
            (&book("<part id='a'/>"), &[":2:", "book", "expecting (title"]),
            (&book("<title/>\n<part/>\n"), &[":3:", "part", "id"]),
            (&book("<title/>\n<part id='a' see='b'/>\n"), &[":3:", "\"b\""]),
            (&book("<title/><note>\n<other/></note>"), &[":3:", "other"]),
            ("<book/>", &["no DOCTYPE"]),
            ("<!DOCTYPE book SYSTEM 'gone.dtd'><book/>", &["needs the DTD", "gone.dtd"]),
        ];
        judge(&sandbox, "dtd-validation=yes", cases);
    }
}

#[test]
fn a_shared_dtd_gives_the_same_bytes_and_is_an_input_of_each_member() {
    let member = "<!DOCTYPE book SYSTEM 'book.dtd'><book> <title>&name;</title> <part id=' a '/></book>";
    let sandbox =
        Sandbox::with(&[("d/book.dtd", DTD), ("d/parts.ent", PARTS), ("d/a.xml", member), ("d/b.xml", member)]);
    sandbox.script(
        r#"uri='d?select=*.xml;strip-space=ignorable;on-error=ignore'
        collectionfs mount "$uri" plain; collectionfs mount "$uri;dtd-validation=yes" mnt
        cmp plain/b.xml mnt/b.xml; has "$(cat mnt/b.xml)" '<em>100%</em>'
        sed -i 's/part EMPTY/part (em)/' d/parts.ent
        eventually '[ "$(wc -l < mnt/.collection/errors)" = 2 ]'"#,
    );
}

#[test]
fn what_xinclude_adds_is_never_the_authors_error() {
    let dtd = "<!ELEMENT a (b)><!ELEMENT b EMPTY><!ATTLIST a xml:lang CDATA #IMPLIED>";
    let sandbox =
        Sandbox::with(&[("d/a.dtd", dtd), ("d/sub/b.xml", "<b/>"), ("d/sub/bad.xml", "\n\n<b xml:lang='de'/>")]);
    sandbox.write("s.rnc", "element a { attribute xml:lang { text }, element b { empty } }");
    sandbox.sh("trang s.rnc s.xsd").ok();
    let including =
        |name| format!("<!DOCTYPE a SYSTEM 'a.dtd'><a xml:lang='en' {XI}><xi:include href='sub/{name}'/></a>");
    for options in ["dtd-validation=yes", "validation=strict;schema=s.rnc", "validation=strict;schema=s.xsd"] {
        let cases: &[(&str, &[&str])] = &[(&including("b.xml"), &[]), (&including("bad.xml"), &["bad.xml:3:", "lang"])];
        judge(&sandbox, &format!("xinclude=yes;{options}"), cases);
    }
}

#[test]
fn xpointer_selects_what_xmllint_does() {
    let target = "<!DOCTYPE t [<!ATTLIST p n ID #IMPLIED>]><t xmlns:k='urn:k'><p n='x'>one<!--c--></p><?go on?><k:q>two</k:q><p/></t>";
    let pointers = [
        "xpointer(//p)",
        "xmlns(z=urn:k)xpointer(//z:q/text())",
        "xpointer(id('x')/node())",
        "xpointer(//no)element(/1/1)",
    ];
    let includes = pointers.map(|pointer| format!("<xi:include href='t.xml' xpointer=\"{pointer}\"/>")).concat();
    let sandbox = Sandbox::with(&[("d/t.xml", target), ("d/a.xml", &format!("<a {XI}>{includes}</a>"))]);
    sandbox.mount("d?select=a.xml;xinclude=yes");
    sandbox.script(
        r#"same "$(xmllint --exc-c14n mnt/a.xml | sed 's/ xml:base="t.xml"//g')" "$(xmllint --xinclude --exc-c14n d/a.xml)""#,
    );
    let pointing = |pointer| format!("<a {XI}><xi:include href='t.xml' xpointer=\"{pointer}\"/></a>");
    let cases: &[(&str, &[&str])] = &[
        (&pointing("xpointer(//@n)"), &["selects an attribute"]),
        (&pointing("xpointer(//q)"), &["selects nothing", "xmlns()"]),
        (&pointing("xpointer(string-range(//p,'o'))"), &["not XPath 1.0"]),
    ];
    judge(&sandbox, "xinclude=yes", cases);
}
