//! The structure of Schematron schemas, and where rules come from.

use super::*;

pub const SCH: &str = "xmlns='http://purl.oclc.org/dsdl/schematron' xmlns:xsl='http://www.w3.org/1999/XSL/Transform'";

pub fn schema(content: &str) -> String {
    format!("<schema {SCH} queryBinding='xslt2'>\n{content}</schema>")
}

pub fn rule(context: &str, content: &str) -> String {
    format!("<pattern><rule context=\"{context}\">{content}</rule></pattern>")
}

/// A rule that reports `message` on each node that it matches.
fn says(context: &str, message: &str) -> String {
    format!("<rule context='{context}'><report test='true()'>{message}</report></rule>")
}

pub fn messages(outcome: &Outcome) -> Vec<&str> {
    outcome.diagnostics.iter().map(|finding| finding.message.as_str()).collect()
}

/// The messages of a schema with this content.
pub fn found(content: &str, document: &str) -> Vec<String> {
    let outcome = TestSite::with(&[("s.sch", &schema(content))]).outcome("schematron=s.sch", "a.xml", document);
    messages(&outcome).into_iter().map(str::to_owned).collect()
}

#[track_caller]
fn assert_bad_schema(site: &TestSite, query: &str, words: &[&str]) {
    let error = site.process(&site.processor(query), "a.xml", "<a/>").err().expect("it was accepted").to_string();
    words.iter().for_each(|word| assert!(error.contains(word), "no `{word}` in: {error}"));
}

#[test]
fn only_the_first_matching_rule_of_each_pattern_fires() {
    let first = [says("b[@n]", "numbered"), says("*", "any <name/>"), says("b", "never")].concat();
    let content = format!("<pattern>{first}</pattern><pattern>{}</pattern>", says("b", "again"));
    assert_eq!(found(&content, "<a><b n='1'/><b/></a>"), ["any a", "numbered", "again", "any b", "again"]);
}

#[test]
fn a_finding_has_a_position_an_id_and_its_diagnostics() {
    let content = "<pattern><rule context='b' id='of-rule'><let name='n' value='@n'/>
        <assert test='$n = 1' id='one' diagnostics='hint'>The <emph><name/></emph> in <name path='..'/>
          has <value-of select='$n, 2'/>.</assert>
        <report test='c' subject='c'/></rule></pattern>
        <diagnostics><diagnostic id='hint'>Not <value-of select='$n'/>.</diagnostic></diagnostics>";
    let site = TestSite::with(&[("s.sch", &schema(content))]);
    let found = site.outcome("schematron=s.sch", "a.xml", "<a>\n<b n='7'>\n<c/></b></a>").diagnostics;
    let places: Vec<_> = found.iter().map(|one| (one.position.unwrap().0, one.rule.as_deref().unwrap())).collect();
    assert_eq!(places, [(2, "one"), (3, "of-rule")]);
    assert_eq!(found[0].message, "The b in a has 7 2. Not 7.");
    assert!(found[1].message.starts_with("the test `c` is true") && found[1].message.ends_with("s.sch:5)"));
}

#[test]
fn a_finding_in_an_included_file_names_that_file() {
    let site =
        TestSite::with(&[("s.sch", &schema(&rule("@n", "<report test='1'/>"))), ("d/p.xml", "<p>\n<b n=''/></p>")]);
    let member = "<a><include xmlns='http://www.w3.org/2001/XInclude' href='p.xml'/></a>";
    let found = site.outcome("schematron=s.sch;xinclude=yes", "a.xml", member).diagnostics;
    assert!(found[0].place.ends_with("d/p.xml") && found[0].position.unwrap().0 == 2, "{found:?}");
}

#[test]
fn role_or_else_flag_makes_a_warning() {
    for (on_rule, on_assertion, is_error) in [
        ("", "", true),
        ("", "role='WARN'", false),
        ("", "flag='nonfatal'", false),
        ("", "role='editor' flag='Hint'", false),
        ("", "role='error' flag='warning'", true),
        ("role='info'", "", false),
        ("role='info'", "flag='fatal'", true),
    ] {
        let content =
            format!("<pattern><rule context='a' {on_rule}><assert test='b' {on_assertion}/></rule></pattern>");
        let outcome = TestSite::with(&[("s.sch", &schema(&content))]).outcome("schematron=s.sch", "a.xml", "<a/>");
        assert_eq!((outcome.result.is_err(), outcome.diagnostics.len()), (is_error, 1), "{on_rule} {on_assertion}");
    }
}

#[test]
fn abstract_patterns_and_rules_are_expanded() {
    let content = "<pattern abstract='true' id='has'><rule context='$item'><let name='items' value='count($part)'/>
          <extends rule='named'/><assert test='$items'>no part</assert></rule></pattern>
        <pattern is-a='has'><param name='item ' value='a'/><param name='part' value='b'/></pattern>
        <pattern is-a='has'><param name='item' value='b'/><param name='part' value='c'/></pattern>
        <pattern><rule abstract='true' id='named'><assert test='@name'><name/> has no name</assert></rule></pattern>";
    assert_eq!(found(content, "<a><b name='x'/></a>"), ["a has no name", "no part"]);
}

