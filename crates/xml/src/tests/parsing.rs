//! Checking and rewriting XML, JSON and text.

use super::*;

const CHECK: &str = "on-error=fail";
const STRIP: &str = "strip-space=yes";

#[test]
fn only_kinds_that_the_options_concern_are_handled() {
    let handled = |query| {
        let processor = TestSite::with(&[]).processor(query);
        [Kind::Xml, Kind::Json, Kind::Html, Kind::Text, Kind::Binary].map(|kind| u8::from(processor.handles(kind)))
    };
    assert_eq!(handled("validation=preserve;encoding=utf-8"), [0, 0, 0, 0, 0]);
    assert_eq!(handled(CHECK), [1, 1, 0, 0, 0]);
    assert_eq!(handled("parser=html"), [1, 1, 1, 0, 0]);
    assert_eq!(handled("unparsed=yes"), [1, 1, 1, 1, 1]);
}

#[test]
fn a_checked_member_keeps_its_bytes() {
    let outcome = TestSite::with(&[]).outcome(CHECK, "a.xml", "<a xmlns='not a uri' xml:id='1'> </a>");
    assert!(outcome.result.unwrap().is_none() && outcome.inputs.is_empty() && outcome.repeatable);
}

#[test]
fn ill_formed_xml_is_located_whether_or_not_a_tree_is_built() {
    let site = TestSite::with(&[("d/bad.ent", "\n\n<b></c>")]);
    for query in [CHECK, STRIP] {
        site.refuses(query, "<a>\n<b></a>", &["a.xml:2:", "mismatch"]);
        site.refuses(query, "<a><? x?></a>", &["a.xml:1:6: no target name"]);
        site.refuses(query, "", &["a.xml:1:1", "empty"]);
        site.refuses(query, "<a>\n<p:b/></a>", &["a.xml:2:", "xmlns:p"]);
        site.refuses(query, "<a p:b=''/>", &["xmlns:p"]);
        site.refuses(query, "<a xmlns:p='u:' xmlns:q='u:' p:b='' q:b=''/>", &["redefined"]);
        site.refuses(query, "<a>R & D</a>", &["`&amp;`"]);
        site.refuses(query, "<a>&nbsp;</a>", &["`&nbsp;` is not declared"]);
        site.refuses(query, "<a/>\0junk", &["a.xml:1:"]);
        site.refuses(query, "\n<?xml version='1.0'?><a/>", &["must come first"]);
        site.refuses(query, b"<a>\ncaf\xe9</a>", &["a.xml:2:4", "declare its encoding"]);
        site.refuses(query, b"<?xml version='1.0' encoding='shift_jis'?><a>\x81\x20</a>", &["encoding"]);
        site.refuses(query, "\u{feff}<?xml version='1.0' encoding='latin1'?><a>é</a>", &["byte-order mark"]);
        site.refuses(query, "<!DOCTYPE a [<!ENTITY e SYSTEM 'bad.ent'>]>\n<a>&e;</a>", &["a.xml:2:", "bad.ent:3"]);
    }
}

#[test]
fn every_encoding_is_served_as_utf8() {
    let site = TestSite::with(&[]);
    let declaring = |label: &str| format!("<?xml version='1.0' encoding='{label}'?><a>é€</a>");
    let utf32: Vec<u8> = "\u{feff}<a>é€</a>".chars().flat_map(|c| u32::from(c).to_be_bytes()).collect();
    let legacy = |label: &str| {
        encoding_rs::Encoding::for_label(label.as_bytes()).unwrap().encode(&declaring(label)).0.into_owned()
    };
    let unmarked = utf16(&declaring("UTF-16"))[2..].to_vec();
    let marked = ["UTF-16", "UTF-8"].map(|label| utf16(&declaring(label)));
    let others = [unmarked, utf32, "\u{feff}<a>é€</a>".into(), legacy("windows-1252"), legacy("iso-8859-15")];
    for bytes in marked.into_iter().chain(others) {
        assert_eq!(site.served(STRIP, &bytes), "<a>é€</a>", "{bytes:?}");
    }
}

#[test]
fn a_transformed_member_needs_no_dtd() {
    let dtd = "<!-- in the DTD --><!ENTITY % m SYSTEM 'm/m.mod'>%m;<!ATTLIST a v CDATA '1'>";
    let module = "<!ENTITY part SYSTEM 'é 1.ent'><!ENTITY co 'A &amp; <i>B</i>'>";
    let site = TestSite::with(&[("d/my a.dtd", dtd), ("d/m/m.mod", module), ("d/m/é 1.ent", "<p:b p:c=''>&co;</p:b>")]);
    let member = "<!DOCTYPE a SYSTEM 'my a.dtd'><?pi x?><a xmlns:p='u:' t='&lt;&#10;&amp;'>&part;&co;&part;.&#13;</a>";
    let part = r#"<p:b p:c="">A &amp; <i>B</i></p:b>"#;
    let expected =
        format!("<?pi x?>\n<a xmlns:p=\"u:\" t=\"&lt;&#10;&amp;\" v=\"1\">{part}A &amp; <i>B</i>{part}.&#13;</a>");
    let outcome = site.outcome(STRIP, "a.xml", member);
    assert_eq!(site.inputs(&outcome), ["d/my a.dtd", "d/m/m.mod", "d/m/é 1.ent"]);
    assert_eq!(served(outcome), expected);
    site.accepts(CHECK, member);
}

