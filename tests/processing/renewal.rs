//! A result is made again when something that it was made from changes, and only then.

use std::os::fd::OwnedFd;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::support::{Sandbox, eventually};
use crate::{include, schema, served};

/// Tells whether some files were opened.
struct Opens(OwnedFd);

impl Opens {
    fn of(sandbox: &Sandbox, files: &[&str]) -> Self {
        let events = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
        for file in files {
            inotify::add_watch(&events, sandbox.path(file), WatchFlags::OPEN).unwrap();
        }
        Self(events)
    }

    fn happened(&self) -> bool {
        rustix::io::read(&self.0, &mut [0; 4096]).is_ok()
    }
}

/// Two members that each load a file of their own from outside the collection.
fn mounted() -> Sandbox {
    let sandbox = Sandbox::with(&[
        ("d/includes.xml", &format!("<r>{}</r>", include("href='../parts/p.txt' parse='text'"))),
        ("d/typed.xml", "<!DOCTYPE r SYSTEM '../parts/r.dtd'><r>&e;</r>"),
        ("parts/p.txt", "one"),
        ("parts/r.dtd", "<!ENTITY e 'one'>"),
    ]);
    mount(&sandbox);
    sandbox
}

fn mount(sandbox: &Sandbox) {
    sandbox.run(&["mount", "d?xinclude=yes", "mnt", "--allow", "parts"]).ok();
}

#[test]
fn an_edited_include_or_dtd_renews_just_its_member() {
    let sandbox = mounted();
    let dtd = Opens::of(&sandbox, &["parts/r.dtd"]);
    sandbox.write("parts/p.txt", "two");
    sandbox.becomes("mnt/includes.xml", &served("<r>two</r>"));
    assert!(!dtd.happened());

    sandbox.write("parts/r.dtd", "<!ENTITY e 'two'>");
    sandbox.becomes("mnt/typed.xml", &served("<r>two</r>"));
    assert!(dtd.happened());
}

#[test]
fn a_restart_processes_only_what_changed_meanwhile() {
    let sandbox = mounted();
    sandbox.unmount();
    sandbox.write("parts/p.txt", "two");
    let unchanged = Opens::of(&sandbox, &["d/typed.xml", "parts/r.dtd"]);
    mount(&sandbox);
    assert_eq!(sandbox.read("mnt/includes.xml"), served("<r>two</r>"));
    assert_eq!(sandbox.read("mnt/typed.xml"), served("<r>one</r>"));
    assert!(!unchanged.happened());
}

#[test]
fn a_file_that_appears_replaces_its_fallback() {
    let member = "<r><include xmlns='http://www.w3.org/2001/XInclude' href='new/p.txt' parse='text'>\
                  <fallback>none</fallback></include></r>";
    let sandbox = Sandbox::with(&[("d/a.xml", member)]);
    sandbox.mount("d?xinclude=yes");
    assert_eq!(sandbox.read("mnt/a.xml"), served("<r>none</r>"));
    sandbox.write("d/new/p.txt", "some");
    sandbox.becomes("mnt/a.xml", &served("<r>some</r>"));
}

#[test]
fn an_edited_schema_judges_members_again() {
    let sandbox =
        Sandbox::with(&[("d/flag.xml", "<n>true</n>"), ("d/number.xml", "<n>7</n>"), ("s/n.xsd", &schema("int"))]);
    sandbox.mount("d?validation=strict;schema=s/n.xsd;on-error=ignore");
    assert_eq!(sandbox.ls("mnt"), ["number.xml"]);
    sandbox.write("s/n.xsd", schema("boolean"));
    eventually("the other member is the valid one", || sandbox.ls("mnt") == ["flag.xml"]);
}

#[test]
fn a_mended_schema_revives_the_collection() {
    let sandbox = Sandbox::with(&[("d/a.xml", "<n>7</n>"), ("d/b.xml", "<n>x</n>"), ("s/n.xsd", &schema("int"))]);
    sandbox.mount("d?validation=strict;schema=s/n.xsd;on-error=ignore");
    sandbox.write("s/n.xsd", "<broken");
    eventually("the failure is reported", || sandbox.read("mnt/.collection/errors").contains("`schema`"));
    assert_eq!(sandbox.ls("mnt"), ["a.xml"]);
    sandbox.write("s/n.xsd", schema("token"));
    eventually("both members are valid", || sandbox.ls("mnt") == ["a.xml", "b.xml"]);
}

#[test]
fn each_of_many_shared_modules_is_watched_and_outlasts_gc() {
    let sandbox = Sandbox::new();
    let module = |n| format!("<!ENTITY % m{n} SYSTEM 'modules/{n}'>%m{n};");
    sandbox.write("parts/r.dtd", (0..100).map(module).collect::<String>());
    (0..100).for_each(|n| sandbox.write(format!("parts/modules/{n}"), format!("<!ENTITY e{n} 'one'>")));
    for name in ["a", "b"] {
        let own = include(&format!("href='../parts/{name}.txt' parse='text'"));
        sandbox.write(format!("d/{name}.xml"), format!("<!DOCTYPE r SYSTEM '../parts/r.dtd'><r>&e57; {own}</r>"));
        sandbox.write(format!("parts/{name}.txt"), name);
    }
    mount(&sandbox);
    sandbox.write("parts/modules/57", "<!ENTITY e57 'two'>");
    sandbox.becomes("mnt/a.xml", &served("<r>two a</r>"));
    sandbox.becomes("mnt/b.xml", &served("<r>two b</r>"));

    sandbox.script("collectionfs refresh mnt; collectionfs gc mnt; collectionfs verify mnt; collectionfs unmount mnt");
    let unchanged = Opens::of(&sandbox, &["d/a.xml", "d/b.xml", "parts/r.dtd"]);
    mount(&sandbox);
    assert!(!unchanged.happened());
    sandbox.write("parts/modules/57", "<!ENTITY e57 'three'>");
    sandbox.becomes("mnt/b.xml", &served("<r>three b</r>"));
}

#[test]
fn an_edited_document_that_rules_load_renews_just_the_members_that_read_it() {
    let rules = "<schema xmlns='http://purl.oclc.org/dsdl/schematron'><pattern><rule context='*[@code]'>
        <assert test=\"@code = document('codes.xml')//code\"/></rule></pattern></schema>";
    let sandbox = Sandbox::with(&[
        ("rules/s.sch", rules),
        ("rules/codes.xml", "<code>x</code>"),
        ("d/first.xml", "<a code='x'/>"),
        ("d/plain.xml", "<a/>"),
        ("d/second.xml", "<a code='yy'/>"),
    ]);
    sandbox.run(&["mount", "d?schematron=rules/s.sch;on-error=ignore", "mnt"]).ok();
    sandbox.becomes("mnt/.collection/members", "first.xml\nplain.xml\n");
    let plain = Opens::of(&sandbox, &["d/plain.xml"]);
    sandbox.write("rules/codes.xml", "<code>yy</code>");
    sandbox.becomes("mnt/.collection/members", "plain.xml\nsecond.xml\n");
    assert!(!plain.happened());
}
