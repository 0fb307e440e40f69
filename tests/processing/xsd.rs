//! What collectionfs corrects in its XSD validator, and how XSD and DTD validation go on after an error.

use serde_json::Value;

use crate::support::{Sandbox, assert_has};

const XSI: &str = "xmlns:i='http://www.w3.org/2001/XMLSchema-instance'";

fn schema(content: &str) -> String {
    format!(
        "<xs:schema xmlns:xs='http://www.w3.org/2001/XMLSchema' xmlns:l='http://www.w3.org/1999/xlink'>{content}</xs:schema>"
    )
}

fn root(content: &str) -> String {
    format!("<xs:element name='r'><xs:complexType>{content}</xs:complexType></xs:element>")
}

/// Each document comes with the line and some words of each of its findings. Gives the warnings.
#[track_caller]
fn finds(sandbox: &Sandbox, options: &str, cases: &[(&str, &[(u64, &str)])]) -> String {
    for (index, (document, _)) in cases.iter().enumerate() {
        sandbox.write(format!("d/{index}.xml"), document);
    }
    let output = sandbox.run(&["check", "--json", &format!("d?on-error=ignore;{options}")]);
    let report: Value = serde_json::from_str(&output.stdout).unwrap();
    assert_eq!(report["error"], Value::Null);
    for (index, (document, expected)) in cases.iter().enumerate() {
        let is_own = |finding: &&Value| finding["path"].as_str().unwrap().ends_with(&format!("/{index}.xml"));
        let found: Vec<&Value> = report["findings"].as_array().unwrap().iter().filter(is_own).collect();
        assert_eq!(found.len(), expected.len(), "{document}: {found:#?}");
        for (finding, (line, words)) in found.into_iter().zip(*expected) {
            assert_eq!(finding["line"], *line, "{document}: {finding}");
            assert_has(finding["message"].as_str().unwrap(), &[words]);
        }
    }
    report["warnings"].to_string()
}

#[track_caller]
fn judges(declarations: &str, cases: &[(&str, &[(u64, &str)])]) -> String {
    finds(&Sandbox::with(&[("s.xsd", &schema(declarations))]), "validation=strict;schema=s.xsd", cases)
}

#[test]
fn one_slip_is_one_finding_and_the_rest_is_still_checked() {
    let declarations = root(
        "<xs:sequence><xs:element name='a'><xs:complexType><xs:attribute name='id' type='xs:ID'/></xs:complexType>\
        </xs:element><xs:element name='b' type='xs:int'/><xs:element name='c' type='xs:int'/></xs:sequence>\
        <xs:attribute name='to' type='xs:IDREF'/>",
    );
    judges(
        &declarations,
        &[
            ("<r>\n<b>1</b>\n<c>x</c></r>", &[(2, "`b` is not allowed yet in `r`; expected `a`"), (3, "'x'")]),
            ("<r to='k'>\n<aa id='k'/>\n<b>x</b><c>1</c></r>", &[(2, "`aa` is not allowed here"), (3, "'x'")]),
            ("<r>\n<b>1</b>\n<a/>\n<c>1</c></r>", &[(2, "`b` is not allowed")]),
            ("<r><a/>\n<a/><b>1</b>\n<z/><c>1</c></r>", &[(2, "expected `b`"), (3, "expected `c`")]),
            ("<r>\n<a/>\n</r>", &[(3, "`r` is incomplete; expected `b`")]),
            ("<r to='k' ot=''>\n<a/><b>1</b><c>1<z/></c></r>", &[(1, "`ot` is not allowed"), (2, "`z`"), (1, "'k'")]),
            ("<r>\u{a0}<a/>x<b>1</b><c>1</c></r>", &[(1, "text is not allowed in `r`")]),
            ("<r><a> </a><b>1</b><c>1</c></r>", &[(1, "must be empty")]),
            (
                "<r><a xmlns='u:'/><b>1</b><c>1</c></r>",
                &[(1, "expected `a` in no namespace, but its namespace is `u:`")],
            ),
        ],
    );
}

#[test]
fn a_hundred_findings_are_listed_for_the_one_problem() {
    let declarations = root("<xs:sequence><xs:element name='n' type='xs:int' maxOccurs='unbounded'/></xs:sequence>");
    let member = format!("<r>{}</r>", "\n<n>x</n>".repeat(130));
    let sandbox = Sandbox::with(&[("s.xsd", &schema(&declarations)), ("d/a.xml", &member)]);
    sandbox.script(
        r#"collectionfs check --json 'd?validation=strict;schema=s.xsd;on-error=ignore' > out
        same "$(jq -c '[(.problems | length), (.findings | length), .findings[99].line, .findings[100].message]' out)" \
            '[1,101,101,"and 30 more errors"]'"#,
    );
}

