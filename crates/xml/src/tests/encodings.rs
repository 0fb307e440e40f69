//! Legacy encodings, and names that are not ASCII.

use super::*;

const STRIP: &str = "strip-space=yes";

fn declaring(label: &str, before: &str, bytes: &[u8], after: &str) -> Vec<u8> {
    [format!("<?xml version='1.0' encoding='{label}'?>{before}").as_bytes(), bytes, after.as_bytes()].concat()
}

#[test]
fn a_label_means_its_superset_and_the_standard_keeps_its_characters() {
    let site = TestSite::with(&[]);
    let processor = site.processor("xinclude=yes");
    let cases: &[(&str, &[u8], &str)] = &[
        ("Shift_JIS", b"\\~\x87\x40\x81\x60\x95\x5c", "\\~①\u{301c}表"),
        ("x-sjis", b"\xfb\xfc", "髙"),
        ("Windows-31J", b"\\\x81\x60", "\\\u{ff5e}"),
        ("cp932", b"\x81\x60", "\u{ff5e}"),
        ("EUC-JP", b"\xad\xa1\xa1\xc1", "①\u{301c}"),
        ("EUC-JP", b"\x8f\xa2\xb7", "\u{ff5e}"),
        ("ISO-2022-JP", b"\x1b$B\x2d\x21\x1b(B", "①"),
        ("ISO-2022-JP", b"\x1b$B\x1b(Ba", "a"),
        ("gb2312", b"\xe9\x46\x80\xa1\xa4", "镕€\u{30fb}"),
        ("GBK", b"\xa1\xa4\x95\x32\x82\x36", "\u{b7}\u{20000}"),
        ("EUC-KR", b"\x8c\x63", "똠"),
        ("EUC-KR", b"\xa2\xe8", "\u{327e}"),
        ("ks_c_5601-1987", b"\x8c\x63", "똠"),
        ("Big5", b"\x9d\xef\xf9\xfe", "嘅\u{2593}"),
        ("Big5-HKSCS", b"\xa1\x45", "\u{2022}"),
        ("TIS-620", b"\xa1\x85", "ก…"),
        ("US-ASCII", b"\x93\xe9", "“é"),
        ("windows-1252", b"\x80\x81", "€\u{81}"),
        ("ISO-8859-1", b"\x85\xe9", "\u{85}é"),
    ];
    for &(label, bytes, text) in cases {
        site.write("d/dtd", declaring(label, "<!ENTITY e '", bytes, "'>"));
        site.write("d/entity", declaring(label, "", bytes, ""));
        site.write("d/part", declaring(label, "<a>", bytes, "</a>"));
        for member in [
            declaring(label, "<a>", bytes, "</a>"),
            b"<!DOCTYPE a SYSTEM 'dtd'><a>&e;</a>".into(),
            b"<!DOCTYPE a [<!ENTITY e SYSTEM 'entity'>]><a>&e;</a>".into(),
            b"<include xmlns='http://www.w3.org/2001/XInclude' href='part'/>".into(),
        ] {
            let result = served(site.process(&processor, "a.xml", &member).unwrap());
            assert!(result.ends_with(&format!(">{text}</a>")), "{label}, {}: {result}", member.escape_ascii());
        }
    }
}

#[test]
fn a_member_and_what_it_loads_each_have_their_own_encoding() {
    let site = TestSite::with(&[]);
    let body = "<!DOCTYPE a SYSTEM 'dtd' [<!ENTITY f SYSTEM 'entity'>]><a>&e;&f;</a>";
    for (label, bytes) in [("ISO-8859-1", &b"\xe9"[..]), ("GBK", b"\xa8\xa6"), ("UTF-8", "é".as_bytes())] {
        let declaration = format!("<?xml encoding='{label}'?>");
        site.write("d/dtd", [declaration.as_bytes(), b"<!ENTITY e '", bytes, b"'>"].concat());
        site.write("d/entity", [declaration.as_bytes(), bytes].concat());
        let wide = utf16(&format!("<?xml version='1.0' encoding='ISO-10646-UCS-2'?>{body}"));
        for member in [declaring("Shift_JIS", body, b"", ""), format!("\u{feff}{body}").into(), wide, body.into()] {
            assert_eq!(site.served(STRIP, member), "<a>éé</a>", "{label}");
        }
    }
}

#[test]
fn bytes_outside_the_superset_are_refused() {
    let site = TestSite::with(&[]);
    site.refuses(STRIP, declaring("gb2312", "\n<a>", b"\xff", "</a>"), &["a.xml:2:4", "not GBK"]);
    site.refuses(STRIP, declaring("euc-kr", "\n<a>", b"\xff", "</a>"), &["encoding"]);
    site.refuses(STRIP, declaring("us-ascii", "<a>é", b"", "</a>"), &["is UTF-8"]);
}

#[test]
fn text_and_html_know_code_pages_by_number() {
    let site = TestSite::with(&[]);
    assert_eq!(site.served("unparsed=yes;encoding=cp949", b"\x8c\x63"), "똠");
    assert!(site.served("parser=html", b"<meta charset=cp932>\x87\x40").contains('①'));
}

#[test]
fn a_parameter_entity_may_have_any_file_name() {
    for name in ["my é.ent", "100%.ent", "a[1]>.ent", "it's.ent"] {
        let declarations = [format!("SYSTEM \"{name}\""), format!("PUBLIC '-//A b'\n\"{name}\"")];
        for declaration in declarations.map(|id| format!("<!-- ' --><!ENTITY q '\">'><!ENTITY\t% p {id} >%p;")) {
            let dtd = format!("<![IGNORE[ ' ]]><![INCLUDE[{declaration}]]>");
            let site = TestSite::with(&[(&format!("d/{name}"), "<!ENTITY e 'found'>"), ("d/dtd", &dtd)]);
            let internal = format!("<!DOCTYPE a [{declaration}]><a>&e;</a>");
            let latin = declaring("ISO-8859-1", "", &encoding_rs::WINDOWS_1252.encode(&internal).0, "");
            for member in [utf16(&internal), internal.into(), latin, b"<!DOCTYPE a SYSTEM 'dtd'><a>&e;</a>".into()] {
                assert_eq!(site.served(STRIP, member), "<a>found</a>", "{declaration}");
            }
        }
    }
}
