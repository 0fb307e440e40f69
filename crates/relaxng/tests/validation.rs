//! Schemas and documents, through the crate's whole interface.

// Clippy exempts tests, but not their helpers.
#![allow(clippy::unwrap_used)]

mod support;

use std::rc::Rc;

use collectionfs_relaxng::datatypes::{Context, Regex};
use collectionfs_relaxng::{Grammar, Location, NAMESPACE, NameRef, SchemaError, Syntax, Validator};
use support::{Files, element, parse, validate};

/// A text that starts with `<` is in the XML syntax, and `@` stands for the declaration of its namespace.
fn files(texts: &[(&str, &str)]) -> Files {
    let syntax = |text: &str| match text.starts_with('<') {
        true => {
            Syntax::Xml(element(parse(&text.replace('@', &format!("xmlns='{NAMESPACE}'"))).unwrap().root_element()))
        }
        false => Syntax::Compact(text.to_owned()),
    };
    Files(texts.iter().map(|(name, text)| ((*name).to_owned(), syntax(text))).collect())
}

fn compile(texts: &[(&str, &str)]) -> Result<Rc<Grammar>, SchemaError> {
    files(texts).schema(texts[0].0)?.compile(true).map(Rc::new)
}

fn grammar(text: &str) -> Rc<Grammar> {
    compile(&[("s", text)]).unwrap()
}

/// Each as `line: message`.
fn errors(grammar: &Rc<Grammar>, document: &str) -> Vec<String> {
    let report = validate(grammar, parse(document).unwrap().root_element(), &["logo"]);
    report.violations.iter().map(|one| format!("{}: {}", one.location.position.0, one.message)).collect()
}

#[track_caller]
fn judge(grammar: &Rc<Grammar>, valid: &[&str], invalid: &[&str]) {
    valid.iter().for_each(|document| assert_eq!(errors(grammar, document), [""; 0], "{document}"));
    invalid.iter().for_each(|document| assert_ne!(errors(grammar, document), [""; 0], "{document}"));
}

#[test]
fn patterns_of_one_name_compete_until_the_end_tag() {
    let schema = r#"element r {
        (element a { attribute k { "1" } }, element b { empty }) | (element a { attribute k { "2" } }, element c { empty })
        | (element a { element a { xsd:int } }, element d { empty }) | (element a { element a { "x" } }, element e { empty }) }"#;
    let valid =
        ["<r><a k='1'/><b/></r>", "<r><a k='2'/><c/></r>", "<r><a><a>1</a></a><d/></r>", "<r><a><a>x</a></a><e/></r>"];
    judge(&grammar(schema), &valid, &["<r><a k='1'/><c/></r>", "<r><a><a>1</a></a><e/></r>"]);
}

#[test]
fn white_space_counts_only_in_a_value() {
    let schema = "element r { element s { string 'a' }?, element e { empty }?, element n { xsd:int? }?,
        element l { list { xsd:int, xsd:int+ } }?, element m { mixed { element e { empty } } }? }";
    let valid = ["<r> <s>a</s> <e> </e><n> </n> <l> 1\n2 </l><m>x<e/>y</m></r>", "<r><n>1<!-- -->2</n></r>"];
    judge(&grammar(schema), &valid, &["<r><s> a</s></r>", "<r><e>x</e></r>", "<r><l>1</l></r>", "<r>x</r>"]);
}

#[test]
fn an_include_replaces_and_combines_and_hands_down_its_namespace() {
    let main = "namespace n = 'urn:n' include 'sub/base' inherit = n { start = element memo { inline* } }
        inline |= element own { grammar { start = parent inline } }";
    let base = "<grammar @><start><element name='book'><data type='unknown'/></element></start>
        <define name='inline'><externalRef xml:base='deep/' href='em'/></define></grammar>";
    let grammar = compile(&[("main", main), ("sub/base", base), ("sub/deep/em", "element em { text }")]).unwrap();
    judge(&grammar, &["<memo><own><em xmlns='urn:n'/></own></memo>"], &["<book xmlns='urn:n'/>", "<memo><em/></memo>"]);
}