#[test]
fn base64_may_be_wrapped_and_uris_must_be_well_formed() {
    let declarations = root(
        "<xs:choice minOccurs='0'><xs:element name='u' type='xs:anyURI'/><xs:element name='b'><xs:complexType>\
        <xs:simpleContent><xs:extension base='four'/></xs:simpleContent></xs:complexType></xs:element></xs:choice>\
        <xs:attribute name='b' type='four'/>\
        <xs:attribute name='list'><xs:simpleType><xs:list itemType='xs:anyURI'/></xs:simpleType></xs:attribute>\
        <xs:attribute name='either'><xs:simpleType><xs:union memberTypes='xs:anyURI xs:time'/></xs:simpleType></xs:attribute>",
    ) + "<xs:simpleType name='four'><xs:restriction base='xs:base64Binary'><xs:length value='4'/></xs:restriction></xs:simpleType>";
    judges(
        &declarations,
        &[
            ("<r b='YWJj YQ=='><b>\n YWJj\n Y Q=<!---->=\n</b></r>", &[]),
            ("<r><b>YWJj\nYWJj</b></r>", &[(1, "ength")]),
            ("<r list='#a #b' either='10:00:00'><u> http://example.org/a b/é </u></r>", &[]),
            (
                "<r list='#a#b' either='5%'>\n<u>#a #b</u></r>",
                &[(1, "`#a#b` is not a URI"), (1, "`5%`"), (2, "`#a #b`")],
            ),
        ],
    );
}

#[test]
fn a_schema_is_read_as_xerces_reads_it() {
    let declarations = "<xs:element name=' n ' type=' xs:integer '/><xs:element name='u' type='xs:anyURI'/>".to_owned()
        + &root("<xs:sequence minOccurs=' 0 '/>");
    judges(
        &declarations,
        &[
            ("<n>10</n>", &[]),
            ("<n>1_0</n>", &[(1, "not an integer")]),
            ("<u>http://</u>", &[]),
            ("<r> </r>", &[(1, "must be empty")]),
        ],
    );
    let main = "<schema xmlns='http://www.w3.org/2001/XMLSchema' targetNamespace='u:'><import namespace='' schemaLocation='r.xsd'/></schema>";
    finds(
        &Sandbox::with(&[("s.xsd", main), ("r.xsd", &schema(&root("")))]),
        "validation=strict;schema=s.xsd",
        &[("<r/>", &[])],
    );
}

#[test]
fn patterns_know_the_letters_of_current_unicode() {
    let declarations = r"<xs:element name='r'><xs:simpleType><xs:restriction base='xs:string'><xs:pattern value='\p{Lu}\w'/>
        </xs:restriction></xs:simpleType></xs:element>";
    judges(declarations, &[("<r>ẞꙮ</r>", &[]), ("<r>ßa</r>", &[(1, "pattern")])]);
}

#[test]
fn only_four_xsi_attributes_need_no_wildcard() {
    let declarations =
        root("<xs:anyAttribute processContents='skip'/>") + "<xs:element name='n' type='xs:int' nillable='true'/>";
    judges(
        &declarations,
        &[
            (&format!("<n {XSI} i:nil=' true ' i:schemaLocation='odd.xsd'/>"), &[]),
            (&format!("<r {XSI} i:nill='true'/>"), &[]),
            (&format!("<n {XSI} i:nill='true'>1</n>"), &[(1, "`i:nill` is not allowed")]),
        ],
    );
}

#[test]
fn derivations_that_published_schemas_use_are_accepted_and_obeyed() {
    let declarations = "<xs:complexType name='event'/><xs:element name='entry' type='event' abstract='true'/>\
        <xs:complexType name='halt'><xs:complexContent mixed='true'><xs:extension base='event'><xs:sequence>\
        <xs:element name='n' type='xs:int' minOccurs='0'/></xs:sequence></xs:extension></xs:complexContent></xs:complexType>\
        <xs:element name='stop' type='halt' substitutionGroup='entry'/><xs:element name='go' substitutionGroup='entry'/>\
        <xs:complexType name='log'><xs:sequence><xs:element ref='entry'/></xs:sequence></xs:complexType>\
        <xs:element name='log' type='log'/><xs:element name='r'><xs:complexType><xs:complexContent><xs:restriction base='log'>\
        <xs:sequence><xs:element ref='stop'/></xs:sequence></xs:restriction></xs:complexContent></xs:complexType></xs:element>";
    let warnings = judges(
        declarations,
        &[
            ("<r><stop>at <n>1</n></stop></r>", &[]),
            ("<r><stop><n>x</n></stop></r>", &[(1, "'x'")]),
            ("<r><go/></r>", &[(1, "expected `stop`")]),
            ("<log/>", &[(1, "expected `go` or `stop`")]),
        ],
    );
    assert_eq!(warnings, "[]");
}

