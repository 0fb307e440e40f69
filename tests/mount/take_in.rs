//! The default stores of the release with format 2, and their annexes, are taken in whole.
//!
//! That release made the fixture, with `/srv/d/a.txt` rewritten before each pin:
//!
//! | Store | Pin | `a.txt` |
//! |---|---|---|
//! | of `/srv/first`, which showed `d?select=*.txt` | `v1` | one |
//! | of `/srv/second`, which showed `d` as `docs` | `v1` | two |
//! | of `run d` | `v1`, `same` | three |
//! | its annex | `same` | three |
//! | its annex | `v1`, `inner` | four |

use crate::crash::DISK;
use crate::support::Sandbox;

const SETUP: &str = concat!(
    "fixture=",
    env!("CARGO_MANIFEST_DIR"),
    r#"/tests/fixtures/store-2-defaults
    mount -t tmpfs none /srv; mkdir /srv/d; export XDG_STATE_HOME=$PWD/disk/state; home=$XDG_STATE_HOME/collectionfs
    fresh() { rm -rf $home; mkdir -p $XDG_STATE_HOME; cp -r $fixture $home; sync -f $home; }
    text() { collectionfs run "$1" "${@:2}" -- cat {}/a.txt; }
    is_whole() {
        collectionfs gc; collectionfs verify; same "$(ls -A $home | wc -l) $(find $home -name format | wc -l)" '4 1'
        same "$(collectionfs snapshots --json | jq -r .pin | sort | xargs)" 'inner same v1 v1 v1 v1-annex-1'
        same "$(for it in v1 same v1-annex-1 inner; do text "/srv/d?snapshot=$it"; done)" threethreefourfour
        same "$(text '/srv/d?snapshot=v1' --store $home/first.*)$(text '/srv/d?snapshot=v1' --store $home/second.*)" onetwo
    }
    "#
);

#[test]
fn each_pin_keeps_its_scope_and_no_pack_is_copied() {
    Sandbox::new().isolated(&format!(
        r#"{SETUP} fresh; listed=$(collectionfs snapshots --json); same $(wc -l <<< "$listed") 7; diff -r $fixture $home
        inodes=$(stat -c %i $home/first.*/packs/* | sort)
        collectionfs mount /srv/d /srv/first; same "$(cat /srv/first/.collection/snapshots/v1/a.txt)" one
        same "$(stat -c %i $home/store/packs/* | grep -Fx "$inodes" | sort | head -1)" "$(head -1 <<< "$inodes")"
        test -L $home/first.*; test ! -L $home/second.*; collectionfs unmount /srv/first
        has "$(collectionfs gc 2>&1)" 'is now `v1-annex-1`'; is_whole

        # What the earlier release listed still names each pin.
        jq -r 'select(.pin == "inner" or .collection == "docs") | "\(.store) \(.collection) \(.pin)"' <<< "$listed" |
            while read -r store collection pin; do collectionfs unpin --store $store $collection $pin; done
        same "$(collectionfs snapshots --json | jq -r .pin | sort | xargs)" 'same v1 v1 v1-annex-1'"#
    ));
}

#[test]
fn a_saved_snapshot_is_still_found_by_its_mount_point_and_by_its_options() {
    Sandbox::new().isolated(&format!(
        r#"{SETUP} fresh; printf new > /srv/d/a.txt
        members() {{ collectionfs show "$@" --json | jq -c '[.members, .bytes]'; }}
        same "$(members /srv/second/docs) $(members '/srv/d?select=*.txt' --store $home/first.*)" '[2,9] [1,3]'
        has "$(collectionfs show '/srv/d?select=*.txt' --store $home/first.* 2>&1)" 'was saved'
        same "$(members '/srv/d?select=*.key' --store $home/first.*)" '[0,0]'"#
    ));
}

#[test]
fn a_store_that_an_earlier_daemon_has_locked_is_left_to_it_and_its_pins_are_found() {
    Sandbox::new().isolated(&format!(
        r#"{SETUP} fresh; old=$(echo $home/run.*); exec 8> $old/lock; flock 8
        same "$(text '/srv/d?snapshot=same')" three; collectionfs gc; diff -r $fixture/run.* $old
        refused 'could mean' text '/srv/d?snapshot=v1'
        exec 8> $old/annex/1/lock; flock 8; collectionfs gc; diff -r $fixture/run.*/annex $old/annex
        same "$(text '/srv/d?snapshot=v1') $(text '/srv/d?snapshot=inner')" 'three four'
        exec 8>&-; is_whole

        cp -r $fixture/run.* own; exec 8> own/lock; flock 8
        refused 'in use by an earlier release' collectionfs run /srv/d --store own -- true
        exec 8>&-; same "$(text '/srv/d?snapshot=inner' --store own)" four; test ! -e own/annex"#
    ));
}

#[test]
fn taking_in_goes_on_after_a_kill_or_a_power_cut_at_any_step() {
    Sandbox::new().isolated(&format!(
        r#"{SETUP}{DISK} new_disk
        for step in format-written@{{2,4}} packs-taken-in{{,@3}} root-{{written,named}}@4 root-taken-in{{,@4,@7}} old-file-removed{{,@2,@4,@7}}; do
            for after in true power_cut; do
                echo $step $after >&2; fresh; code=0; COLLECTIONFS_FAILPOINT=$step collectionfs gc || code=$?
                same $code 137; $after; is_whole
            done
        done"#
    ));
}

#[test]
fn a_default_store_of_format_1_is_taken_in() {
    Sandbox::new().isolated(&format!(
        r#"{SETUP} mkdir -p $home; pins() {{ collectionfs snapshots --json | jq -r '.pin, .id' | sort | xargs; }}
        cp -r $fixture/../store-1 $home/first.017bb77f029b84fa; before=$(pins)
        COLLECTIONFS_FAILPOINT=old-pack-removed collectionfs gc || true
        collectionfs run /srv/d -- true; collectionfs gc; collectionfs verify; test -L $home/first.*
        same "$(pins)" "$before"
        same "$(collectionfs run '/srv/fixture/d?snapshot=alone' -- cat {{}}/a.xml)" '<changed/>'"#
    ));
}
