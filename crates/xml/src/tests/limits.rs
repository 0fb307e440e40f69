//! Each limit, just under and just over.

use std::time::Duration;

use super::*;

const XI: &str = "xmlns:xi='http://www.w3.org/2001/XInclude'";

fn nested(open: &str, close: &str, depth: usize) -> String {
    open.repeat(depth) + &close.repeat(depth)
}

#[test]
fn nesting_is_bounded() {
    let site = TestSite::with(&[]);
    let limit = site.limits.element_depth as usize;
    for query in ["on-error=fail", "xinclude=yes;validation=lax"] {
        // The lax wrapper takes one of the 2,048 levels that libxml2 2.11 and later allow.
        site.accepts(query, nested("<a>", "</a>", limit - usize::from(query.contains("lax"))));
        site.refuses(query, nested("<a>", "</a>", limit + 1), &["more than 2048 deep", "`element-depth`"]);
        site.refuses(query, "<a>".repeat(1_000_000), &["`element-depth`"]);
    }
    let json = "on-error=fail;content-type=application/json";
    site.accepts(json, nested("[", "]", limit));
    site.accepts(json, format!("\"\\\"{}\"", "[".repeat(limit + 1)));
    site.refuses(json, nested("[", "]", limit + 1), &["a.xml:1:2049", "`element-depth`"]);
}

#[test]
fn nesting_is_bounded_in_html_and_across_includes() {
    let mut site =
        TestSite::with(&[("d/four.xml", &nested("<a>", "</a>", 4)), ("d/five.xml", &nested("<a>", "</a>", 5))]);
    site.limits.element_depth = 5;
    site.accepts("parser=html", "<div>".repeat(3));
    site.refuses("parser=html", "<div>".repeat(4), &["`element-depth`"]);
    site.refuses("parser=html", "<div>".repeat(1_000_000), &["`element-depth`"]);
    site.accepts("xinclude=yes", format!("<r {XI}><xi:include href='four.xml'/></r>"));
    site.refuses("xinclude=yes", format!("<r {XI}><xi:include href='five.xml'/></r>"), &["`element-depth`"]);
}

#[test]
fn entities_and_includes_share_one_allowance() {
    let mut site = TestSite::with(&[("d/ten", "0123456789")]);
    let member = format!(
        "<!DOCTYPE r [<!ENTITY i '01234'><!ENTITY e SYSTEM 'ten'>]>\
         <r {XI} a='&i;'>&i;&e;&amp;<xi:include href='ten' parse='text'/></r>"
    );
    for (query, added) in [("on-error=fail", 20), ("xinclude=yes", 30)] {
        site.limits.entity_expansion = added;
        site.accepts(query, &member);
        site.limits.entity_expansion = added - 1;
        site.refuses(query, &member, &["`entity-expansion`"]);
    }
}

#[test]
fn what_is_slow_to_expand_counts_for_more_than_its_bytes() {
    let mut site = TestSite::with(&[("d/tag", "<a/>")]);
    let dtd =
        r#"<!DOCTYPE r [<!ENTITY tag "<a b=''/>"><!ENTITY x 'x'><!ENTITY outer '&x;'><!ENTITY file SYSTEM 'tag'>]>"#;
    for (content, added) in [("&tag;", 9 + 2 * 32), ("&outer;", 3 + 256 + 1), ("&file;&file;", 4 + 4 + 32 + 4096)] {
        let member = format!("{dtd}<r>{content}</r>");
        site.limits.entity_expansion = added;
        site.accepts("on-error=fail", &member);
        site.limits.entity_expansion = added - 1;
        site.refuses("on-error=fail", &member, &["`entity-expansion`"]);
    }
}

