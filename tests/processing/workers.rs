//! When workers start and end.

use std::fs;
use std::process::{Child, Stdio};

use rustix::process::Signal;

use crate::support::{BINARY, Sandbox, assert_has, eventually, signal};

fn workers(sandbox: &Sandbox) -> Vec<i32> {
    let is_worker =
        |pid: &i32| fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|line| line.starts_with(b"collectionfs-worker"));
    sandbox.processes().into_iter().filter(is_worker).collect()
}

/// The processor time of a process, in clock ticks.
fn ticks(pid: i32) -> u64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    stat.split(' ').nth(13).map_or(0, |field| field.parse().unwrap())
}

/// A daemon, and its worker that is deep in a member that it would take hours over.
fn stuck() -> (Sandbox, Child, i32) {
    let config = "[limits]\nelement-depth = 100000000\n[collections.c]\nuri = 'd?parser=html;on-error=warning'\npreload = true\n";
    let sandbox =
        Sandbox::with(&[("d/good.html", "<p>"), ("d/slow.html", &"<div>".repeat(2_000_000)), ("c.toml", config)]);
    let script = format!("exec 9< c.toml; exec '{BINARY}' mount --foreground --config c.toml mnt");
    let daemon = sandbox.command("bash").args(["-c", &script]).stderr(Stdio::null()).spawn().unwrap();
    let worker = busy_worker(&sandbox, 0);
    (sandbox, daemon, worker)
}

fn busy_worker(sandbox: &Sandbox, other_than: i32) -> i32 {
    let mut busy = None;
    eventually("a worker is busy", || {
        busy = workers(sandbox).into_iter().find(|&pid| pid != other_than && ticks(pid) > 30);
        busy.is_some()
    });
    busy.unwrap()
}

#[test]
fn a_worker_killed_from_outside_is_replaced_and_the_member_is_served() {
    let levels = (1..13).map(|level| format!("<!ENTITY e{level} '{}'>", format!("&e{};", level - 1).repeat(10)));
    let sandbox = Sandbox::with(&[
        ("d/a.xml", "<!DOCTYPE a SYSTEM 'a.dtd'><a>&e12;</a>"),
        ("d/a.dtd", &format!("<!ENTITY e0 'x'>{}", levels.collect::<String>())),
        ("c.toml", &format!("[limits]\nentity-expansion = {}\n", i64::MAX)),
    ]);
    let arguments = ["mount", "--config", "c.toml", "d?select=*.xml;on-error=warning", "mnt"];
    let mut mount = sandbox.command(BINARY).args(arguments).stderr(Stdio::null()).spawn().unwrap();
    let first = busy_worker(&sandbox, 0);
    signal(first, Signal::TERM);
    let second = busy_worker(&sandbox, first);
    sandbox.write("d/a.dtd", "<!ENTITY e12 'quick'>");
    signal(second, Signal::KILL);
    assert!(mount.wait().unwrap().success());
    assert_eq!(sandbox.ls("mnt"), ["a.xml"]);
}

#[test]
fn a_crashed_worker_costs_one_member() {
    let (sandbox, mut daemon, worker) = stuck();
    signal(worker, Signal::ABORT);
    eventually("the mount answers", || !sandbox.mounts().is_empty());
    assert_eq!(sandbox.ls("mnt/c"), ["good.html"]);
    assert_has(&sandbox.read("mnt/c/.collection/errors"), &["slow.html", "crashed", "SIGABRT"]);
    sandbox.unmount();
    assert!(daemon.wait().unwrap().success());
}

#[test]
fn a_busy_worker_holds_nothing_of_its_parents_and_dies_with_it() {
    let (sandbox, mut daemon, worker) = stuck();
    for entry in fs::read_dir(format!("/proc/{worker}/fd")).unwrap() {
        let held = fs::read_link(entry.unwrap().path()).unwrap().display().to_string();
        assert!(["socket:", "pipe:", "/memfd:"].iter().any(|kind| held.starts_with(kind)), "{held}");
    }
    daemon.kill().unwrap();
    daemon.wait().unwrap();
    eventually("no worker is left", || workers(&sandbox).is_empty());
}

