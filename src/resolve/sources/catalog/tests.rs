//! Whole catalogs, sound and faulty, and the URIs or the message that each gives.

use collectionfs_common::error::{ErrorKind, Result};
use collectionfs_common::limits::Limits;
use proptest::prelude::*;
use url::Url;

use super::parse::parse;

/// What the catalog at `/k/c.xml` lists, with `file://` left out.
fn listed_within(bytes: impl AsRef<[u8]>, limits: &Limits) -> Result<Vec<String>> {
    let mut uris = Vec::new();
    parse(bytes.as_ref(), None, &Url::parse("file:///k/c.xml").unwrap(), limits, |url| {
        uris.push(url.as_str().replace("file://", ""));
        Ok(())
    })?;
    Ok(uris)
}

fn listed(bytes: impl AsRef<[u8]>) -> Result<Vec<String>> {
    listed_within(bytes, &Limits::default())
}

#[test]
fn hrefs_resolve_as_people_write_them() {
    for (attributes, expected) in [
        (r#"href=" a b.xml#top ""#, "/k/a%20b.xml"),
        (r#"href="..\d\a.xml""#, "/d/a.xml"),
        (r#"href='&#x61;&amp;&#98;'"#, "/k/a&b"),
        (r#"xml:base="d\" href="a""#, "/k/d/a"),
        (r#"xml:base="http://host/d/" href="/a?x=1""#, "http://host/a?x=1"),
        (r#"href="data:,a\b""#, r"data:,a\b"),
        (r#"href="jar:file:z.zip!/s/a b""#, "jar:/k/z.zip!/s/a%20b"),
        (r#"xml:base="jar:file:/z.zip!/s/" href="../../t/a""#, "jar:/z.zip!/t/a"),
    ] {
        assert_eq!(listed(format!("<collection><doc {attributes}/></collection>")).unwrap(), [expected]);
    }
}

#[test]
fn the_doctype_supplies_entities_and_defaults() {
    let catalog = r#"<!DOCTYPE collection SYSTEM "never-read.dtd" [
        <!-- it's > ] --> <?note ]>?>
        <!ELEMENT collection ((doc | other)*, (a, b?)+)> <!ELEMENT doc (#PCDATA | a)*>
        <!ATTLIST collection xml:base CDATA #FIXED "d/" stable (true|false) "true">
        <!ENTITY % declare "<!ENTITY name 'a'>"> %declare; <!ENTITY name "too late">
        <!ENTITY one '<doc href="&name;.xml"/>'> <!ENTITY two "&one;&#60;doc href='b.xml'/>">
    ]><collection>&two;<![CDATA[<doc href="no"/>]]>&lt;&#65;&one;</collection>"#;
    assert_eq!(listed(catalog).unwrap(), ["/k/d/a.xml", "/k/d/b.xml", "/k/d/a.xml"]);
}

/// libxml2 refuses each of these, which is why catalogs have a reader of their own.
#[test]
fn errors_that_cannot_change_the_list_are_forgiven() {
    for (subset, attributes) in [
        ("%undeclared;", ""),
        ("<!ENTITY unused SYSTEM 'a#b'>", ""),
        ("<!ENTITY a:b ''><?a:b?>", ""),
        ("", "xsi:type='t' a:b:c='' xmlns:p=''"),
    ] {
        let catalog = format!("<!DOCTYPE collection [{subset}]><collection {attributes}><doc href='a'/></collection>");
        assert_eq!(listed(catalog).unwrap(), ["/k/a"]);
    }
}

#[test]
fn every_encoding_gives_the_same_list() {
    let body = "<collection>\r\n<doc href='я'/>\r</collection>";
    let declared = |label: &str| format!("<?xml version='1.0' encoding='{label}'?>{body}");
    let mut forms: Vec<Vec<u8>> = vec![declared("UTF-16").into(), format!("\u{feff}{}", declared("latin1")).into()];
    for text in [body.to_owned(), format!("\u{feff}{}", declared("UTF-8"))] {
        forms.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        forms.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        forms.push(text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect());
        forms.push(text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect());
    }
    for encoding in [encoding_rs::KOI8_R, encoding_rs::SHIFT_JIS, encoding_rs::ISO_2022_JP] {
        forms.push(encoding.encode(&declared(encoding.name())).0.into());
    }
    for form in forms {
        assert_eq!(listed(&form).unwrap(), ["/k/%D1%8F"], "{form:?}");
    }
}

#[test]
fn errors_name_their_line_column_and_cause() {
    let errors: &[(&[u8], &str)] = &[
        (b"", "1:1: expected a catalog"),
        (b"<x/>", "1:1: a catalog has <collection> here, not <x>"),
        (b"<collection xmlns='urn:c'/>", "1:1: a catalog's <collection> is in no namespace"),
        (b"<collection stable='maybe'/>", "1:1: `stable=maybe` is not valid"),
        (b"<collection>\r\n <note/></collection>", "2:2: a catalog has <doc> here, not <note>"),
        (b"<collection>\r<doc/></collection>", "2:1: this <doc> has no `href`"),
        (b"<collection><doc href='100%'/></collection>", "1:13: `100%` has a `%` that starts no escape"),
        (b"<collection><doc href='C:\\a'/></collection>", "1:13: C:/a is a Windows path"),
        (b"<collection><doc href='jar:file:z'/></collection>", "1:13: `jar:file:z` names no entry"),
        (b"<collection>\n<doc href='\xe9'/></collection>", "2:12: these bytes are not UTF-8"),
        (b"<?xml version='1.0' encoding='klingon'?><collection/>", "1:1: the encoding `klingon` is unknown"),
        (b"\n<?xml version='1.0'?><collection/>", "2:1: the XML declaration must"),
        (b"<collection><doc href='a'>", "1:27: the text ends before"),
        (b"<collection></doc>", "1:13: expected `</collection>`"),
        (b"<collection/><collection/>", "1:14: expected nothing after the root"),
        (b"<collection a=b/>", "1:15: expected a value in straight quotes"),
        (b"<collection a='1'b='2'/>", "1:18: expected a space"),
        (b"<collection a='1' a='2'/>", "1:22: the attribute `a` is given twice"),
        (b"<collection a='<'/>", "1:16: an attribute's value cannot hold `<`"),
        (b"<collection a='x&y'/>", "1:17: this `&` starts no reference"),
        (b"<collection>a & b</collection>", "1:15: this `&` starts no reference"),
        (b"<collection>&#0;</collection>", "1:13: `&#0;` is not a character"),
        (b"<collection>\x01</collection>", "1:13: XML forbids the character U+0001"),
        (b"<collection><!-- -- --></collection>", "1:20: a comment cannot hold `--`"),
        (b"<collection>&nbsp;</collection>", "1:13: the entity `&nbsp;` is not declared"),
        (b"<!DOCTYPE c [<!ENTITY e SYSTEM 'f'>]>\n<collection>&e;</collection>", "2:13: the entity `&e;` is external"),
        (b"<!DOCTYPE c [<!ENTITY e '&e;'>]>\n<collection a='&e;'/>", "2:16: the entity `&e;` contains itself"),
        (b"<!DOCTYPE c [<!ENTITY % e '&#37;e;'>\n%e;]><collection/>", "2:1: the entity `%e;` contains itself"),
        (b"<!DOCTYPE c [<!ENTITY e '</collection>'>]>\n<collection>&e;", "2:13: close tag"),
    ];
    for (catalog, expected) in errors {
        let error = listed(catalog).unwrap_err();
        assert!(error.message().starts_with(&format!("/k/c.xml:{expected}")), "{error}");
        assert_eq!(error.kind(), ErrorKind::Invalid);
    }
}

#[test]
fn an_entity_bomb_is_refused_before_it_yields_a_member() {
    let levels: String = (1..30).map(|n| format!("<!ENTITY e{n} '{}'>", format!("&e{};", n - 1).repeat(10))).collect();
    let bomb = format!("<!DOCTYPE c [<!ENTITY e0 '<doc href=\"a\"/>'>{levels}]><collection>&e29;</collection>");
    let url = Url::parse("file:///c.xml").unwrap();
    let error = parse(bomb.as_bytes(), None, &url, &Limits::default(), |_| panic!("it was expanded")).unwrap_err();
    assert!(error.message().contains("`entity-expansion`"), "{error}");
}

/// Fragments that make a near miss of a catalog likely.
const FRAGMENTS: &str = "(<collection>|</collection>|<doc href='|'/>|<!DOCTYPE c \\[|\\]>|<!ENTITY e '|<!ENTITY % e '|'>|&e;|%e;\
    |<!ELEMENT e \\(|<!ATTLIST doc href CDATA '|<\\?xml |version='1.0'|\\?>|<!--|-->|<!\\[CDATA\\[|jar:|!/|&#|[<>&;'\"=/|,)\r\u{feff}]|\\PC)";

proptest! {
    #![proptest_config(collectionfs_testing::seeded(2048))]

    #[test]
    fn any_names_come_back_in_order(names in prop::collection::vec("\\PC{1,8}", 0..8)) {
        let paths: Vec<String> = names.iter().map(|name| format!("/d/x{}", name.replace('/', ""))).collect();
        let href = |path: &String| quick_xml::escape::escape(collectionfs_common::uri::encode_path(path.as_bytes())).into_owned();
        let docs: String = paths.iter().map(|path| format!("<doc href='{}'/>", href(path))).collect();
        let uris = listed(format!("<collection>{docs}</collection>")).unwrap();
        let decoded = uris.iter().map(|uri| percent_encoding::percent_decode_str(uri).decode_utf8_lossy());
        prop_assert_eq!(decoded.collect::<Vec<_>>(), paths);
    }

    #[test]
    fn any_damage_gives_a_list_or_one_located_line(
        inserted in prop::collection::vec(FRAGMENTS, 0..5), at in 0..100usize, cut in 0..4usize, byte: Option<u8>,
    ) {
        let mut bytes = b"<?xml version='1.0'?><!DOCTYPE c [<!ENTITY e 'a'>]><collection>&e;<doc href='&e;'/>    </collection>    ".to_vec();
        bytes.splice(at..at + cut, inserted.concat().bytes().chain(byte));
        if let Err(error) = listed(&bytes) {
            prop_assert!(error.message().starts_with("/k/c.xml:") && !error.message().contains(char::is_control));
        }
    }
}