#[test]
fn a_restriction_that_allows_more_than_its_base_is_a_warning() {
    let restricting = |base: &str, own: &str| {
        let restriction =
            format!("<xs:complexContent><xs:restriction base='b'>{own}</xs:restriction></xs:complexContent>");
        format!("<xs:complexType name='b'>{base}</xs:complexType>\n{}", root(&restriction))
    };
    let (optional, required) = ("<xs:attribute name='n'/>", "<xs:attribute name='n' use='required'/>");
    let cases: &[(&str, &[_])] = &[("<r n=''/>", &[]), ("<r n='' m=''/>", &[(1, "`m` is not allowed")])];
    for (base, own) in [("", optional), (required, optional)] {
        assert_has(&judges(&restricting(base, own), cases), &["not a valid restriction", "s.xsd:2:"]);
    }
    assert_eq!(judges(&restricting(optional, required), cases), "[]");
}

#[test]
fn an_ambiguous_model_and_a_missing_import_are_warnings() {
    let ambiguous = root("<xs:sequence><xs:element name='a' minOccurs='0'/><xs:element name='a'/></xs:sequence>");
    assert_has(
        &judges(&ambiguous, &[("<r><a/></r>", &[]), ("<r/>", &[(1, "incomplete")])]),
        &["ambiguous", "s.xsd:1:"],
    );
    let importing = "<xs:import namespace='u:' schemaLocation='http://example.invalid/u.xsd'/>".to_owned() + &root("");
    assert_has(&judges(&importing, &[("<r/>", &[])]), &["went without", "--map http://example.invalid/u.xsd=u.xsd"]);
}

#[test]
fn the_older_xlink_schema_is_built_in() {
    let import =
        "<xs:import namespace='http://www.w3.org/1999/xlink' schemaLocation='http://example.invalid/xlink.xsd'/>";
    let link = |attributes| format!("<r xmlns:l='http://www.w3.org/1999/xlink' {attributes}/>");
    judges(
        &(import.to_owned() + &root("<xs:attributeGroup ref='l:simpleLink'/>")),
        &[
            (&link("l:type='simple' l:href='a.tif' l:role=''"), &[]),
            (
                &link("l:type='arc' l:show='all'"),
                &[(1, "`l:type`"), (1, "expected `embed`, `new`, `none`, `other` or `replace`")],
            ),
        ],
    );
}

#[test]
fn an_imported_schema_for_schemas_does_not_redefine_the_built_in_types() {
    let xs = "http://www.w3.org/2001/XMLSchema";
    let own = format!(
        "<xs:schema xmlns:xs='{xs}' targetNamespace='{xs}'><xs:simpleType name='string'>\
        <xs:restriction base='xs:anySimpleType'><xs:whiteSpace value='preserve'/></xs:restriction></xs:simpleType>\
        <xs:element name='count' type='xs:int'/></xs:schema>"
    );
    let main = schema(&format!("<xs:import namespace='{xs}' schemaLocation='xs.xsd'/>"));
    let cases: &[(&str, &[_])] = &[(&format!("<count xmlns='{xs}'>x</count>"), &[(1, "'x'")])];
    finds(&Sandbox::with(&[("s.xsd", &main), ("xs.xsd", &own)]), "validation=strict;schema=s.xsd", cases);
}

#[test]
fn every_error_against_a_dtd_is_found() {
    let dtd = "<!DOCTYPE r [<!ELEMENT r ANY><!ELEMENT p EMPTY><!ATTLIST p id ID #REQUIRED to IDREF #IMPLIED>]>";
    let member = format!("{dtd}<r>\n<p/>\n<q n='1'/>\n<p id='a' to='b'/>\n<p id='a'/>\n</r>");
    let expected = &[(2, "attribute id"), (3, "element q"), (5, "ID a already"), (4, "\"b\"")];
    finds(&Sandbox::with(&[]), "dtd-validation=yes", &[(&member, expected)]);
}
