//! XInclude.

use super::*;

const XI: &str = r#"xmlns:xi="http://www.w3.org/2001/XInclude""#;

fn wrapped(content: &str) -> String {
    format!("<r {XI}>{content}</r>")
}

#[track_caller]
fn assert_expands(site: &TestSite, content: &str, expected: &str) {
    assert_eq!(site.served("xinclude=yes", wrapped(content)), wrapped(expected));
}

#[test]
fn nested_includes_get_relative_bases() {
    let middle =
        format!("<!--c--><m {XI}><xi:include href='../x y.xml'/><s xml:base='t/'><xi:include href='u.xml'/></s></m>");
    let site =
        TestSite::with(&[("allowed/s/m.xml", &middle), ("allowed/x y.xml", "<x/>"), ("allowed/s/t/u.xml", "<u/>")]);
    let expected = r#"<!--c--><m xml:base="../allowed/s/m.xml"><x xml:base="../x%20y.xml"/><s xml:base="t/"><u xml:base="u.xml"/></s></m>"#;
    assert_expands(&site, "<xi:include href='../allowed/s/m.xml'/>", expected);
    assert_expands(&site, &format!("<xi:include href='{}/allowed/s/m.xml'/>", site.root.display()), expected);
}

#[test]
fn an_include_in_an_entity_resolves_against_the_entity() {
    let site = TestSite::with(&[("d/s/e.ent", "<e><xi:include href='x.xml'/></e>"), ("d/s/x.xml", "<x/>")]);
    let member = format!("<!DOCTYPE r [<!ENTITY e SYSTEM 's/e.ent'>]>{}", wrapped("&e;"));
    assert_eq!(site.served("xinclude=yes", member), wrapped(r#"<e><x xml:base="s/x.xml"/></e>"#));
}

#[test]
fn pointers_select_elements_with_what_they_inherit() {
    let target = "<!DOCTYPE p [<!ATTLIST q n ID #IMPLIED>]><p xmlns:t='u:' xml:lang='de'><q n='one'><i/></q></p>";
    let site = TestSite::with(&[("d/p.xml", target)]);
    for pointer in ["element(one/1)", "element(/1/1/1)", "other(^)(x)) element(/2) element(one/1)"] {
        let include = format!("<xi:include href='p.xml' xpointer='{pointer}'/>");
        assert_expands(&site, &include, r#"<i xmlns:t="u:" xml:base="p.xml" xml:lang="de"/>"#);
    }
    assert_expands(&site, "<a xml:id='x'/><xi:include xpointer='x'/>", r#"<a xml:id="x"/><a xml:id="x"/>"#);
    site.refuses("xinclude=yes", wrapped("<xi:include href='p.xml' xpointer='xpath2(//q)'/>"), &["not supported"]);
}

#[test]
fn an_included_element_keeps_having_no_namespace() {
    let site = TestSite::with(&[("d/p.xml", "<p/>")]);
    let expected = r#"<n xmlns="u:"><p xmlns="" xml:base="p.xml"/></n>"#;
    assert_expands(&site, "<n xmlns='u:'><xi:include href='p.xml'/></n>", expected);
}

#[test]
fn text_is_decoded_and_joins_its_neighbours_before_stripping() {
    let site = TestSite::with(&[("d/blank", " ")]);
    site.write("d/t", b"\xe9<");
    let member = wrapped(
        "<a> <xi:include href='t' parse='text' encoding='latin1'/></a> <xi:include href='blank' parse='text'/>",
    );
    assert_eq!(site.served("xinclude=yes;strip-space=yes", member), wrapped("<a> é&lt;</a>"));
    site.refuses("xinclude=yes", wrapped("<xi:include href='t' parse='text'/>"), &["d/t:1:1", "`encoding` attribute"]);
}

#[test]
fn xml_included_as_text_is_read_in_its_own_encoding() {
    let site = TestSite::with(&[]);
    site.write("d/declared.xml", b"<?xml version='1.0' encoding='latin1'?>\xe9");
    site.write("d/wide.xml", &utf16("<é")[2..]);
    let includes = "<xi:include href='declared.xml' parse='text'/><xi:include href='wide.xml' parse='text'/>";
    assert_expands(&site, includes, "&lt;?xml version='1.0' encoding='latin1'?&gt;é&lt;é");
}

#[test]
fn a_fallback_covers_a_missing_file_but_not_a_broken_one() {
    let site = TestSite::with(&[("d/bad.xml", "\n\n<a></b>")]);
    let include = |href| format!("\n<xi:include href='{href}'><xi:fallback><f/></xi:fallback></xi:include>");
    assert_expands(&site, &include("gone.xml"), "\n<f/>");
    site.refuses("xinclude=yes", wrapped(&include("bad.xml")), &["a.xml:2:", "d/bad.xml:3:", "mismatch"]);
}

#[test]
fn cycles_and_malformed_includes_are_errors() {
    let [to_a, to_b] = ["a", "b"].map(|name| wrapped(&format!("<xi:include href='{name}.xml'/>")));
    let site = TestSite::with(&[("d/a.xml", &to_b), ("d/b.xml", &to_a)]);
    for (member, words) in [
        (to_a, "cycle"),
        (to_b, "cycle"),
        (wrapped("<a xml:id='x'><xi:include xpointer='x'/></a>"), "cycle"),
        (wrapped("<xi:include href='gone.xml'/>"), "No such file"),
        (wrapped("<xi:include href='b.xml#x'/>"), "fragment"),
        (wrapped("<xi:include href='b.xml' parse='html'/>"), "use xml or text"),
        (wrapped("<xi:include/>"), "needs `href`"),
        (wrapped("<xi:fallback/>"), "child of an include"),
        (format!("<xi:include {XI} href='b.xml' parse='text'/>"), "exactly one element"),
    ] {
        site.refuses("xinclude=yes", member, &["a.xml:1:", words]);
    }
}
