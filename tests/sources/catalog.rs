//! Local catalogs, and the kinds of member that they can list.

use crate::support::{Sandbox, assert_has};
use crate::{INVALID, UNAVAILABLE, catalog_of};

#[test]
fn members_keep_their_order_and_come_from_files_archives_and_data() {
    let sandbox = Sandbox::with(&[("k/s/b.xml", "b"), ("d/a.xml", "a"), ("in/z.xml", "z")]);
    sandbox.sh("zip -q k/z.zip in/z.xml").ok();
    let hrefs = [
        r"s\b.xml",
        "../d/a.xml",
        "jar:file:z.zip!/in/z.xml",
        "data:text/xml;base64,PHgvPg==",
        "data:,1%2B1",
        "s/b.xml",
    ];
    sandbox.write("k/c.xml", catalog_of(&hrefs));
    assert_eq!(
        sandbox.members_of("k/c.xml"),
        ["b.xml=b", "a.xml=a", "z.xml=z", "data.xml=<x/>", "data=1+1", "b~2.xml=b"]
    );
    assert_eq!(
        sandbox.members_of("k/c.xml?layout=tree;exclude=s;select=*.xml"),
        ["d/a.xml=a", "in/z.xml=z", "data.xml=<x/>"]
    );
}

#[test]
fn a_bad_member_is_listed_and_then_obeys_on_error() {
    let sandbox = Sandbox::with(&[("a.xml", "<a/>"), ("not.zip", "text")]);
    sandbox.sh("zip -q z.zip a.xml; mkfifo pipe").ok();
    for (href, cause) in [
        ("gone.xml", "No such file"),
        ("pipe", "pipe"),
        ("/", "names no file"),
        ("jar:file:gone.zip!/a.xml", "No such file"),
        ("jar:file:pipe!/a.xml", "pipe"),
        ("jar:file:not.zip!/a.xml", "not a ZIP archive"),
        ("jar:file:z.zip!/b.xml", "has no such file"),
        ("data:;base64,*", "bad base64"),
        ("urn:example:a", "scheme `urn:`"),
    ] {
        sandbox.write("c.xml", catalog_of(&["a.xml", href]));
        assert_eq!(sandbox.run(&["list", "c.xml", "--uris"]).ok().lines().count(), 2, "{href}");
        sandbox.run(&["check", "c.xml"]).finds(&[cause]);
        assert_eq!(sandbox.members_of("c.xml?on-error=ignore"), ["a.xml=<a/>"], "{href}");
    }
}

#[test]
fn a_faulty_catalog_is_refused_with_its_place() {
    let sandbox = Sandbox::with(&[("c.xml", "<collection>\n  <doc src='a.xml'/>\n</collection>")]);
    sandbox.run(&["mount", "c.xml", "mnt"]).fails(INVALID, &["FODC0004", "c.xml:2:3", "no `href`"]);
    assert!(sandbox.mounts().is_empty());
    sandbox.sh("mkfifo pipe").ok();
    sandbox.run(&["list", "pipe"]).fails(UNAVAILABLE, &["it is a pipe"]);
}

#[test]
fn an_unstable_catalog_follows_itself_and_its_archives() {
    let live = |hrefs: &[&str]| catalog_of(hrefs).replace("<collection>", "<collection stable='false'>");
    let sandbox = Sandbox::with(&[("a.xml", "1"), ("c.xml", &live(&["jar:file:z.zip!/a.xml"]))]);
    sandbox.sh("zip -q z.zip a.xml").ok();
    sandbox.mount("c.xml");
    assert_eq!(sandbox.read("mnt/a.xml"), "1");
    sandbox.sh("printf 22 > a.xml; zip -q z.zip a.xml").ok();
    sandbox.becomes("mnt/a.xml", "22");
    sandbox.write("c.xml", live(&["data:,new"]));
    sandbox.becomes("mnt/data", "new");
}

#[test]
fn a_catalog_cannot_lead_into_its_own_mount() {
    let sandbox = Sandbox::with(&[("c.xml", &catalog_of(&["mnt/a.xml", "jar:file:mnt/z.zip!/a.xml", "data:,a"]))]);
    sandbox.mount("c.xml?on-error=ignore");
    sandbox.run(&["refresh", "mnt"]).ok();
    assert_eq!(sandbox.members("mnt"), ["data=a"]);
    assert_has(&sandbox.read("mnt/.collection/errors"), &["mnt/a.xml: it lies inside", "z.zip!/a.xml: it lies inside"]);
}

#[test]
fn each_limit_is_reached_but_not_passed() {
    let catalog =
        "<!DOCTYPE c [<!ENTITY e 'd/e/a.txt'>]><collection><doc href='&e;'><a/></doc><doc href='&e;'/></collection>";
    let sandbox = Sandbox::with(&[("c.xml", catalog), ("d/e/a.txt", "a")]);
    sandbox.needs_limit("", "c.xml", "parsed-size", catalog.len());
    sandbox.needs_limit("", "c.xml", "entity-expansion", 2 * "d/e/a.txt".len());
    sandbox.needs_limit("", "c.xml", "element-depth", 3);
    sandbox.needs_limit("", "c.xml", "members", 2);
    sandbox.needs_limit("", "c.xml?layout=tree", "directory-depth", 2);
}
