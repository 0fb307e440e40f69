//! `run URI`, with its private mount.

use crate::noise;
use crate::support::Sandbox;

/// `start NAME ARGUMENTS...` runs a job that writes its directory to NAME, and lasts until `stop` exists.
const JOBS: &str = r#"
mkdir -p tmp; export TMPDIR=$PWD/tmp
mounts() { grep -c " $PWD/.*fuse.collectionfs" /proc/self/mountinfo || true; }
job='echo "$COLLECTION" > $0.tmp; echo $$ > $0.pid; mv $0.tmp $0; until [ -e stop ]; do sleep 0.02; done; cat "$COLLECTION/a" > $0.read'
start() { setsid collectionfs run "${@:2}" -- sh -c "$job" $1 & eventually "test -e $1"; }
read_by_daemon='pid=$(collectionfs status "$COLLECTION" --json | jq .pid); sed -n "s/^rchar: //p" /proc/$pid/io'
"#;

fn with_jobs(script: &str) -> Sandbox {
    let sandbox = Sandbox::with(&[("d/a", "a"), ("d/b.xml", "<b/>")]);
    sandbox.write("large/a", noise("a", 4 << 20));
    sandbox.script(&format!("{JOBS}{script}"));
    sandbox
}

#[test]
fn it_gives_one_snapshot_exits_as_its_command_does_and_leaves_nothing() {
    let sandbox = with_jobs(
        r#"same "$(collectionfs run 'd?select=*.xml' -- ls {} 2>&1)" b.xml
        same "$(collectionfs run d -- sh -c 'echo A > d/a; sleep 0.2; cat $COLLECTION/a')" a
        refused 'never change' collectionfs run d -- collectionfs refresh {}
        same "$(echo in | collectionfs run d -- sh -c 'cat - /dev/fd/7' 7< d/a | xargs)" 'in A'
        same "$(collectionfs run d -- echo {})" "$(collectionfs run d -- echo {})"
        code=0; collectionfs run d -- sh -c 'exit 7' || code=$?; same $code 7
        code=0; collectionfs run d -- sh -c 'kill -9 $$' || code=$?; same $code 137
        code=0; collectionfs run d -- no-such-program || code=$?; same $code 127
        code=0; collectionfs run gone -- touch ran || code=$?; same $code 12; test ! -e ran
        code=0; collectionfs run 'd?recurse=maybe' -- true || code=$?; same $code 14
        same "$(mounts) $(ls tmp/*) $(ls state/collectionfs | wc -l)" '0  1'"#,
    );
    assert!(sandbox.processes().is_empty());
}