#[test]
fn a_worker_with_a_slow_member_may_use_every_core() {
    let (_sandbox, mut daemon, worker) = stuck();
    let cores = |pid| rustix::thread::sched_getaffinity(rustix::process::Pid::from_raw(pid)).unwrap();
    assert_eq!(cores(worker), cores(daemon.id() as i32));
    daemon.kill().unwrap();
    daemon.wait().unwrap();
}

#[test]
fn workers_start_only_to_parse_and_end_with_the_capture() {
    // A process's count of its children's page faults grows when one has run and been waited for.
    let ran_a_worker = |options: &str| {
        let sandbox = Sandbox::with(&[("d/a.xml", "<a/>")]);
        sandbox.mount_config(&format!("[collections.c]\nuri = 'd?{options}'\n"));
        let of =
            |pid: &i32| fs::read_to_string(format!("/proc/{pid}/stat")).ok()?.split(' ').nth(10)?.parse::<u64>().ok();
        let faults = || sandbox.processes().iter().filter_map(of).sum::<u64>();
        let before = faults();
        assert_eq!(sandbox.ls("mnt/c"), ["a.xml"]);
        eventually("no worker is left", || workers(&sandbox).is_empty());
        sandbox.run(&["refresh", "mnt/c"]).ok();
        faults() != before
    };
    assert!(!ran_a_worker("validation=preserve;strip-space=no"));
    assert!(ran_a_worker("on-error=fail"));
}

#[test]
fn many_collections_share_a_few_workers_and_one_that_hangs_holds_up_no_other() {
    let sandbox = Sandbox::new();
    let limits = "[limits]\nelement-depth = 100000000\nprocess-time = '1h'\n";
    let mut config = format!("{limits}[collections.hung]\nuri = 'hung?parser=html'\n");
    let most = std::thread::available_parallelism().unwrap().get().max(2) + 1;
    (0..most).for_each(|number| sandbox.write(format!("hung/{number}.html"), "<div>".repeat(2_000_000)));
    for collection in 0..30 {
        (0..8).for_each(|member| sandbox.write(format!("{collection}/{member}.xml"), "<a> </a>"));
        config += &format!("[collections.c{collection}]\nuri = '{collection}?strip-space=yes'\n");
    }
    sandbox.mount_config(&config);
    let mut hung = sandbox.command("ls").arg("mnt/hung").stderr(Stdio::null()).spawn().unwrap();
    eventually("all of one collection's workers hang", || workers(&sandbox).len() == most - 1);

    let script = "for c in mnt/c*; do cat $c/*.xml & done | grep -c '<a/>'";
    let mut readers = sandbox.command("sh").args(["-c", script]).stdout(Stdio::piped()).spawn().unwrap();
    while readers.try_wait().unwrap().is_none() {
        // The list is not of one moment, so only those count that are still there afterwards.
        let (before, after) = (workers(&sandbox), workers(&sandbox));
        assert!(before.iter().filter(|worker| after.contains(worker)).count() <= most, "{before:?}");
    }
    assert_eq!(readers.wait_with_output().unwrap().stdout, b"240\n");
    assert!(hung.try_wait().unwrap().is_none());
    hung.kill().unwrap();
    hung.wait().unwrap();
}

#[test]
fn stripping_space_needs_memory_for_the_text_alone() {
    // The default `process-memory` is eight times the default `parsed-size`, besides what any worker needs.
    let member = format!("<r>{}</r>", "<a/> ".repeat(400_000));
    let sandbox = Sandbox::with(&[("d/a.xml", &member), ("c.toml", "limits.process-memory = '32 MiB'")]);
    sandbox.run(&["mount", "--config", "c.toml", "d?strip-space=yes", "mnt"]).ok();
    assert!(sandbox.read("mnt/a.xml").ends_with(&format!("\n{}\n", member.replace(' ', ""))));
    sandbox.run(&["check", "--config", "c.toml", "d?xinclude=yes"]).fails(12, &["cannot be read or processed"]);
}
