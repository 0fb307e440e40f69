//! Every command takes any snapshot, with no mount.

use crate::support::Sandbox;

const SETUP: &str = r#"remote=snapshot+file://$PWD/remote
field() { collectionfs show --json "${@:2}" | jq -r ".$1"; }
"#;

#[test]
fn a_source_is_read_now_and_its_pins_are_found_by_its_uri() {
    Sandbox::with(&[("d/a", "one"), ("c.toml", "collections.docs.uri = 'd'")]).script(&format!(
        r#"{SETUP} one=$(collectionfs pin d v1 -m $'first\nline'); printf two > d/b
        same "$(field id 'd?snapshot=v1') $(field members d) $(field members docs --config c.toml)" "$one 2 2"
        same "$(field message 'd?snapshot=v1')" $'first\nline'; has "$(collectionfs snapshots d)" 'first\nline'
        same "$(collectionfs diff d v1)" $'A\tb'; same "$(collectionfs diff d 'd?snapshot=v1')" $'D\tb'
        same "$(collectionfs diff 'd?snapshot=v1' d --json)" '{{"change":"A","path":"b"}}'
        same "$(collectionfs push d $remote/v1 --snapshot v1) $(collectionfs pin 'd?snapshot=v1' copy)" "$one $one"
        has "$(collectionfs pin 'd?snapshot=v1' v1 -m other 2>&1)" 'keeps its own message'
        rm -r d; collectionfs unpin d v1; refused 'no pin `v1`' collectionfs show 'd?snapshot=v1'
        refused 'names no snapshot: there is no such file' collectionfs show d
        mkdir d; refused 'is not in a collectionfs mount' collectionfs push d $remote/v2; same $(field members 'd?') 0"#
    ));
}

#[test]
fn a_mount_that_comes_up_while_its_path_is_examined_is_not_taken_for_a_source() {
    Sandbox::with(&[("d/a", "one")]).script(
        r#"COLLECTIONFS_FAILPOINT=stop:found-no-mount collectionfs pin mnt v1 & pin=$!; eventually "is_stopped $pin"
        collectionfs mount d mnt --store store; kill -CONT $pin; wait $pin
        same "$(cat mnt/.collection/snapshots/v1/a)" one"#,
    );
}

#[test]
fn options_that_a_kept_snapshot_was_not_taken_with_are_not_ignored_in_silence() {
    Sandbox::with(&[("d/a.xml", "<bad"), ("d/n.txt", ""), ("s.rnc", "element a { empty }")]).script(
        r#"collectionfs pin 'd?recurse=yes' v1; validated='d?snapshot=v1;validation=strict;schema=s.rnc'
        has "$(collectionfs check "$validated" 2>&1)" '`validation=strict`'
        refused 'does not allow' collectionfs check --strict "$validated"
        has "$(collectionfs run 'd?snapshot=v1;select=*.xml' -- ls {} 2>&1)" 'ignored: `select=*.xml`'
        collectionfs check --strict 'd?snapshot=v1;recurse=yes'; same "$(collectionfs run 'd?snapshot=v1' -- true 2>&1)" ''"#,
    );
}

#[test]
fn another_projects_pins_are_not_removed_and_are_used_only_with_a_warning() {
    let config = "collections.tei.uri = 'src'\ncollections.notes.uri = 'src?select=*.txt'";
    Sandbox::with(&[("a/src/one", "a"), ("a/c.toml", config), ("b/src/one", "b"), ("b/c.toml", config)]).script(
        r#"for pin in v1 v2; do collectionfs pin --config a/c.toml tei $pin; done
        has "$(collectionfs cat --config b/c.toml 'tei?snapshot=v1' one 2>&1)" "was taken from $PWD/a/src"
        has "$(collectionfs cat --config a/c.toml 'notes?snapshot=v1' one 2>&1)" 'belongs to the collection `tei`'
        same "$(collectionfs unpin --config b/c.toml tei --keep-last 1)" ''; refused 'v2' collectionfs unpin --config b/c.toml tei v2
        for pin in v1 v2; do same "$(collectionfs cat --config a/c.toml "tei?snapshot=$pin" one 2>&1)" a; done"#,
    );
}

#[test]
fn a_pin_wins_over_a_directory_of_its_name_in_a_diff() {
    Sandbox::with(&[("d/a", "one"), ("v1/other", "")]).script(
        r#"same "$(collectionfs diff d v1)" $'D\ta\nA\tother'
        collectionfs pin d v1; same "$(collectionfs diff d v1)" ''; same "$(collectionfs diff d ./v1)" $'D\ta\nA\tother'"#,
    );
}

#[test]
fn what_was_saved_is_used_with_a_warning_unless_refresh_is_given() {
    Sandbox::with(&[("d/a.txt", "a"), ("d/left out", "")]).script(&format!(
        r#"{SETUP} collectionfs mount 'd?select=*.txt;stable=yes' mnt; collectionfs run d --store s -- true; touch d/b.txt
        same "$(field members mnt) $(field members mnt --refresh)" '1 2'; collectionfs unmount mnt; touch d/c.txt
        for saved in mnt 'd --store s'; do has "$(collectionfs show $saved 2>&1)" 's ago; the source was not read'; done
        same "$(field members mnt) $(field members mnt --refresh) $(field members mnt)" '2 3 3'
        same "$(field members d --store s) $(field members d --store s --refresh)" '2 4'
        same "$(field members 'd?select=c*' --store s) $(field options.select mnt)" '1 *.txt'"#
    ));
}

#[test]
fn a_pushed_snapshot_is_taken_by_its_uri_and_through_a_mount() {
    Sandbox::with(&[("d/a", "one")]).script(&format!(
        r#"{SETUP} one=$(collectionfs push d $remote/latest); collectionfs mount $remote/latest mnt
        printf two > d/a; collectionfs push d $remote/latest --replace
        same "$(field id mnt) $(collectionfs pin $remote/$one kept)" "$one $one"
        same "$(collectionfs diff mnt $remote/latest)" $'M\ta'; same "$(collectionfs diff $remote/latest d)" ''"#
    ));
}

#[test]
fn a_command_says_when_it_uses_less_or_other_than_its_argument_suggests() {
    Sandbox::with(&[("d/sub/a.xml", "<a/>"), ("d/bad.xml", "<a>")]).script(&format!(
        r#"{SETUP} collectionfs mount 'd?recurse=yes;on-error=warning' mnt; collectionfs pin mnt v1
        has "$(collectionfs run mnt/sub -- true 2>&1)" 'all of that collection'
        has "$(collectionfs export 'd?recurse=yes;snapshot=v1' out 2>&1)" 'leaves out 1 file'
        refused '`select=*.txt`' collectionfs show 'd?select=*.txt;snapshot=v1'
        collectionfs unmount mnt; collectionfs gc; same $(field members mnt --refresh) 1
        has "$(collectionfs unpin d v1 2>&1)" 'so those of'

        collectionfs push d $remote/v1; touch d/new; collectionfs push d $remote/v2
        same "$(collectionfs diff $remote v1 v2)" $'A\tnew'"#
    ));
}