#[test]
fn the_compact_syntax_has_escapes_exceptions_and_annotations() {
    let schema = r#"namespace x = "urn:x"
        ## Documentation.
        [ x:note [ "a" x:b [ c = "d" ] ] ] start = element \text | \x{61} { \element >> x:after [ ] }
        x:between [ ]
        \element = attribute * - (x:* | no) { xsd:token { pattern = "[a-z]+" ~ '''\d?''' } - ("none" | "nil") }*"#;
    let invalid = ["<a b='none'/>", "<a b='c12'/>", "<a no='c'/>", "<a xmlns:x='urn:x' x:b='c'/>"];
    judge(&grammar(schema), &["<text b='c1'/>", "<a/>"], &invalid);
}

#[test]
fn one_slip_is_one_error_that_says_what_was_expected() {
    let grammar = grammar(
        r#"element r { element head { xsd:int }, element p { attribute n { "a" | "b" }, attribute to { list { xsd:int+ } }?,
            text }*, element end { (attribute x { text } | attribute y { text }), attribute z { text }? } }"#,
    );
    let document = "<r>\n<p n='a'/>\n<p n='c' to='1 x'/>\n<p m='a'><head>y</head></p>\n<q><r/></q> stray\n<end/></r>";
    let expected = [
        "2: the element `p` is not allowed yet in `r`; expected `head`",
        "3: the attribute `n` of `p` may not be `c`; expected `a` or `b`",
        "3: the attribute `to` of `p` may not be `1 x`; expected an xsd:int in place of `x`",
        "4: `p` may not have the attribute `m`; expected `n` or `to`",
        "4: `p` lacks the attribute `n`",
        "4: the element `head` is not allowed here in `p`; expected text or the end of `p`",
        "4: `head` may not hold `y`; expected an xsd:int",
        "5: the element `q` is not allowed here in `r`; expected `end` or `p`",
        "5: `r` is incomplete; expected `head`",
        "5: the text `stray` is not allowed here in `r`; expected `end` or `p`",
        "6: `end` lacks an attribute; expected `x` or `y`",
    ];
    assert_eq!(errors(&grammar, document), expected);
    let one = ["1: the element `b` is not allowed here in `head`; expected an xsd:int"];
    assert_eq!(errors(&grammar, "<r><head>1<b/>2</head><end x=''/></r>"), one);
}

#[test]
fn a_long_list_of_names_starts_with_the_nearest() {
    let names: String = (0..30).map(|number| format!("e{number} | ")).collect();
    let found = errors(&grammar(&format!("element r {{ element {names} title {{ empty }}* }}")), "<r><titel/></r>");
    assert!(found[0].contains("expected `title`, `e0`") && found[0].ends_with("one of 20 others"), "{found:?}");
}

#[test]
fn errors_past_the_limit_are_counted() {
    let document = format!("<r>{}</r>", "<a/>".repeat(130));
    let report = validate(&grammar("element r { empty }"), parse(&document).unwrap().root_element(), &[]);
    assert_eq!((report.violations.len(), report.omitted), (100, 30));
}

#[test]
fn ids_are_unique_and_found_unless_the_grammar_leaves_them_open() {
    let p = "element p { attribute id { xsd:ID }?, attribute to { xsd:IDREFS }? }";
    let checked = grammar(&format!("start = element r {{ {p}* }} unused = element * {{ attribute * {{ text }}* }}"));
    let expected = [
        "3: the attribute `id`: `a` is already the id of another element",
        "1: the attribute `to`: `b` is the id of no element",
    ];
    assert_eq!(errors(&checked, "<r><p to='a b'/>\n<p id='a'/>\n<p id=' a '/></r>"), expected);
    let open = grammar(&format!("element r {{ {p}*,\nelement * {{ attribute * {{ text }}* }}? }}"));
    assert_eq!(open.ids_unchecked().map(|why| why.position.0), Some(2));
    judge(&open, &["<r><p id='a'/><p id='a'/></r>"], &[]);
}

