//! A transient error is tried again. It never makes a member be refused, or be served without a file that it needs.

use crate::support::{Output, Sandbox, assert_has};
use crate::{catalog, schema};

/// For each way of loading a file: the collection's options, and a member that could do without the file.
fn sites() -> Vec<(Sandbox, &'static str)> {
    let fallback = "<include xmlns='http://www.w3.org/2001/XInclude' href='needed' parse='text'><fallback/></include>";
    let hint = "<n xmlns:i='http://www.w3.org/2001/XMLSchema-instance' i:noNamespaceSchemaLocation='needed'>1</n>";
    let cases = [
        ("strip-space=yes", "<!DOCTYPE a SYSTEM 'needed'><a/>", "<!ATTLIST a b CDATA 'c'>".to_owned()),
        ("xinclude=yes", &format!("<a>{fallback}</a>"), "text".to_owned()),
        ("validation=lax", hint, schema("int")),
        ("validation=strict;schema=d/needed", "<n>1</n>", schema("int")),
        ("strip-space=yes", "<!DOCTYPE a SYSTEM 'x:a'><a/>", catalog("<system systemId='x:a' uri='empty'/>")),
    ];
    let site =
        |member: &str, needed: &str| Sandbox::with(&[("d/a.xml", member), ("d/needed", needed), ("d/empty", " ")]);
    cases.iter().map(|(options, member, needed)| (site(member, needed), *options)).collect()
}

fn check(sandbox: &Sandbox, under: &str, options: &str) -> Output {
    sandbox.sh(&format!(
        "XML_CATALOG_FILES=d/needed exec {under} collectionfs check 'd?select=a.xml;on-error=ignore;{options}'"
    ))
}

/// Has some attempts to open the file fail, in each process.
fn failing(errno: &str, attempts: &str) -> String {
    format!("strace -f -qq -o trace -P $PWD/d/needed -e trace=openat -e inject=openat:error={errno}:when={attempts}")
}

#[test]
fn a_short_shortage_leaves_no_trace() {
    for (sandbox, options) in sites() {
        let output = check(&sandbox, &failing("EMFILE", "1..2"), options);
        assert_eq!(sandbox.read("trace").matches("INJECTED").count(), 2);
        assert_eq!((output.code, output.stderr.as_str()), (Some(0), ""), "{options}");
        assert!(!output.stdout.contains("cannot"), "{}", output.stdout);
    }
}

#[test]
fn a_long_shortage_fails_the_capture_whatever_on_error_says() {
    for (sandbox, options) in sites() {
        let output = check(&sandbox, &failing("ENOMEM", "1+"), options);
        assert_eq!(output.code, Some(1), "{options}");
        assert_has(&(output.stdout + &output.stderr), &["needed for now: Cannot allocate memory"]);
    }
}

#[test]
fn a_lease_is_waited_for() {
    // It gives the lease up when it is asked to, as a file server does.
    let holder = "import fcntl, signal, subprocess, sys
file = open('d/needed')
signal.signal(signal.SIGIO, lambda *_: (file.close(), open('asked', 'w')))
fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
sys.exit(subprocess.call(sys.argv[1:]))";
    for (sandbox, options) in sites() {
        sandbox.write("holder.py", holder);
        let output = check(&sandbox, "python3 holder.py", options);
        assert_eq!((output.code, output.stderr.as_str()), (Some(0), ""), "{options}");
        assert!(!output.stdout.contains("cannot") && sandbox.path("asked").exists(), "{}", output.stdout);
    }
}

#[test]
fn a_worker_that_cannot_start_is_no_verdict() {
    let sandbox = Sandbox::with(&[("d/a.xml", "<a/>")]);
    let failing = |attempts| {
        format!("strace -f -qq -o trace -e trace=socketpair -e inject=socketpair:error=EMFILE:when={attempts}")
    };
    check(&sandbox, &failing("1"), "").ok();
    assert_has(&sandbox.read("trace"), &["INJECTED"]);
    let output = check(&sandbox, &failing("1+"), "");
    assert_eq!(output.code, Some(1));
    assert_has(&(output.stdout + &output.stderr), &["cannot start a worker", "Too many open files"]);
}