#[test]
fn runaway_entities_are_refused() {
    let tower = |leaf: &str| {
        let levels = (1..=12).map(|level| format!("<!ENTITY e{level} '{}'>", format!("&e{};", level - 1).repeat(10)));
        format!("<!DOCTYPE r [<!ENTITY e0 '{leaf}'>{}]>", levels.collect::<String>())
    };
    let parameters = (1..=12).map(|level| format!("<!ENTITY % p{level} '{}'>", format!("%p{};", level - 1).repeat(10)));
    let site = TestSite::with(&[("d/p.dtd", &format!("<!ENTITY % p0 'lol'>{}", parameters.collect::<String>()))]);
    for member in [
        tower("lol") + "<r>&e12;</r>",
        tower("") + "<r a='&e12;'/>",
        tower("") + &format!("<r>{}</r>", "&e4;".repeat(10_000)),
        format!("<!DOCTYPE r [<!ENTITY e '{}'>]><r>{}</r>", "x".repeat(100_000), "&e;".repeat(100_000)),
        "<!DOCTYPE r SYSTEM 'p.dtd'><r/>".to_owned(),
    ] {
        site.refuses("on-error=fail", member, &["`entity-expansion`"]);
    }
    site.refuses("on-error=fail", "<!DOCTYPE r [<!ENTITY a '&b;&b;'><!ENTITY b '&a;&a;'>]><r>&a;</r>", &["loop"]);
}

#[test]
fn runaway_includes_are_refused() {
    let site = TestSite::with(&[("d/0.xml", "<a/>")]);
    let doubling = |level: u32| format!("<a {XI}>{}</a>", format!("<xi:include href='{}.xml'/>", level - 1).repeat(2));
    (1..60).for_each(|level| site.write(&format!("d/{level}.xml"), doubling(level)));
    site.refuses("xinclude=yes", doubling(60), &["`entity-expansion`"]);
    let part = |n: u32| format!("<a xml:id='p{n}'>{}</a>", format!("<xi:include xpointer='p{}'/>", n + 1).repeat(2));
    let parts: String = (0..60).map(part).collect();
    site.refuses("xinclude=yes", format!("<r {XI}>{parts}<a xml:id='p60'/></r>"), &["`entity-expansion`"]);
}

#[test]
fn a_loaded_file_obeys_parsed_size_despite_a_fallback() {
    let mut site = TestSite::with(&[("d/ten", "0123456789")]);
    let member = format!("<r {XI}><xi:include href='ten' parse='text'><xi:fallback/></xi:include></r>");
    site.limits.parsed_size = 10;
    site.accepts("xinclude=yes", &member);
    site.limits.parsed_size = 9;
    site.refuses("xinclude=yes", &member, &["`parsed-size`"]);
}

#[test]
fn too_much_memory_costs_one_member() {
    let mut site = TestSite::with(&[]);
    site.limits.process_memory = 32 << 20;
    let processor = site.processor("xinclude=yes");
    let elements = |count| format!("<r>{}</r>", "<a/>".repeat(count));
    // The first fills our tree, and the second libxml2's buffers.
    for member in [elements(1_000_000), format!("<r a='{}'/>", "é".repeat(7 << 20))] {
        let outcome = site.process(&processor, "a.xml", member).unwrap();
        assert!(!outcome.repeatable);
        assert_refused(outcome, &["32.0 MiB", "`process-memory`"]);
        assert_eq!(served(site.process(&processor, "a.xml", elements(50_000)).unwrap()), elements(50_000));
    }
}

#[test]
fn stripping_space_needs_no_memory_for_a_tree() {
    let mut site = TestSite::with(&[]);
    site.limits.process_memory = 32 << 20;
    site.accepts("strip-space=yes", format!("<r>{}</r>", "<a/>".repeat(1_000_000)));
}

#[test]
fn too_much_time_costs_one_member() {
    let mut site = TestSite::with(&[]);
    site.limits.process_time = Duration::from_secs(2);
    site.limits.element_depth = u64::MAX;
    let processor = site.processor("parser=html");
    let outcome = site.process(&processor, "a.html", "<div>".repeat(1_000_000)).unwrap();
    assert!(!outcome.repeatable);
    assert_refused(outcome, &["more than 2s", "`process-time`"]);
    assert!(served(site.process(&processor, "a.html", "<p>").unwrap()).contains("<p/>"));
}
