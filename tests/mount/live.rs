//! Live collections follow their sources.

use crate::noise;
use crate::support::{Sandbox, assert_has, eventually};

/// Mounts `d`, and runs each edit in turn until the mount agrees with the source.
fn follows(edits: &[&str]) -> Sandbox {
    let sandbox =
        Sandbox::with(&[("d/a.xml", "a"), ("d/s/b.xml", "b"), ("outside/x.xml", "x"), ("outside/y.xml", "y")]);
    sandbox.mount("d?recurse=yes;exclude=.git");
    for edit in edits {
        sandbox.script(&format!("find mnt/ > /dev/null; {edit}; eventually 'diff -r -x .git d mnt > /dev/null'"));
    }
    assert!(sandbox.status()["collections"][0]["polling"].is_null());
    sandbox
}

#[test]
fn edits_as_editors_make_them() {
    follows(&[
        "echo in place > d/a.xml",
        "echo renamed over > d/.a.tmp; mv d/.a.tmp d/a.xml",
        "mv d/a.xml d/a.xml~; echo written anew > d/a.xml; rm d/a.xml~",
        "test ! -e mnt/new.xml; echo new > d/new.xml",
        "rm d/new.xml",
        "python3 -c \"import mmap; f = open('d/a.xml', 'r+b'); mmap.mmap(f.fileno(), 0)[0:1] = b'M'\"",
        "chmod 500 d/a.xml; eventually 'test -x mnt/a.xml'",
    ]);
}

#[test]
fn same_size_edits_with_one_mtime() {
    let sandbox = follows(&[]);
    for round in 10..40 {
        for text in ["xx".to_owned(), round.to_string()] {
            sandbox.write("d/a.xml", text);
            std::fs::File::open(sandbox.path("d/a.xml")).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        }
        sandbox.becomes("mnt/a.xml", &round.to_string());
    }
}

#[test]
fn new_and_replaced_directories() {
    follows(&[
        "mkdir -p d/n/e/w; echo deep > d/n/e/w/f",
        "echo again > d/n/e/w/f",
        "mv d/n d/moved",
        "echo after the move > d/moved/e/w/f",
        "rm -r d/s; mkdir d/s; echo other > d/s/c.xml",
        "echo in the new one > d/s/c.xml",
        "rm -r d/s; echo now a file > d/s",
        "cp -a d next; echo next > next/moved/e/w/f; mv d old; mv next d",
        "echo in the new root > d/moved/e/w/f",
        "rm -r d; eventually 'grep -q FODC0002 mnt/.collection/errors'; cat mnt/a.xml; mkdir d; echo back > d/z",
        "echo watched again > d/z",
    ]);
}

#[test]
fn symbolic_and_hard_links() {
    follows(&[
        "ln -s ../outside/x.xml d/link",
        "echo target edited > outside/x.xml",
        "echo target replaced > outside/t; mv outside/t outside/x.xml",
        "ln -s x.xml outside/hop; ln -sfn ../outside/hop d/link; echo through a hop > outside/x.xml",
        "ln -sfn y.xml outside/hop",
        "ln -s ../outside d/dir",
        "echo in a linked directory > outside/z.xml",
        "ln -s ../later.xml d/dangling; eventually 'grep -q dangling mnt/.collection/errors'; echo here > later.xml",
        "echo hard > hard; ln hard d/hard",
        "echo by its other name > hard",
    ]);
}

#[test]
fn a_checkout_of_thousands_of_files() {
    let git = "git -C d -c user.name=t -c user.email=t@example.org";
    let fill = |text: &str, last: u32| {
        format!(
            "for n in $(seq {last}); do echo {text} $n > d/$((n % 30))/$n; done; {git} add -A; {git} commit -qm {text}"
        )
    };
    follows(&[
        &format!("{git} init -qb one; mkdir d/{{0..29}}; {}", fill("one", 3000)),
        &format!("{git} checkout -qb two; rm d/*/*; rmdir d/s; {}", fill("two", 2000)),
        &format!("{git} checkout -q one"),
        &format!("{git} checkout -q two"),
    ]);
}

#[test]
fn an_overflowing_event_queue_loses_nothing() {
    let flood = "python3 -c \"
import os
for n in range(int(open('/proc/sys/fs/inotify/max_queued_events').read()) + 100): os.utime(['d/a.xml', 'd/s/b.xml'][n % 2])\"";
    follows(&[
        &format!(
            "pid=$(daemon); kill -STOP $pid; {flood}; rm -r d/s; mkdir d/s d/t; echo lost | tee d/s/c > d/t/c; kill -CONT $pid"
        ),
        "echo watched again > d/s/c",
        "echo watched at last > d/t/c",
    ]);
}

#[test]
fn with_no_watches_left_it_polls() {
    // A user namespace has inotify limits of its own, so the machine's are left alone.
    let script = r#"echo $2 > /proc/sys/user/max_inotify_$1
        collectionfs mount 'd?recurse=yes' mnt; trap 'collectionfs unmount mnt' EXIT
        has "$(collectionfs status mnt)" "polling, because no inotify $1 are left"
        echo $1 > d/9/f; eventually 'diff -r d mnt'"#;
    let sandbox = Sandbox::with(&[("inner.sh", &format!("{}{script}", crate::support::shell::SHELL_HELPERS))]);
    sandbox.isolated(
        "for n in {1..9}; do mkdir -p d/$n; touch d/$n/f; done
        for limit in 'watches 5' 'instances 0'; do unshare --map-root-user --mount bash -e inner.sh $limit; done",
    );
}