#[test]
fn includes_are_relative_to_their_own_file_and_are_dependencies() {
    let library = schema("<pattern><rule id='r' abstract='true'><report test='1'>deep</report></rule></pattern>");
    let site = TestSite::with(&[
        ("s.sch", &schema("<include href='parts/p.sch'/>")),
        ("parts/p.sch", &format!("<pattern {SCH}><rule context='a'><extends href='lib.sch#r'/></rule></pattern>")),
        ("parts/lib.sch", &library),
    ]);
    let outcome = site.outcome("schematron=s.sch", "a.xml", "<a/>");
    assert_eq!(messages(&outcome), ["deep"]);
    assert_eq!(site.inputs(&outcome), ["s.sch", "parts/p.sch", "parts/lib.sch"]);
}

#[test]
fn a_phase_chooses_patterns_and_may_set_variables() {
    let text = format!(
        "<schema {SCH} defaultPhase='draft'><let name='v' value='1'/>
        <phase id='draft'><active pattern='p'/></phase>
        <phase id='final'><let name='v' value='2'/><active pattern='q'/></phase>
        <pattern id='p'>{}</pattern><pattern id='q'>{}</pattern></schema>",
        says("a", "p"),
        says("a", "q<value-of select='$v'/>")
    );
    let site = TestSite::with(&[("d/s.sch", &text)]);
    for (phase, expected) in [("", &["p"][..]), ("#DEFAULT", &["p"]), ("final", &["q2"]), ("#ALL", &["p", "q1"])] {
        assert_eq!(messages(&site.outcome(&format!("schematron=d/s.sch;phase={phase}"), "a.xml", "<a/>")), expected);
    }
    assert_bad_schema(&site, "schematron=d/s.sch;phase=finl", &["no phase `finl`", "`draft`, `final` or `#ALL`"]);
    let member = "<?xml-model href='s.sch' phase='final'?><a/>";
    assert_eq!(messages(&site.outcome("schematron=yes;xml-model=yes", "a.xml", member)), ["q2"]);
    assert_eq!(messages(&site.outcome("schematron=yes;xml-model=yes;phase=draft", "a.xml", member)), ["p"]);
    site.refuses("schematron=yes;xml-model=yes;phase=finl", member, &["no phase `finl`"]);
}

#[test]
fn a_pattern_may_check_other_documents() {
    let content = format!("<pattern documents='//@href'>{}</pattern>", says("b", "found"));
    let site = TestSite::with(&[("s.sch", &schema(&content)), ("d/other.xml", "<x>\n<b/></x>")]);
    site.refuses("schematron=s.sch", "<b href='other.xml'/>", &["other.xml:2:", "found"]);
    site.refuses("schematron=s.sch", "<b href='none.xml'/>", &["none.xml"]);
    site.accepts("schematron=s.sch", "<b/>");
}

#[test]
fn what_is_not_understood_refuses_the_schema_by_name_and_line() {
    let test = |text: &str| rule("a", &format!("<assert test=\"{text}\"/>"));
    for (content, words) in [
        ("<xsl:function name='f'/>".to_owned(), &["`xsl:function`", "filter"][..]),
        ("<xsl:include href='f.xsl'/>".to_owned(), &["`xsl:include`", "filter"]),
        (rule("a", "<assert test='1'><xsl:if test='1'/></assert>"), &["`xsl:if`"]),
        (rule("a", "<let name='v'><b xmlns=''><xsl:for-each select='*'/></b></let>"), &["`xsl:for-each`"]),
        (rule("a", "<asert test='1'/>"), &["`asert`"]),
        (rule("a", "<assert/>"), &["`test`"]),
        (rule("a", "<extends rule='none'/>"), &["`none`"]),
        (rule("a", "<assert test='1' diagnostics='none'/>"), &["`none`"]),
        (rule("a", "<let name='v' value='1'/><let name='v' value='2'/>"), &["`v` is defined twice"]),
        ("<pattern><assert test='1'/></pattern>".to_owned(), &["`assert` inside `pattern`"]),
        ("<pattern><rule context='a' visit-each='b'/></pattern>".to_owned(), &["`visit-each`"]),
        ("<pattern is-a='none'/>".to_owned(), &["`none`"]),
        ("<include href='s.sch'/>".to_owned(), &["includes itself"]),
        ("<include href='none.sch'/>".to_owned(), &["none.sch"]),
        ("<include xmlns='http://www.w3.org/2001/XInclude' href='s.sch'/>".to_owned(), &["Schematron's `include`"]),
        (test("$none"), &["`none`", "`let`"]),
        (test("tei:p"), &["`tei`", "`ns`"]),
        (test("unparsed-text('a')"), &["`unparsed-text()`", "filter"]),
        (test("collection('a')"), &["`collection()`"]),
        (test("a ! b"), &["XPath 2.0", "`! b` is unexpected", "filter"]),
        (test(&format!("{}1{}", "(".repeat(5000), ")".repeat(5000))), &["nests deeper"]),
    ] {
        let site = TestSite::with(&[("s.sch", &schema(&content))]);
        assert_bad_schema(&site, "schematron=s.sch", &[words, &["s.sch:2:", "`schematron`"]].concat());
    }
    let site =
        TestSite::with(&[("s.sch", &format!("<schema {SCH} queryBinding='stx'/>")), ("s.rnc", "element a {empty}")]);
    assert_bad_schema(&site, "schematron=s.sch", &["`stx`"]);
    assert_bad_schema(&site, "schematron=s.rnc", &["no Schematron rules"]);
}

