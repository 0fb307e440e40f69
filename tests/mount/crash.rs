//! The daemon is killed, or the power cut, at each step of a commit and of a compaction.

use crate::noise;
use crate::support::Sandbox;

/// A store with two pins whose packs are part garbage, and a source that has changed since.
const SETUP: &str = r#"
start() { collectionfs mount 'd?stable=yes' mnt --store store; }
start; rm d/garbage*; collectionfs refresh mnt; cp -a d one; collectionfs pin mnt one
echo two > d/1; collectionfs refresh mnt; cp -a d two; collectionfs pin mnt two
kill -9 $(daemon)
"#;

const SURVIVED: &str = r#"
eventually '! collectionfs status mnt'
start
for pin in one two; do diff -r $pin mnt/.collection/snapshots/$pin; done
if [ -e mnt/.collection/snapshots/three ]; then diff -r d mnt/.collection/snapshots/three; fi
diff -r d mnt; collectionfs gc mnt; collectionfs verify mnt
same "$(ls store/tmp | grep -cv roots$ || true) $(ls store/tmp | wc -l)" "0 1"
"#;

fn killed_at(step: &str, action: &str) {
    let sandbox = Sandbox::new();
    for number in 0..40 {
        sandbox.write(format!("d/{number}"), noise(&number.to_string(), 5000));
    }
    sandbox.write("d/garbage", "little enough that only `gc` frees it");
    sandbox.script(&format!("{SETUP} COLLECTIONFS_FAILPOINT={step} start; {action}; {SURVIVED}"));
}

#[test]
fn a_commit_cut_short_loses_no_pin() {
    for step in
        ["pack-written", "pack-synced", "pack-named", "packs-placed", "root-written", "root-synced", "root-named"]
    {
        killed_at(step, "echo three > d/2; refused 'no answer' collectionfs refresh mnt");
    }
}

#[test]
fn a_pin_cut_short_is_whole_or_absent() {
    for step in ["root-written", "root-synced", "root-named"] {
        killed_at(step, "refused 'no answer' collectionfs pin mnt three");
    }
}

#[test]
fn a_compaction_cut_short_loses_no_pin() {
    for step in ["pack-written", "pack-synced", "pack-named", "packs-placed", "pack-removed"] {
        killed_at(step, "refused 'no answer' collectionfs gc mnt");
    }
}

/// Power loss keeps only what was synced, so the order of the calls is what makes a pin safe.
#[test]
fn everything_is_synced_before_anything_names_it() {
    let sandbox = Sandbox::with(&[("d/a", "a")]);
    let calls = sandbox.isolated(
        r#"strace -f -y -o trace -e trace=fsync,rename,renameat,renameat2 collectionfs mount -f d mnt --store store &
        eventually 'collectionfs pin mnt v1 > /dev/null'; collectionfs unmount mnt; wait
        sed -nE 's/.* fsync\(.*store\/(tmp|packs|roots).*/sync-\1/p; s/.* rename.*\/(packs|roots)\/.*/name-\1/p' trace | xargs"#,
    );
    let root = "sync-packs sync-tmp name-roots sync-roots";
    assert_eq!(calls.trim(), format!("sync-tmp {} sync-packs {root} {root}", ["sync-tmp name-packs"; 3].join(" ")));
}

/// For an isolated script: `new_disk` mounts an ext4 image that writes nothing unasked at `disk`, and
/// `power_cut` replaces it by what has reached its device. Loop devices go with their mounts.
pub const DISK: &str = r#"
plug_in() { mount -o loop,commit=600,noauto_da_alloc image disk; }
new_disk() { mkdir disk; truncate -s 48M image; /sbin/mkfs.ext4 -q -b 4096 image; plug_in; }
power_cut() { cp --sparse=always image survivor; umount -l disk; mv survivor image; plug_in; }
"#;

/// Random edits, refreshes, pins, unpins and collections of garbage. `pins/` is the model: a copy of
/// the source for each pin. A pin or unpin that was cut short is `unsure`, and may go either way.
const HISTORY: &str = r#"
start() { collectionfs mount --config c.toml 'd?stable=yes' mnt --store disk/store; }
has_died() { eventually '! collectionfs status mnt > /dev/null'; }
edit() {
    local name=d/edited$((RANDOM % 5)) blob=blobs/$((RANDOM % 10))
    if [ -e $blob ]; then cp $blob $name; else rm -f $name; fi
}
# Sets `alive` to nothing if the command fails.
try() { echo "$*" >&2; collectionfs "$@" > /dev/null || alive=; }
act() {
    local pin=p$((RANDOM % 3))
    case $((RANDOM % 5)) in
    0 | 1) edit; edit; try refresh mnt ;;
    2) try gc mnt ;;
    *) toggle $pin ;;
    esac
}
toggle() {
    unsure=$1
    if [ -e pins/$1 ]; then try unpin mnt $1; else cp -r d pins/$1; try pin mnt $1; unsure=+$1; fi
    if [ $alive ]; then [[ $unsure = +* ]] || rm -r pins/$1; unsure=; fi
}
check() {
    start
    if [ $unsure ] && [ ! -e mnt/.collection/snapshots/${unsure#+} ]; then rm -r pins/${unsure#+}; fi
    unsure=
    same "$(collectionfs snapshots mnt --json | jq -r '.pins[]' | sort)" "$(ls pins)"
    collectionfs verify mnt; collectionfs gc mnt; collectionfs verify mnt; diff -r d mnt
    for pin in $(ls pins); do diff -r pins/$pin mnt/.collection/snapshots/$pin; done
    collectionfs unmount mnt
}
mkdir pins; unsure=
for step in pack-{written,synced,named,removed} packs-placed root-{written,synced,named,removed}; do
    alive=yes; visit=$((RANDOM % 3 + 2)); echo "until $step@$visit" >&2
    COLLECTIONFS_FAILPOINT=$step@$visit start || alive=
    while [ $alive ]; do act; done
    has_died; after_crash; check

    # What a command has reported as done must last too.
    alive=yes; start; edit; try refresh mnt; toggle p$((RANDOM % 3)); same "$alive" yes
    kill -9 $(daemon); has_died; after_crash; check
done
"#;

/// `HISTORY_SEED` chooses another history.
fn history(seed: u32, setup: &str) -> (Sandbox, String) {
    let sandbox = Sandbox::with(&[("c.toml", "limits.min-free = 0")]);
    for (number, len) in [0, 10, 500, 5000, 5000, 70_000, 200_000, 1_200_000].into_iter().enumerate() {
        sandbox.write(format!("blobs/{number}"), noise(&number.to_string(), len));
    }
    // Enough for a table of several pages.
    (0..80).for_each(|number| sandbox.write(format!("d/{number}"), number.to_string()));
    (
        sandbox,
        format!("RANDOM=$(({seed} + {})); {setup}; {HISTORY}", std::env::var("HISTORY_SEED").unwrap_or("0".into())),
    )
}

#[test]
fn random_histories_with_a_crash_at_each_step_keep_every_pin() {
    let (sandbox, script) = history(1, "after_crash() { :; }");
    sandbox.script(&script);
}

#[test]
fn random_histories_with_a_power_cut_at_each_step_keep_every_pin() {
    let (sandbox, script) = history(2, &format!("{DISK} new_disk; after_crash() {{ power_cut; }}"));
    sandbox.isolated(&script);
}
