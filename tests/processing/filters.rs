//! Filters, with real commands.

use crate::support::{Sandbox, assert_has, eventually};

/// A configuration whose filter `f` is this shell script, which also logs each run in `runs`.
fn scripted(script: &str, more: &str) -> Sandbox {
    let config =
        format!("[filters.f]\ncommand = ['sh', '-c', '''echo \"$COLLECTION_MEMBER\" >> runs; {script} ''']\n{more}");
    Sandbox::with(&[("c.toml", &config), ("d/a.txt", "a\n"), ("d/sub/b.txt", "b\n")])
}

#[test]
fn an_edit_runs_one_command_and_a_restart_none() {
    let sandbox = scripted("cat parts/*/* -", "inputs = ['parts']\nextension = 'html'");
    sandbox.write("parts/x/1", "1");
    sandbox.script(
        r#"sleep 0.1; mount() { collectionfs mount --config c.toml 'd?recurse=yes;filter=f' mnt; }
        mount; same "$(cat mnt/a.html mnt/sub/b.html | xargs)" '1a 1b'
        same "$(sort runs | xargs)" 'a.txt sub/b.txt'
        same "$(jq -r .kind mnt/.collection/manifest.jsonl | xargs)" 'html html'
        has "$(collectionfs list --config c.toml 'd?filter=f')" a.html
        : > runs; echo c > new; sleep 0.1; mv new d/a.txt; eventually '[ "$(cat mnt/a.html)" = 1c ]'
        same "$(sort -u runs)" a.txt
        printf 2 > parts/x/1; eventually '[ "$(cat mnt/sub/b.html)" = 2b ]'
        printf 3 > parts/x/2; eventually '[ "$(cat mnt/sub/b.html)" = 23b ]'
        sleep 0.1; collectionfs refresh mnt; collectionfs unmount mnt; : > runs
        mount; same "$(cat mnt/a.html runs)" 23c
        collectionfs unmount mnt; sed -i 's,parts/\*/\* -,,' c.toml
        mount; same "$(cat mnt/a.html)" c"#,
    );
}

#[test]
fn jq_filters_and_checks_and_the_pool_tells_filters_apart() {
    let sandbox = Sandbox::with(&[("d/a.json", r#"{"n": 1}"#), ("d/b.json", r#"{"n": -1}"#)]);
    sandbox.mount_config(
        "filters.n.command = ['jq', '.n']
        filters.positive = { command = ['jq', '-e', '.n > 0'], check = true }
        collections.plain.uri = 'd?stable=yes'
        collections.numbers = { uri = 'd?stable=yes', filter = 'n' }
        collections.checked.uri = 'd?stable=yes;filter=positive;on-error=ignore'",
    );
    assert_eq!(sandbox.read("mnt/plain/b.json"), r#"{"n": -1}"#);
    assert_eq!(sandbox.read("mnt/numbers/b.json"), "-1\n");
    assert_eq!(sandbox.read("mnt/checked/a.json"), r#"{"n": 1}"#);
    assert_has(&sandbox.read("mnt/checked/.collection/errors"), &["b.json", "`positive`", "status 1", "false"]);
    assert_eq!(sandbox.run(&["doc", "mnt", "d/a.json?filter=n"]).ok(), "1\n");
}

#[test]
fn it_comes_after_every_other_step_and_names_are_only_in_the_environment() {
    let sandbox = scripted(r#"cat; echo "$# $COLLECTION_MEMBER""#, "");
    sandbox.write("e/-o $(x).xml", "<a> <b/> </a>");
    sandbox.write("e/bad.xml", "<a>");
    sandbox.run(&["mount", "--config", "c.toml", "e?strip-space=yes;filter=f;on-error=ignore", "mnt"]).ok();
    assert_eq!(sandbox.read("mnt/-o $(x).xml"), crate::served("<a><b/></a>") + "0 -o $(x).xml\n");
    assert!(!sandbox.read("runs").contains("bad"));
}

#[test]
fn a_command_that_misbehaves_costs_one_member_and_leaves_nothing_behind() {
    let script = "case $COLLECTION_MEMBER in
        hangs) sleep 600;; floods) yes;; shouts) yes >&2;; fails) echo no good >&2; exit 3;;
        ignores) echo done;; forks) sleep 600 & cat;; *) cat;; esac";
    let sandbox = scripted(script, "[limits]\nprocess-time = '3s'\nparsed-size = '2 MiB'");
    ["hangs", "floods", "shouts", "fails", "forks"].iter().for_each(|name| sandbox.write(format!("d/{name}"), "x"));
    sandbox.write("d/ignores", vec![b'x'; 1 << 20]);
    let report = sandbox.run(&["check", "--config", "c.toml", "d?filter=f;on-error=ignore"]).stdout;
    let errors: Vec<&str> = report.lines().filter(|line| line.contains("the filter `f`")).collect();
    assert_eq!(errors.len(), 4, "{report}");
    assert_has(errors[0], &["fails", "status 3", "no good"]);
    assert_has(errors[1], &["floods", "parsed-size"]);
    assert_has(errors[2], &["hangs", "process-time"]);
    assert_has(errors[3], &["shouts", "process-time"]);
    eventually("every command has ended", || sandbox.processes().is_empty());
}

#[test]
fn commands_run_side_by_side_and_die_with_their_daemon() {
    // More than a pipe holds is written first, so `check` has finished starting each command that is in `started`.
    let sandbox = scripted("sleep 600 & head -c 2M /dev/zero >&2; echo >> started; wait", "");
    sandbox.script(
        r#"collectionfs check --config c.toml 'd?recurse=yes;filter=f' &
        eventually '[ -e started ] && [ "$(wc -l < started)" = 2 ]'; kill -9 $!"#,
    );
    eventually("every command has ended", || sandbox.processes().is_empty());
}

