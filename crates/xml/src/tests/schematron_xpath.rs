//! The expressions and patterns of Schematron rules, and the documents that they load.

use super::schematron::{SCH, found, messages, rule, schema};
use super::*;

const DOCUMENT: &str = "<?top x?><a n='1' xmlns:q='urn:q'><b n='2' k='x'>one<c n='3' xml:id='three'/>two</b>\
    <!--note--><b n='4'><c n='5'/><c n='6' k='y'><q:c n='7' q:k='z'/></c></b><d n='8' ref='three'/></a>";

const DECLARATIONS: &str = "<ns prefix='p' uri='urn:q'/><xsl:key name='k' match='*[@k]' use='@k, name()'/>";

fn value_of(select: &str) -> String {
    format!("<report test='true()'>=<value-of select=\"{select}\"/></report>")
}

#[test]
fn contexts_match_what_the_same_path_selects() {
    let contexts = [
        ("c", "3 5 6"),
        ("*:c", "3 5 6 7"),
        ("p:*", "7"),
        ("/a/b | d", "2 4 8"),
        ("/b", ""),
        ("/*", "1"),
        ("a//c", "3 5 6"),
        ("//b[2]//*", "5 6 7"),
        ("c[1]", "3 5"),
        ("c[last()]", "3 6"),
        ("c[@k][1]", "6"),
        ("c[1][@k]", ""),
        ("*[position() = 2]", "4 6"),
        ("*[count(*)]", "2 4"),
        ("*[@p:k]", "7"),
        ("*[not(@k)][@ref]", "8"),
        ("c[../@n = current()/@n - 1]", "3 5"),
        ("b/@k", "x"),
        ("c/@*[. = 'y']", "y"),
        ("a//@k", "x y"),
        ("b[1]/node()", "one 3 two"),
        ("text()[2]", "two"),
        ("comment() | processing-instruction('top')", "x note"),
        ("(b | d)[@n > 2]", "4 8"),
        ("a/(b | d)", "2 4 8"),
        ("key('k', 'y')/*", "7"),
        ("id('three')", "3"),
        ("/", "onetwo"),
        ("document-node()/a", "1"),
    ];
    for (context, expected) in contexts {
        let found = found(&format!("{DECLARATIONS}{}", rule(context, &value_of("(@n, .)[1]"))), DOCUMENT);
        assert_eq!(found.join(" ").replace('=', ""), expected, "{context}");
    }
}

#[test]
fn expressions_see_the_whole_data_model() {
    let cases = [
        ("//c/@n", "3 5 6"),
        ("//c[1]/@n", "3 5"),
        ("(//c)[2]/@n, /descendant::c[3]/@n", "5 6"),
        ("//*:c[@n > 5]/name()", "c q:c"),
        ("//b[2]//c/@n, count(.//d)", "5 6 0"),
        ("//*//p:c/@n", "7"),
        ("preceding::*/@n", "2 3 4 5 6 7"),
        ("preceding-sibling::node()[2]", "note"),
        ("//@k/following::*[1]/@n", "3 7"),
        ("//p:c/ancestor::*[1]/@*", "6 y"),
        ("string(..), ../b[1]/text()", "onetwo one two"),
        ("/processing-instruction()/(name(), string())", "top x"),
        ("namespace::*/name(), namespace-uri-for-prefix('q', .)", "xml q urn:q"),
        ("id(@ref)/@n, //*[@xml:id = current()/@ref]/@n", "3 3"),
        ("key('k', ('y', 'b', 'x'))/@n, key('k', 'c', ../b[1])", "2 6"),
        ("generate-id() = generate-id(//d), generate-id() = generate-id(@n), generate-id(x)", "true false"),
        ("for $x in (1, 2) return $x * $later", "8 16"),
        ("$tree/*/@n, $typed instance of xs:integer", "9 true"),
        ("string-join(//c/@n), head(//c)/@n, tail(//c)/@n, contains-token(('a b', 'c'), 'b')", "356 3 5 6 true"),
        ("$text, count($text/text())", "it's 2 4 1"),
        ("ends-with(base-uri(), 'd/a.xml'), ends-with(resolve-uri('x'), 'd/x')", "true false"),
    ];
    let variables =
        "<let name='later' value='for $x in $typed return $x'/><let name='typed' value='//d/@n' as='xs:integer'/>
        <let name='tree'> <t xmlns='' n='9'/> </let><let name='text'>it's <xsl:value-of select='//b/@n'/> </let>";
    for (select, expected) in cases {
        let found = found(&format!("{DECLARATIONS}{variables}{}", rule("d", &value_of(select))), DOCUMENT);
        assert_eq!(found, [format!("={expected}")], "{select}");
    }
}

#[test]
fn a_shortcut_selects_what_the_engine_does() {
    for axis in ["following-sibling", "preceding-sibling", "following", "preceding", "descendant"] {
        let same = |name: &&str| {
            let (fast, slow) = (format!("{axis}::{name}[1]"), format!("{axis}::node()[self::{name}][1]"));
            format!(
                "<assert test='deep-equal({fast}/generate-id(), {slow}/generate-id())'/><report test='{fast}'>+</report>"
            )
        };
        let tests: String = ["*", "c", "*:c", "p:*", "b"].iter().map(same).collect();
        let found = found(&format!("{DECLARATIONS}{}", rule("/ | node() | @*", &tests)), DOCUMENT);
        assert!(found.len() > 5 && found.iter().all(|message| message == "+"), "{found:?}");
    }
}

