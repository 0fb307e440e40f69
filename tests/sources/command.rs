//! Resolver commands.

use crate::UNAVAILABLE;
use crate::support::{BINARY, Sandbox, assert_has, eventually, signal};

const RESOLVER: &str = "[resolvers.db]\ncommand = ['sh', 'resolver.sh']\n";
const ONE_MEMBER: &str = r#"echo '{"name": "a", "text": "1"}'"#;

#[test]
fn a_command_lists_files_text_and_bytes_for_the_default_collection() {
    let sandbox = Sandbox::with(&[("etc/d/a.xml", "a")]);
    let script = r#"#!/bin/sh
        printf '{"name": "argument", "text": "%s"}\n' "$1"
        echo '{"uri": "d/a.xml"}'; echo '{"uri": "d/a.xml", "name": "s/b.xml"}'
        echo '{"name": "c", "base64": "w6k="}'; echo '{"name": "dropped", "text": ""}'; cat d/more"#;
    sandbox.write("etc/list me", script);
    sandbox.write("etc/d/more", r#"{"name": "empty", "text": ""}"#);
    let uri = "db:x?n=$(id);layout=tree;exclude=dropped";
    sandbox.write(
        "etc/c.toml",
        format!("default = 'c'\n[resolvers.db]\ncommand = ['./list me']\n[collections.c]\nuri = '{uri}'"),
    );
    sandbox.sh("chmod +x etc/list*; collectionfs mount --config etc/c.toml mnt").ok();
    assert_eq!(sandbox.members("mnt/.default"), [&format!("argument={uri}"), "a.xml=a", "s/b.xml=a", "c=é", "empty="]);
}

#[test]
fn each_fault_gives_its_cause_and_leaves_the_last_snapshot() {
    let sandbox = Sandbox::with(&[("resolver.sh", ONE_MEMBER)]);
    sandbox.mount_config(&format!("{RESOLVER}[limits]\ncommand-timeout = 2\n[collections.c]\nuri = 'db:x'"));
    assert_eq!(sandbox.members("mnt/c"), ["a=1"]);
    let daemon = sandbox.processes();
    for (script, causes) in [
        (r"printf '{\042na'; printf 'no\033[1m\nluck' >&2; exit 3", &["status 3", r"no\x1b[1m | luck"][..]),
        ("seq 100000 >&2; exit 1", &["status 1", "99999 | 100000"]),
        ("kill -KILL $$", &["signal 9"]),
        ("sleep 600 & echo orphan >&2; exit 4", &["status 4", "orphan"]),
        ("echo waiting >&2; sleep 600 & sleep 600", &["`command-timeout`", "waiting"]),
        ("exec >&- 2>&-; sleep 600", &["`command-timeout`"]),
        ("yes ''", &["`command-timeout`"]),
        ("yes nonsense", &["line 1", "`nonsense` is no JSON object"]),
        (r#"echo '{"name": "../x", "text": ""}'"#, &["would leave the collection"]),
        (r#"echo '{"name": "/x", "uri": "a"}'"#, &["would leave the collection"]),
        (r#"echo '{"uri": "100%"}'"#, &["starts no escape"]),
    ] {
        sandbox.write("resolver.sh", script);
        sandbox.run(&["refresh", "mnt/c"]).fails(UNAVAILABLE, &[&["FODC0002", "db:x"], causes].concat());
        assert_eq!(sandbox.members("mnt/c"), ["a=1"]);
        eventually("the resolver's processes end", || sandbox.processes().iter().all(|pid| daemon.contains(pid)));
    }
}

#[test]
fn a_missing_program_and_a_missing_member_are_named() {
    let sandbox = Sandbox::with(&[("resolver.sh", &format!(r#"echo '{{"uri": "gone.xml"}}'; {ONE_MEMBER}"#))]);
    sandbox.check_with("[resolvers.db]\ncommand = ['./none']", "db:x").fails(UNAVAILABLE, &["./none", "No such file"]);
    sandbox.check_with(RESOLVER, "db:x").finds(&["gone.xml"]);
    sandbox.mount_config(&format!("{RESOLVER}[collections.c]\nuri = 'db:x?on-error=warning'"));
    assert_eq!(sandbox.members("mnt/c"), ["a=1"]);
    assert_has(&sandbox.read("mnt/c/.collection/errors"), &["gone.xml"]);
}

#[test]
fn a_child_that_holds_the_pipes_does_not_hold_up_success() {
    let sandbox = Sandbox::with(&[("resolver.sh", &format!("setsid sleep 600 & {ONE_MEMBER}")), ("c.toml", RESOLVER)]);
    assert_eq!(sandbox.run(&["list", "--config", "c.toml", "db:x"]).ok(), "a\n");
}

#[test]
fn a_resolver_does_not_outlive_a_killed_caller() {
    // More than a pipe holds is written first, so the caller has finished starting the resolver by `started`.
    let script = "sleep 600 & head -c 2M /dev/zero >&2; touch started; wait";
    let sandbox = Sandbox::with(&[("resolver.sh", script), ("c.toml", RESOLVER)]);
    let mut list = sandbox.command(BINARY).args(["list", "--config", "c.toml", "db:x"]).spawn().unwrap();
    eventually("the resolver starts", || sandbox.path("started").exists());
    signal(list.id() as i32, rustix::process::Signal::KILL);
    list.wait().unwrap();
    eventually("the resolver ends", || sandbox.processes().is_empty());
}

#[test]
fn a_password_that_the_resolver_repeats_is_hidden() {
    let sandbox = Sandbox::with(&[("resolver.sh", r#"echo "cannot open $1 with s3/cret" >&2; exit 1"#)]);
    let output = sandbox.check_with(RESOLVER, "db://ann:s3%2Fcret@host/x");
    assert!(!output.stdout.contains("cret") && !output.stderr.contains("cret"), "{}{}", output.stdout, output.stderr);
    output.fails(UNAVAILABLE, &["cannot open"]);
}

#[test]
fn each_limit_is_reached_but_not_passed() {
    let sandbox = Sandbox::with(&[("resolver.sh", &format!("{ONE_MEMBER}; {ONE_MEMBER}"))]);
    sandbox.needs_limit(RESOLVER, "db:x", "parsed-size", ONE_MEMBER.len() - "echo ''".len());
    sandbox.needs_limit(RESOLVER, "db:x", "members", 2);
    sandbox.write("resolver.sh", "sleep 1");
    let within =
        |timeout: &str| sandbox.check_with(&format!("{RESOLVER}[limits]\ncommand-timeout = '{timeout}'"), "db:x");
    within("900ms").fails(UNAVAILABLE, &["more than 900ms", "`command-timeout`"]);
    within("30s").ok();
}

#[test]
fn the_sqlite_example_serves_a_querys_rows() {
    let sandbox = Sandbox::new();
    sandbox.python(
        "import sqlite3
sqlite3.connect('a b.db').executescript('''CREATE TABLE books (name, body, shelf, year);
    INSERT INTO books VALUES ('b.xml', '<é/>', 'new verse', 2), ('a.bin', x'4142', 'new verse', 3),
        ('old', '', 'new verse', 1), ('prose', '', 'prose', 2), ('null', NULL, 'bad', 2)''')",
    );
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/sqlite-resolver.py");
    let query = "SELECT name, body FROM books WHERE shelf = :path AND year >= 0 + :since ORDER BY year";
    let resolver = format!("[resolvers.db]\ncommand = ['{example}', 'a b.db', '{query}']\n");
    sandbox.mount_config(&format!("{resolver}[collections.c]\nuri = 'db:new%20verse?since=2'"));
    assert_eq!(sandbox.members("mnt/c"), ["b.xml=<é/>", "a.bin=AB"]);
    sandbox.check_with(&resolver, "db:bad?since=0").fails(UNAVAILABLE, &["a b.db: row 1 has a NULL"]);
}