#[test]
fn embedded_rules_are_obeyed_on_request_and_otherwise_named() {
    let s = "xmlns:s='http://purl.oclc.org/dsdl/schematron'";
    let rules = "<s:ns prefix='n' uri='urn:n'/>\n<s:pattern><s:rule context='n:a'><s:assert test='@n'>No n.</s:assert>
        </s:rule></s:pattern>";
    let rng = format!(
        "<element xmlns='http://relaxng.org/ns/structure/1.0' {s} name='a' ns='urn:n'>{rules}<empty/></element>"
    );
    let xsd = format!(
        "<schema xmlns='http://www.w3.org/2001/XMLSchema' {s} targetNamespace='urn:n'><element name='a'>\
         <annotation><appinfo>{rules}</appinfo></annotation></element></schema>"
    );
    let rnc = "namespace s = 'http://www.ascc.net/xml/schematron' namespace n = 'urn:n'
        [ s:ns [ prefix = 'n' uri = 'urn:n' ] s:rule [ context = 'n:a' s:assert [ test = '@n' 'No n.' ] ] ] element n:a { empty }";
    let site = TestSite::with(&[("s.rng", &rng), ("s.xsd", &xsd), ("s.rnc", rnc)]);
    for name in ["s.rng", "s.xsd", "s.rnc"] {
        let outcome = |more: &str| site.outcome(&format!("schema={name};{more}"), "a.xml", "<a xmlns='urn:n'/>");
        assert_eq!(messages(&outcome("validation=strict;schematron=yes")), ["No n."], "{name}");
        assert_eq!(messages(&outcome(&format!("schematron={name}"))), ["No n."], "{name}");
        assert!(outcome("validation=strict;schematron=no").diagnostics.is_empty());
        let skipped = outcome("validation=strict");
        assert!(skipped.result.is_ok() && messages(&skipped)[0].contains("`schematron=yes`"));
        assert!(skipped.diagnostics[0].example.ends_with(&format!("{name}:2")), "{:?}", skipped.diagnostics);
    }
}

#[test]
fn models_that_name_schematron_are_obeyed_once() {
    let grammar = format!(
        "<element xmlns='http://relaxng.org/ns/structure/1.0' name='a'><empty/><pattern {SCH}>{}</pattern></element>",
        says("a", "inside")
    );
    let site =
        TestSite::with(&[("d/g.rng", &grammar), ("d/s.sch", &schema(&rule("a", "<report test='1'>own</report>")))]);
    let model = |href: &str| format!("<?xml-model href='{href}' schematypens='http://purl.oclc.org/dsdl/schematron'?>");
    let member = format!("<?xml-model href='g.rng'?>{}{}<a/>", model("g.rng"), model("s.sch"));
    for more in ["", "validation=strict", "validation=strict;schema=d/g.rng"] {
        let outcome = site.outcome(&format!("xml-model=yes;schematron=yes;{more}"), "a.xml", &member);
        assert_eq!(messages(&outcome), ["inside", "own"], "{more}");
    }
    assert_eq!(site.outcome("xml-model=yes;validation=strict", "a.xml", &member).diagnostics.len(), 1);
    let only = format!("{}<b/>", model("s.sch"));
    site.accepts("xml-model=yes;validation=strict;schematron=yes", &only);
    site.refuses("xml-model=yes;validation=strict", &only, &["only Schematron", "`schematron=yes`"]);
    site.refuses("xml-model=yes;schematron=yes", format!("{}<b/>", model("none.sch")), &["none.sch"]);
}

#[test]
fn rules_are_held_to_the_limits_and_cost_one_member() {
    let slow = "some $a in 1 to 9999, $b in 1 to 9999, $c in 1 to 9999 satisfies $a + $b + $c = 0";
    let large = "string-join(for $a in 1 to 9999, $b in 1 to 9999 return string(.), '')";
    let content =
        [("slow", slow), ("large", large)].map(|(name, test)| rule(name, &format!("<assert test=\"{test}\"/>")));
    let mut site = TestSite::with(&[("s.sch", &schema(&content.concat()))]);
    site.limits.process_memory = 200 << 20;
    let processor = site.processor("schematron=s.sch");
    let member = format!("<large>{}</large>", "x".repeat(1 << 20));
    assert_refused(site.process(&processor, "a.xml", member).unwrap(), &["process-memory"]);
    assert!(site.process(&processor, "a.xml", "<a/>").unwrap().result.is_ok());
    site.limits.process_time = std::time::Duration::from_secs(2);
    site.refuses("schematron=s.sch", "<slow/>", &["process-time"]);
}
