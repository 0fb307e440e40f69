//! Runs jing's test suites: `cargo run -p collectionfs-relaxng --example suites -- spectest.xml ...`.
//! It prints each miss and the scores, and fails if there is a miss.

#[path = "../tests/support/mod.rs"]
mod support;

use std::collections::BTreeMap;
use std::error::Error;
use std::rc::Rc;

use collectionfs_relaxng::datatypes::XSD_LIBRARY;
use collectionfs_relaxng::{Element, NAMESPACE, Syntax, compact};
use roxmltree::Node;
use support::{Files, element, parse, validate};

type Outcome = Result<(), Box<dyn Error>>;

/// The hits and the cases of each kind.
#[derive(Default)]
struct Scores(BTreeMap<&'static str, (u32, u32)>);

impl Scores {
    fn count(&mut self, kind: &'static str, case: Node, is_hit: bool, detail: &str) {
        let (hits, cases) = self.0.entry(kind).or_default();
        (*hits, *cases) = (*hits + u32::from(is_hit), *cases + 1);
        if !is_hit {
            println!("miss on line {}, {kind}: {detail}", case.document().text_pos_at(case.range().start).row);
        }
    }
}

fn main() -> Outcome {
    let mut scores = Scores::default();
    for path in std::env::args().skip(1) {
        // roxmltree would not read these references in the name of a tag, where one entity of the suite has them.
        let text = std::fs::read_to_string(path)?.replace("<&#xE14;&#xE35;/>", "<\u{e14}\u{e35}/>");
        for node in parse(&text)?.descendants() {
            match (node.tag_name().name(), children(node, "compact").next()) {
                ("testCase", Some(compact)) => compact_case(node, compact, &mut scores),
                ("testCase", None) => case(node, &mut scores),
                ("datatype", _) => datatype(node, &mut scores)?,
                _ => {}
            }
        }
    }
    scores.0.iter().for_each(|(kind, (hits, cases))| println!("{kind}: {hits} of {cases}"));
    let is_perfect = !scores.0.is_empty() && scores.0.values().all(|(hits, cases)| hits == cases);
    if is_perfect { Ok(()) } else { Err("not every case passed".into()) }
}

fn children<'a>(node: Node<'a, 'a>, name: &'a str) -> impl Iterator<Item = Node<'a, 'a>> {
    node.children().filter(move |child| child.has_tag_name(name))
}

fn text(node: Node) -> String {
    node.children().filter(Node::is_text).filter_map(|child| child.text()).collect()
}

fn add_files(node: Node, directory: &str, files: &mut Files) {
    for child in node.children() {
        let path = format!("{directory}{}", child.attribute("name").unwrap_or("main"));
        let syntax =
            || child.first_element_child().map_or(Syntax::Compact(text(child)), |root| Syntax::Xml(element(root)));
        match child.tag_name().name() {
            "dir" => add_files(child, &format!("{path}/"), files),
            "resource" | "correct" | "incorrect" => _ = files.0.insert(path, syntax()),
            _ => {}
        }
    }
}

fn case(node: Node, scores: &mut Scores) {
    let mut files = Files::default();
    add_files(node, "", &mut files);
    let grammar = files.schema("main").and_then(|schema| schema.compile(true)).map(Rc::new);
    match children(node, "correct").next() {
        Some(_) => scores.count("correct schemas", node, grammar.is_ok(), &format!("{grammar:?}")),
        None => scores.count("incorrect schemas", node, grammar.is_err(), "accepted"),
    }
    for instance in children(node, "valid").chain(children(node, "invalid")) {
        let report =
            grammar.as_ref().ok().zip(instance.first_element_child()).map(|(it, root)| validate(it, root, &[]));
        let is_hit = report.as_ref().is_some_and(|report| report.is_valid() == instance.has_tag_name("valid"));
        scores.count("instances", instance, is_hit, &format!("{report:?}"));
    }
}

/// A correct case must translate to the schema that the suite gives in the XML syntax. Many are only fragments.
fn compact_case(node: Node, compact: Node, scores: &mut Scores) {
    let Some(correct) = children(compact, "correct").next() else {
        let mut files = Files::default();
        add_files(compact, "", &mut files);
        return scores.count("incorrect compact schemas", node, files.schema("main").is_err(), "accepted");
    };
    let ours = compact::translate("main", &text(correct)).map(|root| outline(&root, "", ""));
    let xml = children(node, "xml").flat_map(|xml| children(xml, "correct")).find_map(|it| it.first_element_child());
    let theirs = xml.map(|root| outline(&element(root), "", ""));
    let is_hit = ours.as_ref().is_ok_and(|ours| theirs.as_ref().is_none_or(|theirs| ours == theirs));
    scores.count("correct compact schemas", node, is_hit, &format!("\n{ours:?}\n{theirs:?}"));
}