#[test]
fn it_takes_the_flags_of_mount() {
    with_jobs(
        r#"printf 'default = "plays"\n[collections.plays]\nuri = "d"\n' > c.toml
        same "$(collectionfs run d -o 'select=*.xml' -- ls {})" b.xml
        same "$(collectionfs run --base d '?select=a' -f --allow d -- ls {})" a
        same "$(collectionfs run --config c.toml 'plays?select=a' -- ls {})" a
        same "$(collectionfs run --config c.toml --store own -- ls {} | xargs)" 'a b.xml'; test -e own/format
        collectionfs mount d mnt --store own
        same "$(collectionfs run d --store own -- cat {}/a)" a
        same "$(cd mnt; collectionfs run "file://$OLDPWD/d" -- cat {}/a)" a
        refused 'has its own options' collectionfs run mnt -o select=a -- true
        collectionfs mount d other; collectionfs unmount other
        refused 'not in a collectionfs mount now' collectionfs run other -- true
        chmod 777 tmp/*; refused 'set TMPDIR' collectionfs run d -- true"#,
    );
}

#[test]
fn nothing_stays_mounted_whatever_is_killed() {
    with_jobs(
        r#"start one d; kill -9 $!
        eventually '[ $(mounts) = 0 ] && [ ! -e "$(cat one)" ] && [ ! -s /proc/$(cat one.pid)/exe ]'
        start group d; kill -9 -- -$!; eventually '[ $(mounts) = 0 ]'
        start both d; kill -9 $(daemon "$(cat both)") $!; eventually '[ $(mounts) = 0 ]'

        start all d; daemon=$(daemon "$(cat all)"); watchdog=$(pgrep -P $daemon cfs-watchdog)
        kill -STOP $!; kill -9 $watchdog $daemon $!; eventually '! ls "$(cat all)/.collection/id"'
        collectionfs run large -- true; same $(mounts) 0

        start alone d 2> said; kill -9 $(daemon "$(cat alone)"); eventually '[ $(mounts) = 0 ]'
        touch stop; code=0; wait $! || code=$?; test $code != 0; has "$(cat said)" 'the daemon was killed'
        same "$(collectionfs run d -- cat {}/a)" a"#,
    );
}

#[test]
fn the_next_run_reads_only_what_changed_and_frees_the_rest() {
    with_jobs(
        r#"test "$(collectionfs run large -- sh -c "$read_by_daemon")" -gt 4000000
        collectionfs run 'large?select=b' -- true; echo b > large/b
        test "$(collectionfs run large -- sh -c "$read_by_daemon")" -lt 1000000
        same "$(collectionfs run large -- cat {}/b)" b
        rm large/a; collectionfs run large -- true; test "$(du -sk state | cut -f1)" -lt 1000"#,
    );
}

#[test]
fn several_run_at_once_and_share_what_was_read() {
    with_jobs(
        r#"cp large/a first
        for n in 1 2 3 4; do collectionfs run large -- sh -c "$job" job$n & done
        eventually 'ls job1 job2 job3 job4 > /dev/null'; same $(mounts) 4
        # du fails if a daemon removes a temporary file meanwhile.
        test "$({ du -sk state || true; } | cut -f1)" -lt 6000
        test "$(collectionfs run large -- sh -c "$read_by_daemon")" -lt 1000000
        echo new > large/a; id=$(collectionfs run large -- collectionfs pin {} inside)
        touch stop; for pid in $(jobs -p); do wait $pid; done
        for n in 1 2 3 4; do cmp first job$n.read; done
        same "$(mounts) $(collectionfs snapshots --json | jq -r .id)" "0 $id"
        rm -r large; same "$(collectionfs run 'large?snapshot=inside' -- cat {}/a)" new
        collectionfs gc; test "$(du -sk state | cut -f1)" -lt 1000"#,
    );
}

/// On these mounts the kernel opens directories by itself, and keeps every listing.
#[test]
fn a_mount_that_never_changes_lists_everything_and_shows_new_pins() {
    let sandbox = Sandbox::new();
    (0..3000).for_each(|number| sandbox.write(format!("d/{}/{number:0100}", number % 3 / 2), "x"));
    sandbox.write(
        "check.sh",
        r#"set -e; cd "$1"
        for _ in 1 2; do (find . | sort | cmp - "$HOME/expected") & find . | sort | cmp - "$HOME/expected"; wait $!; done
        shelf() { ls .collection/snapshots | cut -c 1-3 | grep -c "$1" || true; }
        [ $(shelf new) = 0 ]; collectionfs pin . new; [ $(shelf new) = 1 ]; collectionfs unpin . new; [ $(shelf new) = 0 ]"#,
    );
    sandbox.script(
        r#"(cd d; find . | sort) > expected
        TMPDIR=$PWD collectionfs run 'd?recurse=yes' -- sh -c 'collectionfs pin {} v1; bash check.sh {}'
        collectionfs mount 'd?snapshot=v1' mnt; bash check.sh mnt
        kill -STOP $(daemon | tee pid); listed=$(timeout 20 ls mnt/1 | wc -l); kill -CONT $(cat pid); same $listed 1000"#,
    );
}
