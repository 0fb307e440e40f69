//! A result that is less than was asked for says so, and a whole one says nothing.

use super::*;

fn site() -> TestSite {
    TestSite::with(&[
        ("private/p", "<p/>"),
        ("d/p", "<p xml:id='x'/>"),
        ("d/typed", "<!DOCTYPE p SYSTEM 'gone.dtd'><p/>"),
    ])
}

fn warnings(query: &str, name: &str, member: impl AsRef<[u8]>) -> Vec<String> {
    let outcome = site().outcome(query, name, member);
    assert_eq!(outcome.result.err(), None);
    assert!(
        outcome.diagnostics.iter().all(|warning| warning.example.starts_with(name) && !warning.message.contains(name))
    );
    collectionfs_common::error::tally(&outcome.diagnostics)
}

#[track_caller]
fn warns(query: &str, member: impl AsRef<[u8]>, words: &[&str]) {
    let warnings = warnings(query, "a.xml", member);
    assert!(warnings.len() == 1 && words.iter().all(|word| warnings[0].contains(word)), "{warnings:?}");
}

#[track_caller]
fn is_quiet(query: &str, member: impl AsRef<[u8]>) {
    assert_eq!(warnings(query, "a.xml", member), [""; 0]);
}

fn including(attributes: &str) -> String {
    let include = format!("<include xmlns='http://www.w3.org/2001/XInclude' {attributes}><fallback/></include>");
    format!("<a>{include}{include}</a>")
}

#[test]
fn a_skipped_dtd_matters_only_under_a_transformation() {
    for (doctype, detail) in [
        ("SYSTEM '../private/p'", "pass `--allow"),
        ("SYSTEM 'gone.dtd'", "No such file"),
        ("SYSTEM 'http://example.invalid/a.dtd'", "never the network"),
        ("[<!ENTITY % m SYSTEM 'gone.mod'>%m;]", "gone.mod"),
        ("[<!ENTITY % m ''>%m;%typo;]", "`%typo;`"),
    ] {
        let member = format!("<!DOCTYPE a {doctype}><a/>");
        warns("strip-space=yes", &member, &["DTD was skipped", detail]);
        is_quiet("on-error=fail", &member);
    }
    warns("xinclude=yes", including("href='typed'"), &["DTD was skipped"]);
}

#[test]
fn a_fallback_is_quiet_only_if_the_content_is_not_there() {
    for (attributes, detail) in [
        ("href='../private/p'", "pass `--allow"),
        ("href='store/p'", "the mount point or the store"),
        ("href='http://example.invalid/p'", "never the network"),
        ("href='p' xpointer='xpointer(range(/p))'", "not XPath 1.0"),
        ("href='p' parse='text' encoding='ebcdic'", "ebcdic"),
    ] {
        warns("xinclude=yes", including(attributes), &["fallback was used", detail]);
    }
    is_quiet("xinclude=yes", including("href='gone'"));
    is_quiet("xinclude=yes", including("href='p' xpointer='y'"));
}

#[test]
fn other_versions_of_xinclude_are_named() {
    warns("xinclude=yes", including("href='p' fragid='x'"), &["`fragid=\"x\"`", "use `xpointer`"]);
    warns("xinclude=yes", including("href='p' parse='text' fragid='line=1,2'"), &["fragid"]);
    warns("xinclude=yes", including("href='p' set-xml-id='y'"), &["set-xml-id"]);
    warns("xinclude=yes", including("href='p' xmlns:t='t:' t:idfixup='auto'"), &["t:idfixup"]);
    warns("xinclude=yes", including("href='p'").replace("2001", "2003"), &["not expanded"]);
    is_quiet("xinclude=yes", including("href='p' fragid='x' xpointer='x' xml:lang='en'"));
}

#[test]
fn xml_that_is_read_as_html_is_named() {
    let count = |name, page: &str| warnings("parser=html", name, page).len();
    let xhtml = "<html xmlns='http://www.w3.org/1999/xhtml'>";
    warns("parser=html", utf16("<?xml version='1.0'?><html/>"), &["read as HTML", "without `parser=html`"]);
    assert_eq!(count("a.XHTML", "<p>"), 1);
    assert_eq!(count("a.html", &format!("{xhtml}<title/><p>lost</p>")), 1);
    assert_eq!(count("a.html", &format!("{xhtml}<b/>not bold")), 1);
    assert_eq!(count("a.html", &format!("{xhtml}<p><![CDATA[lost]]></p>")), 1);
    assert_eq!(count("a.html", &format!("{xhtml}<p>soup<br/><svg><g/></svg>")), 0);
    assert_eq!(count("a.html", "<!DOCTYPE html><div/>"), 0);
}

#[test]
fn a_guessed_or_doubtful_encoding_is_named() {
    warns("parser=html", b"<p>\xe9", &["read as windows-1252"]);
    warns("parser=html", "<meta charset=latin1>é", &["look like UTF-8"]);
    is_quiet("parser=html;encoding=latin1", b"<p>\xe9");
    let latin = |text: &[u8]| [b"<?xml version='1.0' encoding='ISO-8859-1'?><a>", text, b"</a>"].concat();
    warns("strip-space=yes", latin(b"\x93"), &["windows-1252"]);
    warns("strip-space=yes", latin("é".as_bytes()), &["look like UTF-8"]);
    is_quiet("strip-space=yes", latin(b"\xe9"));
}

#[test]
fn lax_validation_says_what_it_went_without() {
    let hinted = "<a xmlns:i='http://www.w3.org/2001/XMLSchema-instance' i:noNamespaceSchemaLocation='gone.xsd'/>";
    warns("validation=lax", hinted, &["not checked", "gone.xsd"]);
    warns("validation=lax", "<a/>", &["nothing was checked"]);
}
