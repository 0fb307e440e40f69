//! XSD.

use collectionfs_common::error::ErrorKind;

use super::*;

const XSI: &str = "xmlns:xsi='http://www.w3.org/2001/XMLSchema-instance'";

fn schema(attributes: &str, content: &str) -> String {
    format!("<xs:schema xmlns:xs='http://www.w3.org/2001/XMLSchema' {attributes}>{content}</xs:schema>")
}

fn declaring(simple_type: &str) -> String {
    schema("", &format!("<xs:element name='n' type='xs:{simple_type}'/>"))
}

#[test]
fn strict_needs_a_declared_root_and_lax_validates_what_is_declared() {
    let site = TestSite::with(&[("schemas/s.xsd", &declaring("int"))]);
    let [strict, lax] = ["strict", "lax"].map(|mode| format!("validation={mode};schema=schemas/s.xsd"));
    for query in [&strict, &lax] {
        assert!(site.outcome(query, "a.xml", "<n>1</n>").result.unwrap().is_none());
        site.refuses(query, "\n<n>x</n>", &["a.xml:2:", "int"]);
    }
    site.refuses(&strict, "<r><n>1</n></r>", &["not declared"]);
    site.accepts(&lax, "<r><n>1</n></r>");
    site.refuses(&lax, "<r><n>1</n>\n<s><t/>\n<n>x</n></s></r>", &["a.xml:3:", "int"]);
    site.accepts("validation=lax", "<n>x</n>");
    site.refuses("validation=strict", "<n>1</n>", &["no schema", "`schema`"]);
}

#[test]
fn hints_name_schemas_within_reach() {
    let named = schema("targetNamespace='u:'", "<xs:element name='n' type='xs:date'/>");
    let site =
        TestSite::with(&[("d/s.xsd", &declaring("int")), ("d/u.xsd", &named), ("private/s.xsd", &declaring("int"))]);
    let hinted = |location: &str, value| format!("<n {XSI} xsi:noNamespaceSchemaLocation='{location}'>{value}</n>");
    site.accepts("validation=strict", hinted("s.xsd", "1"));
    site.refuses("validation=lax", hinted("s.xsd", "x"), &["int"]);
    site.refuses("validation=strict", format!("<n xmlns='u:' {XSI} xsi:schemaLocation='u: u.xsd'>1</n>"), &["date"]);
    site.refuses("validation=strict", hinted("u.xsd", "1"), &["is for the namespace `u:`"]);
    site.refuses("validation=lax", hinted("../private/s.xsd", "1"), &["--allow"]);
    site.refuses("validation=strict", hinted("gone.xsd", "1"), &["gone.xsd"]);
    site.accepts("validation=lax", hinted("gone.xsd", "x"));

    // A schema compiled for a member beside it is not lent to one that may not read it.
    let processor = site.processor("validation=strict");
    assert!(site.process(&processor, "../private/a.xml", hinted("s.xsd", "1")).unwrap().result.is_ok());
    assert_refused(site.process(&processor, "a.xml", hinted("../private/s.xsd", "1")).unwrap(), &["--allow"]);
}

#[test]
fn a_compiled_schema_is_an_input_of_each_member_until_it_changes() {
    let including = schema("", "<xs:include schemaLocation='part.xsd'/>");
    let site = TestSite::with(&[("s/main.xsd", &including), ("s/part.xsd", &declaring("int"))]);
    let processor = site.processor("validation=strict;schema=s/main.xsd");
    for _ in 0..2 {
        let outcome = site.process(&processor, "a.xml", "<n>x</n>").unwrap();
        assert_eq!(site.inputs(&outcome), ["s/main.xsd", "s/part.xsd"]);
        assert_refused(outcome, &["int"]);
    }
    site.write("s/part.xsd", declaring("token"));
    assert!(site.process(&processor, "a.xml", "<n>x</n>").unwrap().result.is_ok());
}

#[test]
fn schemas_may_import_each_other_by_any_spelling() {
    let site = TestSite::with(&[]);
    let main = file_uri(&site.root.join("d/é main.xsd"));
    let importing = r"<xs:import namespace='b:' schemaLocation='sub dir\b.xsd'/><xs:element name='n' type='b:t'/>";
    site.write("d/é main.xsd", utf16(&schema("xmlns:b='b:'", importing)));
    let imported = format!(
        "<xs:import schemaLocation='{main}'/><xs:import namespace='c:' schemaLocation='http://example.invalid/c'/>\
         <xs:simpleType name='t'><xs:restriction base='xs:int'/></xs:simpleType>"
    );
    site.write("d/sub dir/b.xsd", schema("targetNamespace='b:'", &imported));
    site.accepts("validation=strict;schema=d/é main.xsd", "<n>1</n>");
    site.refuses("validation=strict;schema=d/é main.xsd", "<n>x</n>", &["int"]);
}

#[test]
fn a_bad_schema_option_fails_the_collection() {
    let importing = schema("", "<xs:import namespace='u:' schemaLocation='../private/u.xsd'/>");
    let site =
        TestSite::with(&[("s/type.xsd", &declaring("nope")), ("s/g.rng", "<grammar/>"), ("s/far.xsd", &importing)]);
    for (name, words) in [
        ("gone", "No such file"),
        ("type.xsd", "type.xsd:1:"),
        ("g.rng", "is not XSD, RELAX NG or Schematron"),
        ("far.xsd", "--allow"),
    ] {
        let processor = site.processor(&format!("validation=lax;schema=s/{name}"));
        let error = site.process(&processor, "a.xml", "<n/>").err().unwrap();
        assert!(error.kind() == ErrorKind::Invalid && error.message().contains(words), "{error}");
    }
}

#[test]
fn an_invalid_included_element_is_traced_to_its_file() {
    let site = TestSite::with(&[("d/s.xsd", &declaring("int")), ("d/p.xml", "<p>\n\n<n>x</n></p>")]);
    let member = "<r>\n<include xmlns='http://www.w3.org/2001/XInclude' href='p.xml'/></r>";
    site.refuses("xinclude=yes;validation=lax;schema=d/s.xsd", member, &["a.xml:2:", "d/p.xml:3:", "int"]);
    let findings = |member| site.outcome("xinclude=yes;validation=lax;schema=d/s.xsd", "a.xml", member).diagnostics;
    let included = site.root.join("d/p.xml").display().to_string();
    assert!(matches!(&findings(member)[..], [one] if one.place == included && one.position == Some((3, 3))));
    site.write("d/p.xml", "<p>\n</q>");
    assert!(matches!(&findings(member)[..], [one] if one.place == included && one.position == Some((2, 5))));
}