/// A schema without its annotations, in one of the several ways to write it.
fn outline(element: &Element, namespace: &str, library: &str) -> String {
    let (kind, text) = (&*element.name.local, element.texts().collect::<String>());
    let namespace = element.attribute("ns").unwrap_or(namespace);
    let library = element.attribute("datatypeLibrary").unwrap_or(library);
    let name = |name: &str, default| {
        let (prefix, local) = name.trim().split_once(':').unwrap_or(("", name.trim()));
        let declared = element.declarations.iter().find(|(own, _)| own == prefix && !prefix.is_empty());
        let xml = (prefix == "xml").then_some("http://www.w3.org/XML/1998/namespace");
        format!("{{{}}}{local} ", declared.map(|(_, namespace)| &**namespace).or(xml).unwrap_or(default))
    };
    let own = element.elements().filter(|child| child.name.namespace == NAMESPACE);
    let implied = match kind {
        "choice" | "interleave" => "",
        "except" => "choice(",
        _ => "group(",
    };
    let inside = own.map(|child| outline(child, namespace, library)).map(|child| match child.strip_prefix(implied) {
        Some(operands) if !implied.is_empty() => operands[..operands.len() - 1].to_owned(),
        _ if kind == "attribute" && child == "text()" => String::new(),
        _ => child,
    });
    let inside: String = inside.collect();
    let head = match (kind, element.attribute("name"), element.attribute("type")) {
        ("name", ..) => return name(&text, namespace),
        ("element", Some(own), _) => name(own, namespace),
        ("attribute", Some(own), _) => name(own, element.attribute("ns").unwrap_or("")),
        ("nsName", ..) => namespace.to_owned(),
        ("value", _, None) => format!(" token {text:?}"),
        ("value", _, Some(datatype)) => format!("{library} {datatype} {text:?}"),
        ("data", _, Some(datatype)) => format!("{library} {datatype} "),
        (_, own, _) => [own, element.attribute("combine"), Some(text.trim())].into_iter().flatten().collect(),
    };
    format!("{kind}({head}{inside})")
}

fn datatype(node: Node, scores: &mut Scores) -> Outcome {
    let name = node.attribute("name").unwrap_or_default();
    // Checks `instance` against a `value` like `sample`, or else against `data` with any parameter.
    let mut check = |sample: Option<Node>, param: Option<(&str, &str)>, instance: Node, is_valid: bool| -> Outcome {
        let param = param.map(|(name, value)| format!("<param name='{name}'>{value}</param>")).unwrap_or_default();
        let kind = if sample.is_some() { "value" } else { "data" };
        let pattern = format!("<{kind} type='{name}' datatypeLibrary='{XSD_LIBRARY}'>{param}</{kind}>");
        let any = "<zeroOrMore><attribute><anyName/></attribute></zeroOrMore>";
        let schema = format!("<element xmlns='{NAMESPACE}'><anyName/>{any}{pattern}</element>");
        let mut root = element(parse(&schema)?.root_element());
        if let (Some(sample), Some(collectionfs_relaxng::Node::Element(value))) = (sample, root.children.last_mut()) {
            Element { declarations: value.declarations, children: value.children, .. } = element(sample);
        }
        let grammar = Files([("main".to_owned(), Syntax::Xml(root))].into()).schema("main")?.compile(false)?;
        let entities: Vec<&str> = instance.attribute("internalSubset").unwrap_or_default().split(' ').collect();
        let report = validate(&Rc::new(grammar), instance, &entities);
        scores.count("datatype checks", instance, report.is_valid() == is_valid, &format!("{name} {param} {report:?}"));
        Ok(())
    };
    for test in node.children() {
        match (test.tag_name().name(), &children(test, "value").collect::<Vec<_>>()[..]) {
            (kind @ ("valid" | "invalid"), _) => check(None, None, test, kind == "valid")?,
            ("length", _) => check(None, test.attribute("value").map(|length| ("length", length)), test, true)?,
            (kind @ ("lessThan" | "incomparable"), &[less, more]) => {
                for (bound, other, facets) in [(less, more, ["min", "max"]), (more, less, ["max", "min"])] {
                    let [near, far] = facets.map(|side| format!("{side}Exclusive"));
                    check(None, Some((&near, &text(bound))), other, kind == "lessThan")?;
                    check(None, Some((&near, &text(bound))), bound, false)?;
                    check(None, Some((&far, &text(bound))), other, false)?;
                }
            }
            ("equiv", _) => {
                let values = || test.descendants().filter(|node| node.has_tag_name("value"));
                for (one, other) in values().flat_map(|one| values().map(move |other| (one, other))) {
                    check(Some(one), None, other, one.parent() == other.parent())?;
                }
            }
            _ => {}
        }
    }
    Ok(())
}
