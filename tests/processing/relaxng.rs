//! RELAX NG, as a user who runs `check` meets it. The language itself is tested in its own crate.

use crate::support::{Sandbox, assert_has};

const LIST: &str = "element list { element item { attribute id { xsd:ID }?, attribute icon { xsd:ENTITY }?,
    attribute kind { xsd:QName }?, element n { xsd:int } }* }";

/// Each finding as `file:line:column`.
fn findings(sandbox: &Sandbox, options: &str) -> Vec<String> {
    let uri = format!("d?select=a.xml;on-error=ignore;validation=strict;{options}");
    let report: serde_json::Value = serde_json::from_str(&sandbox.run(&["check", "--json", &uri]).stdout).unwrap();
    let place = |one: &serde_json::Value| {
        format!("{}:{}:{}", one["path"].as_str().unwrap().rsplit('/').next().unwrap(), one["line"], one["column"])
    };
    report["findings"].as_array().unwrap().iter().map(place).collect()
}

#[test]
fn every_error_has_the_same_place_with_and_without_a_tree() {
    let member = "<!DOCTYPE list [<!NOTATION png SYSTEM 'png'><!ENTITY logo SYSTEM 'l.png' NDATA png>]>
<list xmlns:k='urn:k'><item id='a' icon='logo' kind='k:b'><n>1</n></item>
<item id='a'><n>
x</n></item><!-- one
two --> stray
<item icon='gone' kind='u:b'>
</item></list>";
    let sandbox = Sandbox::with(&[("s.rnc", LIST), ("d/a.xml", member)]);
    let all = ["a.xml:3:13", "a.xml:4:5", "a.xml:5:9", "a.xml:6:29", "a.xml:6:29", "a.xml:7:7"];
    for options in ["", "xinclude=yes", "strip-space=yes"] {
        assert_eq!(findings(&sandbox, &format!("schema=s.rnc;{options}")), all, "{options}");
    }
    assert_eq!(findings(&sandbox, "schema=s.rnc;ids=no"), all[1..]);
}

#[test]
fn an_error_is_in_the_included_file_and_those_after_it_are_not() {
    let member = format!("<list>\n{}\n<other/></list>", crate::include("href='item.xml'"));
    let sandbox = Sandbox::with(&[("s.rnc", LIST), ("d/a.xml", &member), ("d/item.xml", "\n\n\n<item>\n</item>")]);
    assert_eq!(findings(&sandbox, "schema=s.rnc;xinclude=yes"), ["item.xml:5:7", "a.xml:3:7"]);
}

#[test]
fn an_error_in_an_external_entity_is_in_that_file_for_xsd_too() {
    let member = "<!DOCTYPE list [<!ENTITY item SYSTEM 'é.ent'>]><list>\n&item;\n<other/></list>";
    let entity = "\n\n\n\n<item bad=''>\n<n>1</n></item>\n<item>\n</item>";
    let sandbox = Sandbox::with(&[("s.rnc", LIST), ("d/a.xml", member), ("d/é.ent", entity)]);
    for options in ["schema=s.rnc", "schema=s.rnc;xinclude=yes"] {
        assert_eq!(findings(&sandbox, options), ["é.ent:5:13", "é.ent:8:7", "a.xml:3:7"], "{options}");
    }
    sandbox.sh("trang s.rnc s.xsd").ok();
    assert_eq!(findings(&sandbox, "schema=s.xsd")[0], "é.ent:5:13");
}

#[test]
fn a_member_that_breaks_off_has_one_error_and_does_not_affect_the_next() {
    let sandbox = Sandbox::with(&[("s.rnc", LIST)]);
    for number in 0..8 {
        sandbox.write(format!("d/{number}a.xml"), "<list><other/><item id='a'><n>1");
        sandbox.write(format!("d/{number}b.xml"), "<list><item id='a'><n>1</n></item></list>");
    }
    sandbox.script(
        r#"collectionfs check --json 'd?on-error=ignore;validation=strict;schema=s.rnc' > out
        same "$(jq -c '[.members, (.findings | length)]' out)" '[8,8]'"#,
    );
}

#[test]
fn errors_after_the_hundredth_are_counted() {
    let sandbox = Sandbox::with(&[("s.rnc", LIST), ("d/a.xml", &format!("<list>{}</list>", "<other/>\n".repeat(150)))]);
    let output = sandbox.run(&["check", "d?validation=strict;schema=s.rnc"]).stdout;
    assert_has(&output, &["a.xml:100:7: the element `other`", "and 50 more errors"]);
    assert!(!output.contains("a.xml:101:"), "{output}");
}

/// The limit leaves room for the member's bytes, but neither for a tree nor for a copy of them.
#[test]
fn a_large_member_is_validated_without_a_tree_or_a_copy() {
    let item = format!("<item><n>1</n></item><!--{}-->\r\n", "é€😀 and so on".repeat(50));
    let count = (48 << 20) / item.len();
    let member = format!("<?xml-model href='s.rnc'?><list>{}<other/></list>", item.repeat(count));
    let limits = "[limits]\nprocess-memory = '80MiB'";
    let sandbox = Sandbox::with(&[("d/s.rnc", LIST), ("d/a.xml", &member), ("c.toml", limits)]);
    for options in ["schema=d/s.rnc", "xml-model=yes"] {
        let output =
            sandbox.run(&["check", "--config", "c.toml", &format!("d?select=a.xml;validation=strict;{options}")]);
        assert_has(&output.stdout, &[&format!("a.xml:{}:7: the element `other`", count + 1)]);
    }
}

/// libxml2 gets such a member in pieces, whose ends fall inside characters, line ends and markup.
#[test]
fn a_large_member_is_read_as_a_small_one_is() {
    let part = |number: usize| {
        format!(
            "<é a='€\r\n{number}'>😀\r\n&amp;<![CDATA[]é\r\n]]><!--€\r\n--><?p é\r\n?>{}</é>",
            "ü".repeat(number % 499)
        )
    };
    let written =
        |number: usize| format!("<é a=\"€ {number}\">😀\n&amp;]é\n<!--€\n--><?p é\n?>{}</é>", "ü".repeat(number % 499));
    let [member, expected] = [part, written].map(|each| format!("<r>{}</r>", (0..9000).map(each).collect::<String>()));
    let sandbox = Sandbox::with(&[("d/a.xml", &member)]);
    sandbox.mount("d?xinclude=yes");
    assert!(member.len() > 4 << 20 && sandbox.read("mnt/a.xml") == crate::served(&expected));
}