#[test]
fn a_bad_schema_has_its_file_and_line() {
    for (part, words) in [
        ("a =\nelement x { b }", "`b` is not defined"),
        ("a = empty\na = text", "`a` is defined twice"),
        ("a = b\nb = a?", "`a` refers to itself"),
        ("a = text,\ntext | empty", "cannot be mixed"),
        ("a =\nn:t", "prefix `n`"),
        ("a =\nxsd:int { length = '1' }", "`length`"),
        ("a =\nxsd:int 'x'", "not an xsd:int"),
        ("a =\nxsd:string { pattern = 'a\\/' }", "not an escape"),
        ("a = attribute n { text },\nattribute n { text }?", "`n` could occur twice"),
        ("a =\nattribute * { text }", "must be repeatable"),
        ("a =\nattribute n { element e { empty } }", "an attribute cannot hold an element"),
        ("a =\nlist { text }", "a list cannot hold `text`"),
        ("a =\n(attribute n { text }, text)+", "cannot be repeated"),
        ("a = element e { empty },\nxsd:int", "outside a list"),
        ("a = element e { empty } &\nelement * { empty }", "`e` is in two operands"),
        ("a = empty\ninclude 'main'", "leads back to itself"),
        ("a = empty\ninclude 'gone'", "there is no gone"),
        ("<grammar @><define name='a'>\n<elemnt/></define></grammar>", "`elemnt`"),
    ] {
        let error = compile(&[("main", "include 'part' start = element r { a }"), ("part", part)]).unwrap_err();
        assert!(error.to_string().starts_with("part:2:") && error.message.contains(words), "{part}: {error}");
    }
    // What `notAllowed` removes breaks no restriction.
    judge(&grammar("element r { empty | (list { text }, element e { xsd:int+ }, notAllowed) }"), &["<r/>"], &[]);
}

#[test]
fn nesting_is_limited_and_length_is_not() {
    let chain = |count: usize, body: fn(usize) -> String| -> String {
        let links: String = (0..count).map(|n| format!("a{n} = {}\n", body(n + 1))).collect();
        format!("start = element r {{ a0 }}\n{links}a{count} = element e {{ empty }}?")
    };
    // The workers have a far larger stack than a test's thread.
    let test = move || {
        for schema in [format!("element r {{ {}empty", "(".repeat(100_000)), chain(5000, |n| format!("a{n}+"))] {
            assert!(compile(&[("s", &schema)]).unwrap_err().message.contains("nested"));
        }
        judge(&grammar(&chain(60, |n| format!("a{n} | a{n}+"))), &["<r><e/><e/></r>"], &["<r><f/></r>"]);
        let wide: Vec<String> = (0..5000).map(|n| format!("element e{n} {{ empty }}?")).collect();
        judge(
            &grammar(&format!("element r {{ {} }}", wide.join(", "))),
            &["<r><e7/><e4999/></r>"],
            &["<r><e7/><e6/></r>"],
        );
    };
    std::thread::Builder::new().stack_size(32 << 20).spawn(test).unwrap().join().unwrap();
}

/// Nearly every subset of the names is a new derivative, so the validator must forget them again and again.
#[test]
fn the_verdict_outlasts_the_derivatives_that_led_to_it() {
    struct NoContext;
    impl Context for NoContext {
        fn namespace(&self, _: &str) -> Option<&str> {
            None
        }
        fn is_unparsed_entity(&self, _: &str) -> bool {
            false
        }
    }
    let names: Vec<String> = (0..64).map(|number| format!("e{number}")).collect();
    let all: Vec<String> = names.iter().map(|name| format!("element {name} {{ empty }}")).collect();
    let mut validator = Validator::new(grammar(&format!("element r {{ element g {{ {} }}+ }}", all.join(" & "))), 9);
    let start = |validator: &mut Validator, local: &str| {
        validator.start(NameRef { prefix: "", local, namespace: "" }, [], Location::default(), &NoContext);
    };
    start(&mut validator, "r");
    let (mut order, mut chance) = (names.clone(), 1_u64);
    for round in (0..2000).rev() {
        for index in 0..order.len() {
            chance = chance.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            order.swap(index, (chance >> 58) as usize);
        }
        start(&mut validator, "g");
        for name in order.iter().filter(|name| round > 0 || *name != "e7") {
            start(&mut validator, name);
            validator.end(Location::default(), &NoContext);
        }
        validator.end(Location::default(), &NoContext);
    }
    validator.end(Location::default(), &NoContext);
    let messages: Vec<String> = validator.finish().violations.into_iter().map(|one| one.message).collect();
    assert_eq!(messages, ["`g` is incomplete; expected `e7`"]);
}

#[test]
fn schematron_is_handed_out_from_each_file_with_its_place() {
    let main = "namespace s = 'urn:s' namespace t = 'urn:t' include 'part'\ns:ns [ prefix = 't' ]
        start = [ s:pattern [ s:rule [ context = 't:r' 'text' ] ] ] element r { a }";
    let part = "<grammar @ xmlns:s='urn:s'><define name='a'><empty/>\n<s:pattern/></define></grammar>";
    let found = files(&[("main", main), ("part", part)]).schema("main").unwrap().annotations(&["urn:s"]);
    let places: Vec<_> =
        found.iter().map(|one| (&*one.url, one.element.position.0, &*one.element.name.local)).collect();
    assert_eq!(places, [("main", 2, "ns"), ("main", 3, "pattern"), ("part", 2, "pattern")]);
    assert!(found[1].element.declarations.contains(&("t".into(), "urn:t".into())));
    assert_eq!(found[1].element.elements().next().unwrap().attribute("context"), Some("t:r"));
}