#[test]
fn a_dtd_tells_which_attributes_are_ids_and_references() {
    let member =
        "<!DOCTYPE a [<!ATTLIST b name ID #IMPLIED to IDREFS #IMPLIED>]><a to='x'><b name='x'/><b to='y x'/></a>";
    assert_eq!(found(&rule("a", &value_of("id('x')/@name, idref('x')")), member), ["=x y x"]);
}

#[test]
fn the_default_binding_converts_values_as_xpath_1_does() {
    let content = rule("a", &["b/@n", "concat(b/@n, '')", "'2' + 1", "'10' > '9'"].map(value_of).concat());
    let site = TestSite::with(&[("s.sch", &format!("<schema {SCH}>{content}</schema>"))]);
    assert_eq!(messages(&site.outcome("schematron=s.sch", "a.xml", DOCUMENT)), ["=2", "=2", "=3", "=true"]);
}

#[test]
fn an_expression_that_fails_is_a_finding_and_the_other_rules_still_run() {
    let content = "<let name='loop' value='$loop'/><pattern><rule context='b'><let name='n' value='xs:integer(@n)'/>
        <assert test='@n = \"x\" or $n = 1'>guarded</assert><assert test='$n = 2'>used</assert></rule>
        <rule context='c[xs:integer(@n) = 1]'/><rule context='c'><assert test='$loop'/></rule></pattern>";
    let found = found(content, "<a><b n='1'/><b n='x'/><c n='x'/></a>");
    let words = ["used", "s.sch:3) cannot be evaluated: in `$n`", "a rule was skipped", "`$loop` depends on itself"];
    assert!(found.len() == 4 && found.iter().zip(words).all(|(found, words)| found.contains(words)), "{found:?}");
}

#[test]
fn a_loaded_document_is_a_dependency_of_just_the_members_that_read_it() {
    let test = "<assert test=\"key('code', @code, doc('codes.xml'))\"/>";
    let content = format!("<xsl:key name='code' match='code' use='.'/>{}", rule("*[@code]", test));
    let site = TestSite::with(&[("s.sch", &schema(&content)), ("codes.xml", "<code>x</code>")]);
    let processor = site.processor("schematron=s.sch");
    let check = |member: &str| {
        let outcome = site.process(&processor, "a.xml", member).unwrap();
        (outcome.result.is_ok(), site.inputs(&outcome).join(" "))
    };
    assert_eq!(check("<a code='x'/>"), (true, "s.sch codes.xml".to_owned()));
    assert_eq!(check("<a/>"), (true, "s.sch".to_owned()));
    assert_eq!(check("<a code='yy'/>"), (false, "s.sch codes.xml".to_owned()));
    site.write("codes.xml", "<code>yy</code>");
    assert_eq!(check("<a code='yy'/>"), (true, "s.sch codes.xml".to_owned()));
}

#[test]
fn a_key_that_depends_on_the_member_is_not_reused_for_the_next() {
    let content = format!(
        "<let name='wanted' value='/*/@n'/><xsl:key name='k' match='b[@n = $wanted]' use='1'/>{}",
        rule("a", &value_of("key('k', 1, doc('list.xml'))/@n"))
    );
    let site = TestSite::with(&[("s.sch", &schema(&content)), ("list.xml", "<l><b n='1'/><b n='2'/></l>")]);
    let processor = site.processor("schematron=s.sch");
    for n in [1, 2] {
        assert_eq!(messages(&site.process(&processor, "a.xml", format!("<a n='{n}'/>")).unwrap()), [format!("={n}")]);
    }
}

#[test]
fn a_member_cannot_make_rules_load_what_it_could_not_load_itself() {
    let content = rule("read", &value_of("document(@href)"))
        + &rule("ask", &value_of("doc-available(resolve-uri(@href, base-uri()))"));
    let site =
        TestSite::with(&[("s.sch", &schema(&content)), ("d/near.xml", "<a>near</a>"), ("far.xml", "<a>secret</a>")]);
    let outcome = |member: &str| site.outcome("schematron=s.sch", "a.xml", member);
    assert_eq!(messages(&outcome("<read href='near.xml'/>")), ["=near"]);
    assert!(messages(&outcome("<read href='../far.xml'/>"))[0].contains("--allow"));
    assert_eq!(messages(&outcome("<ask href='near.xml'/>")), ["=true"]);
    assert_eq!(messages(&outcome("<ask href='../far.xml'/>"))[0], "=false");
    let absent = outcome("<ask href='none.xml'/>");
    assert_eq!((messages(&absent), site.inputs(&absent).pop().unwrap()), (vec!["=false"], "d/none.xml".to_owned()));
}

#[test]
fn a_document_that_is_there_but_unusable_is_a_warning() {
    let content = rule("a", "<report test=\"doc-available('broken.xml')\"/>");
    let site = TestSite::with(&[("s.sch", &schema(&content)), ("broken.xml", "<a>")]);
    let outcome = site.outcome("schematron=s.sch", "a.xml", "<a/>");
    assert!(outcome.result.is_ok() && outcome.diagnostics[0].example.contains("broken.xml:1"));
}