#[test]
fn mistakes_are_named() {
    let sandbox = scripted("cat", "inputs = ['typo']\n[filters.gone]\ncommand = ['no-such-program']");
    let check = |uri| sandbox.run(&["check", "--config", "c.toml", uri]);
    sandbox.run(&["check", "d?filter=cat"]).fails(14, &["no filter `cat`", "[filters.cat]"]);
    check("d?filter=gones").fails(14, &["did you mean `gone`"]);
    check("d?filter=gone;on-error=ignore").fails(12, &["the filter `gone`", "`command`"]);
    check("d?filter=f;copy=no").fails(14, &["copy=no", "filter"]);
    check("d?filter=f").fails(0, &["typo", "`inputs`"]);
    check("d?filter=f,gones").fails(14, &["no filter `gones`"]);
    check("d?filter=f,").fails(14, &["a comma too many"]);
    sandbox.write("c.toml", "[filters.f]\ncommand = ['cat']\nextension = 'a/b'");
    check("d").fails(2, &["c.toml:3:", "extension"]);
}

#[test]
fn a_result_is_no_more_open_than_the_inputs() {
    let sandbox = scripted("cat secret -", "inputs = ['secret']");
    sandbox.isolated(
        r#"echo s > secret; chmod 755 . d; chmod 644 d/a.txt; chmod 600 secret
        collectionfs mount --allow-other --config c.toml 'd?filter=f' mnt
        other() { setpriv --reuid=65534 --regid=65534 --clear-groups cat mnt/a.txt; }
        refused 'Permission denied' other
        chmod 644 secret; eventually other; collectionfs unmount mnt"#,
    );
}

#[test]
fn a_chain_runs_in_turn_until_a_filter_refuses() {
    let more = r#"extension = 'out'
        [filters]
        upper = { command = ['tr', 'a-z', 'A-Z'], extension = 'up' }
        only-a = { command = ['grep', '-q', 'A'], check = true }
        "with,comma".command = ['rev']"#;
    scripted(r#"cat; echo "$COLLECTION_MEMBER_URI""#, more).script(
        r#"run() { collectionfs run --config c.toml "d?recurse=yes;on-error=ignore;filter=$1" -- sh -c "cd {}; $2"; }
        same "$(run upper,only-a,f 'ls; cat a.out' | xargs)" "a.out A file://$PWD/d/a.txt"; same "$(cat runs)" a.txt
        same "$(run 'f, upper' 'tail -c 6 a.up')" A.TXT
        same "$(run with,comma 'cat a.txt')" a
        has "$(collectionfs check --config c.toml 'd?filter=f,upper')" filter=f,upper
        refused copy=no collectionfs check --config c.toml 'd?copy=no;filter=only-a,upper'"#,
    );
}

/// `$findings` has a line for each finding of the filter `f` in `d/a.txt`, and `$report` is the whole report.
const FINDINGS: &str = r#"report=$(collectionfs check --json --config c.toml 'd?filter=f;on-error=ignore')
    findings=$(jq -r '.findings[] | "\(.severity) \(.line):\(.column) \(.message | rtrimstr(" (the filter `f`)"))"' <<< "$report")
    "#;

#[test]
fn standard_error_and_an_empty_result_are_warnings() {
    let sandbox = scripted("echo careful >&2; echo >&2; echo -:2:3: here >&2", "");
    sandbox.script(&format!(
        r#"{FINDINGS} same "$findings" "$(printf 'warning %s\n' 'null:null careful' '2:3 here' \
            'null:null the result is empty, though the member was not')"
        said=$(collectionfs run --config c.toml 'd?filter=f' -- true 2>&1)
        has "$said" 'a.txt: careful'; has "$said" 'a.txt: the result is empty'
        : > d/a.txt; {FINDINGS} same "$(wc -l <<< "$findings")" 2
        touch d/{{1..20}}; said=$(collectionfs run --config c.toml 'd?filter=f' -- true 2>&1)
        same "$(wc -l <<< "$said")" 11; has "$said" 'and 32 more warnings'"#
    ));
}

#[test]
fn each_line_of_a_checks_report_is_a_finding() {
    scripted(". ./script", "check = true").script(&format!(
        r#"given() {{ echo "$1" > script; {FINDINGS} }}
        given 'echo "/dev/stdin:1:2: first"; echo "3: warning: second"; echo third >&2; exit 1'
        same "$findings" "$(printf '%s\n' 'error 1:2 first' 'warning 3:1 second' 'error null:null third')"
        same "$(jq -r '.problems[] | "\(.line) \(.message)"' <<< "$report")" \
            '1 the filter `f`: it exited with status 1; it said: first (and 1 more error)'
        given 'echo true; echo 4:5: odd; echo noted >&2'
        same "$findings" "$(printf 'warning %s\n' '4:5 odd' 'null:null noted')"; same "$(jq .members <<< "$report")" 1
        given 'echo warning: twice | tee /dev/stderr; exit 1'; same "$findings" 'error null:null twice'
        given 'exit 3'; has "$findings" 'status 3'
        given 'echo 1:1: begun; kill -SEGV $$'; has "$findings" 'signal 11; it printed: 1:1: begun'
        given 'seq -f "%g: bad" 130 >&2; exit 1'
        same "$(tail -n 2 <<< "$findings")" "$(printf 'error %s\n' '100:1 bad' 'null:null and 30 more errors')"
        given 'yes "$(printf %9999s x | tr " " x)" | head -n 200; exit 1'
        has "$findings" 'cut short by 96 lines'; has "$findings" 'xx…'"#
    ));
}