#[test]
fn datatypes_read_and_compare_values_as_xsd_says() {
    let cases: &[(&str, &[&str], &[&str])] = &[
        (
            "xsd:anyURI",
            &["", "a b", "#a", "http://[::1]:8/é?[1]", "x:[1]"],
            &["#a #b", "100%", "a:", "1a:b", "a[1]", "//"],
        ),
        ("xsd:base64Binary { length = '4' }", &["YWJj\n YQ=="], &["YWJj", "YWJjYR==", "YWJjYQ"]),
        ("xsd:hexBinary 'aB'", &[" Ab "], &["a b", "ab0", "+b"]),
        ("xsd:date", &["2000-02-29", "-0001-02-29Z", "12345-01-01-14:00"], &["1900-02-29", "0000-01-01", "2000-1-01"]),
        (
            "xsd:dateTime '2000-01-02T00:00:00Z'",
            &["2000-01-01T24:00:00Z", "2000-01-02T01:00:00.0+01:00"],
            &["2000-01-02T00:00:00"],
        ),
        (
            "xsd:date { minExclusive = '2000-01-02Z' }",
            &["2000-01-03", "2000-01-02-01:00"],
            &["2000-01-02", "1999-12-31Z"],
        ),
        ("xsd:duration { maxExclusive = 'P1M' }", &["P27D", "-P1Y", "PT1.5S"], &["P28D", "P", "P1DT", "P1S"]),
        (
            "xsd:decimal { totalDigits = '3' minInclusive = '-1.5' }",
            &["-1.50", "012.30", ".5"],
            &["-1.51", "1234", "1e1", "."],
        ),
        ("xsd:unsignedByte", &["-0", "+255"], &["256", "1.0", ""]),
        ("xsd:float '1'", &["1e0", "1.00000001"], &["1.1", "1f"]),
        ("xsd:double", &["INF", "NaN", "-.5E-3"], &["+INF", "inf", "infinity", "nan", "e1"]),
        ("xsd:QName 'xml'", &[" xml "], &["u:xml", "p:xml"]),
        ("xsd:ENTITIES", &["logo logo"], &["", "logo other"]),
        ("xsd:language", &["de-1996"], &["de-", "1de"]),
        ("xsd:token { maxLength = '3' pattern = '.* .*' pattern = 'é.*' }", &[" é \n b "], &["é bc", "éb", "a b"]),
    ];
    for (pattern, valid, invalid) in cases {
        let grammar = grammar(&format!("element r {{ {pattern} }}"));
        let is_valid = |value| errors(&grammar, &format!("<r xmlns:p='urn:p'>{value}</r>")).is_empty();
        valid.iter().for_each(|value| assert!(is_valid(value), "{pattern}: {value}"));
        invalid.iter().for_each(|value| assert!(!is_valid(value), "{pattern}: {value}"));
    }
}

#[test]
fn regular_expressions_are_those_of_xsd() {
    for (expression, good, bad) in [
        ("^a|b$", "^a", "a"),
        (r"[\i-[:]]\c*", "é-1:", ":a"),
        (r"[a-z-[aeiou-[e]]]+", "bez", "baz"),
        (r"[^\p{C}\p{Z}]+", "ẞ😀", "\u{e000}"),
        (r"\p{IsGreek}\P{IsBasicLatin}\p{IsLatin-1Supplement}", "αβé", "αbé"),
        (r"\w{1,2000}\s\d", "é+ ٣", "a_ 1"),
        (r"[-a][a-][+--].", "-a,é", "-a,\n"),
        ("(a*)*b|", "", &"a".repeat(200)),
    ] {
        let regex = Regex::new(expression).unwrap();
        assert!(regex.matches(good) && !regex.matches(bad), "{expression}");
    }
    for wrong in
        ["(a", "a)", "a**", "a*?", "(?:a)", "[]", "[b-a]", r"\b", r"\p{Foo}", "a{2,1}", "a{,1}", "(a{9999}){9999}"]
    {
        assert!(Regex::new(wrong).is_err(), "{wrong}");
    }
}
