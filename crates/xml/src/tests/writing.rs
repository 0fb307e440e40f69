//! A member that is written as it is parsed has the same bytes as one that is written from a tree.

use proptest::prelude::*;

use super::*;

const DOCTYPE: &str = "<!DOCTYPE r [<!ELEMENT r (a)*><!ELEMENT a (a)*><!ENTITY blank ' '><!ENTITY tag ' <a> </a> '>\
                       <!NOTATION png SYSTEM 'png'><!ENTITY logo SYSTEM 'logo.png' NDATA png>]>";

const LEAVES: &[&str] =
    &[" ", "\n", "é", "&#13;", "&lt;", "&blank;", "&tag;", "<![CDATA[]]>", "<![CDATA[ ]]>", "<!--c-->", "<?p d?>"];

/// Each is a name and its attributes.
const TAGS: &[(&str, &str)] = &[
    ("a", ""),
    ("m", "v='&#9;\"'"),
    ("m", "xmlns='u:'"),
    ("n:m", "xmlns:n='u:' n:v=''"),
    ("a", "xml:space='preserve'"),
    ("a", "xml:space='default'"),
];

fn content() -> impl Strategy<Value = String> {
    prop::sample::select(LEAVES).prop_map(str::to_owned).prop_recursive(4, 32, 5, |inner| {
        (prop::sample::select(TAGS), prop::collection::vec(inner, 0..5))
            .prop_map(|((name, attributes), children)| format!("<{name} {attributes}>{}</{name}>", children.concat()))
    })
}

#[test]
fn the_stream_and_the_tree_give_the_same_bytes() {
    let site = TestSite::with(&[]);
    for strip in ["strip-space=yes", "strip-space=ignorable"] {
        let (stream, tree) = (site.processor(strip), site.processor(&format!("{strip};xinclude=yes")));
        proptest!(collectionfs_testing::seeded(256), |(content in content())| {
            let member = format!("<!--before-->{DOCTYPE}<r> {content} </r> <?after?>");
            let written = |processor| site.process(processor, "a.xml", &member).unwrap().result.unwrap().unwrap().bytes;
            prop_assert_eq!(String::from_utf8(written(&stream)), String::from_utf8(written(&tree)));
        });
    }
}
