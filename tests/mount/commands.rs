//! What the commands print.

use serde_json::{Value, json};

use crate::support::{Sandbox, assert_has};

#[test]
fn list_opens_no_member() {
    let sandbox =
        Sandbox::with(&[("c.xml", r#"<collection><doc href="a b.xml"/><doc href="gone.xml"/></collection>"#)]);
    let uri = |name: &str| format!("file://{}/{name}", sandbox.root.display());
    assert_eq!(sandbox.run(&["list", "c.xml"]).ok(), "a b.xml\ngone.xml\n");
    assert_eq!(
        sandbox.run(&["list", "c.xml", "--uris", "-0"]).ok(),
        format!("{}\0{}\0", uri("a%20b.xml"), uri("gone.xml"))
    );
    let first: Value =
        serde_json::from_str(sandbox.run(&["list", "c.xml", "--json"]).ok().lines().next().unwrap()).unwrap();
    assert_eq!(first, json!({"path": "a b.xml", "uri": uri("a%20b.xml")}));
}

#[test]
fn check_reports_every_problem_and_uses_no_store() {
    let catalog = r#"<collection><doc href="x.xml"/><doc href="d/a.xml"/><doc href="y.xml"/></collection>"#;
    let config = "[collections]\nbad.uri = 'c.xml'\ngood.uri = 'd'\nlenient.uri = 'c.xml?on-error=warning'";
    let sandbox = Sandbox::with(&[("c.xml", catalog), ("d/a.xml", "<a/>"), ("c.toml", config)]);
    let output = sandbox.run(&["check", "--config", "c.toml"]).fails(12, &["FODC0002: bad: 2 members"]);
    assert_has(&output.stdout, &["/x.xml: No such file", "/y.xml: No such file", "layout=flat", "stable=no"]);
    let output = sandbox.run(&["check", "--config", "c.toml", "--json"]);
    let reports: Vec<Value> = output.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let brief =
        |report: &Value| json!([report["name"], report["error"]["code"], report["problems"].as_array().unwrap().len()]);
    assert_eq!(
        Value::from_iter(reports.iter().map(brief)),
        json!([["bad", "FODC0002", 2], ["good", null, 0], ["lenient", null, 2]])
    );
    assert!(!sandbox.path("state").exists());
}

#[test]
fn on_error_decides_about_unreadable_members() {
    let sandbox = Sandbox::with(&[
        ("c.xml", r#"<collection><doc href="gone.txt"/><doc href="a.txt"/></collection>"#),
        ("a.txt", "a"),
    ]);
    for (policy, warns) in [("warning", true), ("ignore", false)] {
        let output = sandbox.run(&["mount", &format!("c.xml?on-error={policy}"), "mnt"]);
        assert_eq!(output.stderr.contains("gone.txt"), warns);
        assert_eq!(sandbox.ls("mnt"), ["a.txt"]);
        assert_has(&sandbox.read("mnt/.collection/errors"), &["/gone.txt: No such file"]);
        assert_eq!(sandbox.status()["collections"][0]["errors"], 1);
        sandbox.unmount();
    }
}

#[test]
fn status_describes_each_collection() {
    let sandbox = Sandbox::with(&[("d/a", "abc"), ("d/b", "de")]);
    sandbox.mount("d");
    let (status, id) = (sandbox.status(), sandbox.read("mnt/.collection/id"));
    let fields = ["name", "state", "id", "members", "bytes", "errors", "settled", "failure"]
        .map(|field| status["collections"][0][field].clone());
    assert_eq!(json!(fields), json!(["d", "live", id.trim(), 2, 5, 0, true, null]));
    assert!(status["store_bytes"].as_u64().unwrap() >= 5 && status["collections"][0]["age"].is_u64());
    assert_has(&sandbox.run(&["status", "mnt"]).ok(), &["COLLECTION  STATE  SNAPSHOT", &id[..12], "5 B", "store: "]);
    sandbox.run(&["status", "d"]).fails(1, &["not in a collectionfs mount"]);
}

#[test]
fn a_closed_pipe_is_no_error_but_a_full_disk_is() {
    let sandbox = Sandbox::new();
    (0..1000).for_each(|number| sandbox.write(format!("d/{number:0200}"), ""));
    let output = sandbox.sh("collectionfs list d | head -1; collectionfs completions bash | true");
    assert_eq!((output.code, output.stderr.as_str()), (Some(0), ""));
    sandbox.sh("collectionfs list d > /dev/full").fails(1, &["cannot write the output"]);
}

#[test]
fn colour_and_progress_are_for_terminals_only() {
    // The resolver takes long enough for a bar, and on a slow machine waits until the terminal has shown one.
    let config = "resolvers.slow.command = ['sh', '-c', 'sleep 1; until grep -q reading screen; do sleep 0.05; done']";
    let sandbox = Sandbox::with(&[("c.toml", config)]);
    let on_terminal =
        |command: &str| sandbox.sh(&format!("unset NO_COLOR; TERM=xterm script -qfc '{command}' screen")).stdout;
    assert_has(&on_terminal("collectionfs list nope"), &["\x1b[31m"]);
    assert!(!on_terminal("NO_COLOR=1 collectionfs list nope").contains("\x1b[31m"));
    assert_has(&on_terminal("collectionfs mount --config c.toml slow: mnt"), &["reading 0 of 0 members"]);
    assert_has(&on_terminal("collectionfs refresh mnt"), &["reading 0 of 0 members"]);
    assert_eq!(sandbox.run(&["refresh", "mnt"]).stderr, "");
    assert_eq!(sandbox.run(&["check", "--config", "c.toml", "slow:"]).stderr, "");
}

#[test]
fn the_limits_on_members_and_levels_are_exact() {
    let sandbox = Sandbox::with(&[("d/1", ""), ("d/s/2", ""), ("d/s/t/3", "")]);
    for (key, enough) in [("members", 3), ("directory-depth", 2)] {
        for command in ["list", "check"] {
            let run = |limit: u32| {
                sandbox.sh(&format!("ulimit -v 2000000 -t 10; echo 'limits.{key} = {limit}' > c.toml; collectionfs {command} --config c.toml 'd?recurse=yes'"))
            };
            run(enough).ok();
            run(enough - 1).fails(12, &[&format!("raise `{key}` under [limits]")]);
        }
    }
    sandbox.script("mkdir -p deep/$(printf 'x/%.0s' $(seq 256)); collectionfs list 'deep?recurse=yes'
        mkdir deep/$(printf 'x/%.0s' $(seq 257)); refused 'more than 256 directory levels' collectionfs mount 'deep?recurse=yes' mnt");
    sandbox.write("c.toml", "limits.members = 3");
    sandbox.script(
        "collectionfs mount --config c.toml 'd?recurse=yes' mnt; touch d/4
        eventually 'grep -q \"more than 3 members\" mnt/.collection/errors'; test ! -e mnt/4
        rm d/1; eventually 'test -e mnt/4'",
    );
}
