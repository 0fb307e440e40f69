//! Members that share a DTD in one worker get what reading the DTD's files would give them.

use super::*;

const STRIP: &str = "strip-space=yes";

const DTD: &str = r#"<!ENTITY % draft "IGNORE"><!ENTITY % kind "'plain'"><!ENTITY % m SYSTEM "m/m.mod">%m;
<!ENTITY who "wé"><!ENTITY by "by &who;"><!ENTITY bold "<b>&who;</b>"><!ENTITY été "<b/>">
<!ENTITY odd "&#38;#60;&#37;&#34;">
<!ELEMENT r (p|b)*><!ELEMENT p (#PCDATA|b)*><!ELEMENT b (#PCDATA)>
<![%draft;[<!ATTLIST r draft CDATA "yes">]]>
<!ATTLIST p kind CDATA %kind; by CDATA "&by;" t NMTOKENS #IMPLIED><!ATTLIST b w CDATA "&amp;&#10;">"#;

/// `<r><p/></r>` with the defaults of [`DTD`].
const PLAIN: &str = r#"<r><p kind="plain" by="by wé"/></r>"#;

fn site() -> TestSite {
    TestSite::with(&[
        ("d/s.dtd", DTD),
        ("d/m/m.mod", "<!ENTITY file SYSTEM 'f.ent'>"),
        ("d/m/f.ent", "<b>file</b>"),
        ("d/own.ent", "<b>&who;</b>"),
        ("d/own.mod", "<!ENTITY % kind \"'mod'\">"),
    ])
}

fn member(internal_subset: &str, content: &str) -> String {
    let subset = if internal_subset.is_empty() { String::new() } else { format!("[{internal_subset}]") };
    format!("<!DOCTYPE r SYSTEM 's.dtd' {subset}><r>{content}</r>")
}

#[test]
fn an_internal_subset_overrides_the_dtd_for_its_own_member_alone() {
    let site = site();
    let cases = [
        ("", "&bold;", r#"<r><b w="&amp;&#10;">wé</b></r>"#),
        ("", "&été;", r#"<r><b w="&amp;&#10;"/></r>"#),
        ("", "&file;", r#"<r><b w="&amp;&#10;">file</b></r>"#),
        ("", "<p t=' a  b '>&odd;</p>", r#"<r><p t="a b" kind="plain" by="by wé">&lt;%"</p></r>"#),
        ("<!ENTITY % kind \"'own'\">", "<p/>", r#"<r><p kind="own" by="by wé"/></r>"#),
        ("<!ENTITY % own SYSTEM 'own.mod'>%own;", "<p/>", r#"<r><p kind="mod" by="by wé"/></r>"#),
        ("<!ENTITY % draft 'INCLUDE'>", "", r#"<r draft="yes"/>"#),
        ("<!ENTITY bold '<p/>'>", "&bold;", PLAIN),
        ("<!ENTITY who 'me'>", "<p/>", r#"<r><p kind="plain" by="by me"/></r>"#),
        ("<!ATTLIST p kind CDATA 'own'>", "<p/>", r#"<r><p kind="own" by="by wé"/></r>"#),
        ("<!ENTITY x '&#60;p/>'>", "&x;", PLAIN),
        ("<!ENTITY x SYSTEM 'own.ent'>", "&x;", r#"<r><b w="&amp;&#10;">wé</b></r>"#),
    ];
    for query in [STRIP, "xinclude=yes", "strip-space=ignorable;dtd-validation=yes"] {
        let processor = site.processor(query);
        let serve = |member: String| served(site.process(&processor, "a.xml", member).unwrap());
        for (subset, content, expected) in cases {
            assert_eq!(serve(member(subset, content)), expected, "{query}: [{subset}] {content}");
            assert_eq!(serve(member("", "<p/>")), PLAIN, "{query}: after [{subset}]");
        }
    }
}

#[test]
fn the_files_of_the_dtd_are_inputs_of_each_member_until_one_changes() {
    let site = site();
    let processor = site.processor(STRIP);
    let process = || site.process(&processor, "a.xml", member("", "<p/>")).unwrap();
    for _ in 0..2 {
        assert_eq!(site.inputs(&process()), ["d/s.dtd", "d/m/m.mod"]);
    }
    site.write("d/m/m.mod", "<!ATTLIST p kind CDATA 'edited'>");
    assert_eq!(served(process()), r#"<r><p kind="edited" by="by wé"/></r>"#);
}

#[test]
fn a_member_gets_its_defaults_in_any_encoding() {
    let site = site();
    let declaring = |label, content| format!("<?xml version='1.0' encoding='{label}'?>{}", member("", content));
    assert_eq!(site.served(STRIP, utf16(&declaring("UTF-16", "<p/>"))), PLAIN);
    assert_eq!(site.served(STRIP, declaring("ISO-8859-1", "<p/>")), PLAIN);
    assert_eq!(site.served(STRIP, declaring("UTF-7", "+ADw-p/>")), PLAIN);
}

#[test]
fn only_the_dtd_of_a_standalone_member_may_use_the_entities_of_that_dtd() {
    let site = site();
    // The second subset has the DTD read from its files.
    for subset in ["", "<!ENTITY % draft 'IGNORE'>"] {
        let standalone = |content| format!("<?xml version='1.0' standalone='yes'?>{}", member(subset, content));
        assert_eq!(site.served(STRIP, standalone("<p/>")), PLAIN);
        site.refuses(STRIP, standalone("&who;"), &["standalone"]);
    }
}

#[test]
fn the_first_of_a_parsed_and_an_unparsed_entity_is_binding() {
    let dtd = "<!NOTATION png SYSTEM 'png'><!ENTITY e 'text'><!ENTITY e SYSTEM 'e.png' NDATA png>\
               <!ENTITY d 'default'><!ATTLIST r d CDATA '&d;'>";
    let site = TestSite::with(&[("d/s.dtd", dtd)]);
    assert!(site.served(STRIP, member("", "&e;")).ends_with(r#"<r d="default">text</r>"#));
    site.refuses(STRIP, member("<!ENTITY d SYSTEM 'd.png' NDATA png>", ""), &["unparsed entity d"]);
}

#[test]
fn validity_does_not_depend_on_whether_the_dtd_is_cached() {
    let site = TestSite::with(&[("d/s.dtd", "<!ELEMENT r ANY><!ELEMENT q EMPTY><!ATTLIST r xmlns:n CDATA #IMPLIED>")]);
    let query = "dtd-validation=yes";
    // The second subset has the DTD read from its files.
    for subset in ["", "[<!ELEMENT other EMPTY>]"] {
        site.accepts(query, format!("<!DOCTYPE r SYSTEM 's.dtd' {subset}><r xmlns:n='u:'><n:q/></r>"));
        site.refuses(query, format!("<!DOCTYPE r SYSTEM 's.dtd' {subset}><r><q>text</q></r>"), &["EMPTY"]);
    }
    site.refuses(query, member("<!ELEMENT q ANY>", ""), &["Redefinition of element q"]);
}

#[test]
fn references_are_expanded_before_validation() {
    let dtd = r#"<!ENTITY e "v"><!ENTITY none ""><!ELEMENT r ANY><!ELEMENT q EMPTY><!NOTATION png SYSTEM "é p">
        <!ATTLIST r v CDATA #FIXED "&e;&none;" u CDATA #FIXED "a&amp;b" k (v|w) "&e;" xmlns CDATA #FIXED "u:&e;">
        <!ENTITY file SYSTEM "é a.ent"><!ENTITY picture SYSTEM "é a.png" NDATA png>"#;
    let (site, query) = (TestSite::with(&[("d/s.dtd", dtd), ("d/é a.ent", "<q/>")]), "dtd-validation=yes");
    // The second subset has the DTD read from its files.
    for subset in ["", "[<!ELEMENT other EMPTY>]"] {
        let member = |root: &str| format!("<!DOCTYPE r SYSTEM 's.dtd' {subset}>{root}");
        for root in ["<r/>", "<r v='v' u='a&amp;b' xmlns='u:v'/>", "<r v='&none;&e;' xmlns='u:&e;'>&none;&file;</r>"] {
            site.accepts(query, member(root));
        }
        site.refuses(query, member("<r u='a'/>"), &["different from default \"a&b\""]);
        site.refuses(query, member("<r><q>&none;</q></r>"), &["EMPTY"]);
    }
}

#[test]
fn the_elements_of_an_entity_count_at_each_use() {
    let dtd = "<!ELEMENT r (p*)><!ELEMENT p EMPTY><!ATTLIST p id ID #IMPLIED><!ENTITY one '<p id=\"a\"/>'>\
               <!ENTITY two '<p/><p/>'><!ENTITY file SYSTEM 'f.ent'>";
    let (site, query) = (TestSite::with(&[("d/s.dtd", dtd), ("d/f.ent", "<p id='f'/>")]), "dtd-validation=yes");
    site.accepts(query, member("", "&one;&file;&two;&two;"));
    site.refuses(query, member("", "&one;&one;"), &["ID a already defined"]);
    site.refuses(query, member("", "&file;&file;"), &["ID f already defined"]);
    site.refuses(query, member("", "&two;&two;\n<p>\n</p>"), &["2:", "EMPTY"]);
}

#[test]
fn an_included_document_has_its_own_internal_subset() {
    let site = site();
    site.write("d/part.xml", member("<!ENTITY who 'me'>", "<p/>"));
    let include = "<include xmlns='http://www.w3.org/2001/XInclude' href='part.xml' xpointer='element(/1/1)'/>";
    let expected = r#"<r><p kind="plain" by="by me" xml:base="part.xml"/><p kind="plain" by="by wé"/></r>"#;
    assert_eq!(site.served("xinclude=yes", member("", &format!("{include}<p/>"))), expected);
}
