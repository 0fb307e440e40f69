//! `parser=html`.

use proptest::prelude::*;

use super::*;

fn body(bytes: impl AsRef<[u8]>, options: &str) -> String {
    let page = TestSite::with(&[]).served(&format!("parser=html;{options}"), bytes);
    page.split_once("<body>").unwrap().1.trim_end_matches("</body></html>").to_owned()
}

#[test]
fn tag_soup_becomes_xhtml() {
    let outcome =
        TestSite::with(&[]).outcome("parser=html", "a.html", "<title>T</title><P CLASS=k>1<br>2&nbsp;<b>x<p>y");
    let transformed = outcome.result.as_ref().unwrap().as_ref().unwrap();
    assert_eq!((transformed.kind, &*transformed.media_type), (Kind::Xml, "application/xhtml+xml"));
    let expected = "<html xmlns=\"http://www.w3.org/1999/xhtml\"><head><title>T</title></head>\
                    <body><p class=\"k\">1<br/>2\u{a0}<b>x</b></p><p><b>y</b></p></body></html>";
    assert_eq!(served(outcome), expected);
}

#[test]
fn misnested_markup_is_moved_as_browsers_move_it() {
    assert_eq!(body("<b>1<p>2<i>3</i>4</b>5", ""), "<b>1</b><p><b>2<i>3</i>4</b>5</p>");
    assert_eq!(body("a<table>b<i>c</i><tr>d", ""), "ab<i>c</i>d<table><tbody><tr/></tbody></table>");
    let page = TestSite::with(&[]).served("parser=html", "<body a=1><body a=2 b=3>");
    assert!(page.contains(r#"<body a="1" b="3"/>"#), "{page}");
}

#[test]
fn what_xml_forbids_is_cleaned() {
    assert_eq!(
        body("<p @a=1 #a=2 3=3 xmlns=u:>\u{1}<!--a---b--->", ""),
        "<p _a=\"1\" _a_=\"2\" _3=\"3\">\u{fffd}<!--a- - -b- --></p>"
    );
    assert_eq!(
        body("<o:p>1</o:p><v:p xmlns:v=u: xml:lang=de>", ""),
        r#"<o_p>1</o_p><v:p xmlns:v="u:" xml:lang="de"/>"#
    );
    assert_eq!(
        body("<svg><a xlink:href=x /></svg><template><i></i></template>", ""),
        r#"<svg xmlns="http://www.w3.org/2000/svg"><a xmlns:xlink="http://www.w3.org/1999/xlink" xlink:href="x"/></svg><template><i/></template>"#
    );
}

#[test]
fn the_encoding_is_found_as_browsers_find_it() {
    assert_eq!(body("é", ""), "é");
    assert_eq!(body(b"\xe9\x80", ""), "é€");
    assert_eq!(body(utf16("<meta charset=koi8-r>é"), ""), "é");
    assert_eq!(body("<meta charset=utf-16>é", ""), "é");
    assert_eq!(body(b"<!-- <meta charset=big5> --><meta charset=koi8-r>\xc4\xc1", ""), "да");
    assert_eq!(body(b"<meta http-equiv=Content-Type content='text/html; charset=koi8-r'>\xc4\xc1", ""), "да");
    assert_eq!(body(b"<meta charset=utf-8>\xc4\xc1", "encoding=koi8-r"), "да");
    TestSite::with(&[]).refuses(
        "parser=html",
        b"<meta charset=utf-8>\n\xe9",
        &["a.xml:2:1", "not UTF-8", "`encoding`"],
    );
}

#[test]
fn a_zero_width_no_break_space_is_kept_wherever_the_parser_resumes() {
    let text = "\u{feff}".repeat(1000);
    assert_eq!(body(format!("\u{feff}<script></script>{text}"), ""), text);
}

#[test]
fn the_result_names_its_own_encoding() {
    let page =
        "<body><meta charset=big5><meta content='text/html;charset=big5' http-equiv=Content-Type><meta content=x>";
    let expected = r#"<meta charset="utf-8"/><meta content="text/html; charset=utf-8" http-equiv="Content-Type"/>"#;
    assert_eq!(body(page, ""), format!(r#"{expected}<meta content="x"/>"#));
}

#[test]
fn any_soup_becomes_well_formed() {
    let site = TestSite::with(&[]);
    let (html, xml) = (site.processor("parser=html"), site.processor("on-error=fail"));
    let soup = "x(<|</|>|<!--|-->|-|\\]\\]>|=|'| |:|&#1;|&#xffff;|\\PC|[\\x00-\\x1f]|xmlns|xml|xlink:href|a|<svg |<math |<table>|<p ){0,40}";
    proptest!(collectionfs_testing::seeded(1024), |(text in soup)| {
        let page = served(site.process(&html, "a.html", format!("x{text}")).unwrap());
        prop_assert_eq!(site.process(&xml, "a.xml", &page).unwrap().result.err(), None, "{}", page);
    });
}