#[test]
fn polling_can_be_asked_for_and_is_chosen_where_events_do_not_arrive() {
    let sandbox = Sandbox::with(&[("d/a", "one")]);
    sandbox.run(&["mount", "d", "lower"]).ok();
    sandbox.mount_config("[collections]\nasked = { uri = 'd', poll = '50ms' }\nstacked.uri = 'lower'");
    for text in ["one", "two"] {
        sandbox.write("d/a", text);
        sandbox.becomes("mnt/asked/a", text);
        sandbox.becomes("mnt/stacked/a", text);
    }
    assert_has(&sandbox.run(&["status", "mnt"]).ok(), &["asked: polling, because `poll` is set", "is on FUSE"]);
}

#[test]
fn a_live_catalog_follows_itself_and_its_members_and_keeps_the_last_good_snapshot() {
    let catalog = |hrefs: &[&str]| {
        format!(
            "<collection stable='false'>{}</collection>",
            hrefs.iter().map(|href| format!("<doc href='{href}'/>")).collect::<String>()
        )
    };
    let sandbox = Sandbox::with(&[("c.xml", &catalog(&["x/a"])), ("x/a", "a"), ("y/b", "b")]);
    sandbox.mount("c.xml");
    sandbox.write("x/a", "edited");
    sandbox.becomes("mnt/a", "edited");
    sandbox.write("c.xml", catalog(&["y/b", "x/a"]));
    sandbox.becomes("mnt/b", "b");
    sandbox.write("c.xml", catalog(&["x/a", "y/b"]));
    eventually("the order changes", || sandbox.ls("mnt") == ["a", "b"]);
    for (broken, code) in [("<collection".to_owned(), "FODC0004"), (catalog(&["z/c"]), "FODC0002")] {
        sandbox.write("c.xml", broken);
        eventually("the failure is reported", || sandbox.read("mnt/.collection/errors").contains(code));
        assert_eq!(sandbox.ls("mnt"), ["a", "b"]);
    }
    sandbox.write("z/c", "c");
    sandbox.becomes("mnt/c", "c");
    sandbox.becomes("mnt/.collection/errors", "");
}

#[test]
fn only_what_changed_is_read_again_also_after_a_restart() {
    let sandbox = Sandbox::with(&[("d/small", "one")]);
    sandbox.write("d/large", noise("large", 8 << 20));
    sandbox.mount("d");
    let first = sandbox.bytes_read();
    assert!(first >= 8 << 20);
    sandbox.write("d/small", "two");
    sandbox.becomes("mnt/small", "two");
    sandbox.run(&["refresh", "mnt"]).ok();
    assert!(sandbox.bytes_read() - first < 1 << 20);
    sandbox.unmount();
    sandbox.write("d/small", "new");
    sandbox.mount("d");
    assert!(sandbox.bytes_read() < 1 << 20);
    sandbox.script("diff -r d mnt");
}

#[test]
fn endless_change_starves_nothing_and_is_reported() {
    follows(&[]).script(
        r#"python3 -c "
import os
log = os.open('d/log', os.O_WRONLY | os.O_CREAT)
while not os.path.exists('stop'): os.write(log, b'x')" &
        echo edited > d/a.xml
        eventually 'grep -q edited mnt/a.xml'
        eventually 'test -s mnt/log'; size=$(stat -c %s mnt/log)
        eventually '[ $(stat -c %s mnt/log) -gt $size ]'
        eventually 'collectionfs status mnt | grep "settled: false"'
        touch stop; wait
        eventually 'diff -r d mnt && collectionfs status mnt --json | jq -e .collections[0].settled'"#,
    );
}

#[test]
fn a_flood_of_events_beside_the_source_hides_no_change() {
    follows(&[]).script(
        r#"trap 'touch stop; wait' EXIT
        for writer in 1 2 3; do python3 -c "
import os
files = [os.open(f'noise{n}', os.O_WRONLY | os.O_CREAT) for n in range(2)]
while not os.path.exists('stop'):
    for file in files * 1000: os.pwrite(file, b'x', 0)" & done
        eventually 'test -s noise1'
        mkdir d/new; echo one > d/new/a; eventually 'grep -qs one mnt/new/a'
        echo two > d/new/a; eventually 'grep -q two mnt/new/a'
        touch stop; wait
        eventually 'collectionfs status mnt --json | jq -e .collections[0].settled'
        echo three > d/new/a; eventually 'grep -q three mnt/new/a'"#,
    );
}

#[test]
fn an_idle_daemon_never_wakes() {
    let sandbox = Sandbox::with(&[("deep/d/a", "a")]);
    sandbox.mount("deep/d?stable=yes");
    sandbox.script(
        r#"cat mnt/a; pid=$(daemon)
        switches() { cat /proc/$pid/task/*/status | grep ctxt_switches | b3sum; }
        eventually 'before=$(switches); sleep 3; [ "$before" = "$(switches)" ]'"#,
    );
}