#[test]
fn parameter_entities_may_straddle_declarations_and_declare_entities() {
    let dtd = r#"<!ENTITY % open "(#PCDATA"><!ELEMENT a %open;)><!ENTITY % declare "<!ENTITY e SYSTEM 'e'>">%declare;"#;
    let site = TestSite::with(&[("d/s/a.dtd", dtd), ("d/s/e", "text")]);
    assert_eq!(site.served(STRIP, "<!DOCTYPE a SYSTEM 's/a.dtd'><a>&e;</a>"), "<a>text</a>");
    site.refuses(CHECK, "<!DOCTYPE a [<!NOTATION n >]><a/>", &["no identifier"]);
}

#[test]
fn an_external_entity_is_read_whole_or_refused() {
    let site = TestSite::with(&[]);
    let member = "<!DOCTYPE a [<!ENTITY e SYSTEM 'e'>]><a>(&e;)</a>";
    for bytes in [
        utf16("é!"),
        utf16("<?xml encoding='UTF-16'?>é!"),
        "\u{feff}é!".into(),
        b"<?xml encoding='latin1'?>\xe9!".into(),
    ] {
        site.write("d/e", bytes);
        assert_eq!(site.served(STRIP, member), "<a>(é!)</a>");
    }
    for bytes in [&b"ab\0c"[..], b"caf\xe9 noir", b"<?xml encoding='shift_jis'?>a\x81\x20b"] {
        site.write("d/e", bytes);
        site.refuses(STRIP, member, &["a.xml:1:"]);
    }
    for (bytes, expected) in [("", "<a>()</a>"), ("x", "<a>(x)</a>"), ("\u{feff}", "<a>()</a>")] {
        site.write("d/e", bytes);
        assert_eq!(site.served(STRIP, member), expected);
    }
}

#[test]
fn unparsed_entities_stay_declared() {
    let declarations = "<!NOTATION png SYSTEM \"image/png\">\n<!ENTITY logo SYSTEM \"logo.png\" NDATA png>\n";
    let member = format!("<!DOCTYPE a [\n{declarations}]>\n<a image=\"logo\"/>");
    assert_eq!(TestSite::with(&[]).served(STRIP, &member), member);
}

#[test]
fn space_is_stripped_unless_it_is_preserved() {
    let site = TestSite::with(&[]);
    let member = "<r> <a>&#32;<![CDATA[ ]]></a> <![CDATA[t]]> <p xml:space='preserve'> <i> </i>\
                  <j xml:space='default'> </j></p><f>&#160;</f></r>";
    let expected = "<r><a/> t <p xml:space=\"preserve\"> <i> </i><j xml:space=\"default\"/></p><f>\u{a0}</f></r>";
    assert_eq!(site.served(STRIP, member), expected);
    let member = "<!DOCTYPE r [<!ELEMENT r (m)><!ELEMENT m (#PCDATA|i)*>]><r> <m> <i> </i> </m> </r>";
    assert_eq!(site.served("strip-space=ignorable", member), "<r><m> <i> </i> </m></r>");
    site.refuses("strip-space=ignorable", "<!DOCTYPE r SYSTEM 'gone.dtd'><r/>", &["needs the DTD", "gone.dtd"]);
}

#[test]
fn json_is_checked() {
    let site = TestSite::with(&[]);
    let check = |bytes: &[u8]| site.outcome(CHECK, "a.json", bytes);
    for sound in [&b"1e999"[..], b"\xef\xbb\xbf{}\r\n", &utf16("[\"é\"]"), br#""\\""#] {
        assert!(check(sound).result.unwrap().is_none());
    }
    assert_refused(check("{\n\"é\": x}".as_bytes()), &["a.json:2:6: not JSON: expected value"]);
    assert_refused(check(b"{} {}"), &["trailing characters"]);
    assert_refused(check(b""), &["a.json:1:1"]);
    assert_refused(check(b"\"\xe9\""), &["a.json:1:2", "not UTF-8"]);
}

#[test]
fn unparsed_members_are_utf8_text() {
    let site = TestSite::with(&[]);
    assert_eq!(site.served("unparsed=yes;xinclude=yes", "<a>\r\n&"), "<a>\r\n&");
    assert_eq!(site.served("unparsed=yes", utf16("é")), "é");
    assert_eq!(site.served("unparsed=yes;encoding=koi8-r", b"\xc4\xc1"), "да");
    site.refuses("unparsed=yes", b"a\n\xe9", &["a.xml:2:1", "`encoding`"]);
    site.refuses("unparsed=yes", "a\u{1}", &["a.xml:1:2", "U+0001"]);
    site.refuses("unparsed=yes", "a\0b\0", &["UTF-16LE"]);
}
