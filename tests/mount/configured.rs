//! Mounts of several collections.

use crate::support::{Sandbox, assert_has};

fn sandbox() -> Sandbox {
    let sandbox = Sandbox::with(&[("a/1.xml", "one"), ("b/2.xml", "two")]);
    sandbox.write("c.xml", r#"<collection><doc href="a/1.xml"/><doc href="b/2.xml"/></collection>"#);
    sandbox
}

#[test]
fn the_sample_configuration_mounts() {
    let sandbox = Sandbox::new();
    sandbox.run(&["mount", "--config", concat!(env!("CARGO_MANIFEST_DIR"), "/config/collections.toml"), "mnt"]).ok();
    assert_eq!(sandbox.ls("mnt"), [".default", "manual", "plays"]);
    assert_eq!(sandbox.ls("mnt/.default"), ["comedies", "hamlet.xml", "macbeth.xml"]);
    assert_has(&sandbox.read("mnt/manual/01-welcome.xml"), &["fire exits"]);
}

#[test]
fn base_default_aliases_and_paths_come_from_the_file() {
    let sandbox = sandbox();
    let config = "mountpoint = '~/here'\nstore = 'kept'\nbase = '..'\ndefault = 'x'\n[collections.x]\nuri = 'a'\nalias = 'http://example.org/x'";
    sandbox.write("etc/c.toml", config);
    sandbox.write("other/a/3.xml", "three");
    sandbox.script(
        r#"for uri in '' x http://example.org/x; do same "$(collectionfs list --config etc/c.toml $uri)" 1.xml; done
        same "$(collectionfs list --config etc/c.toml --base other)" 3.xml
        collectionfs mount --config etc/c.toml
        same "$(readlink here/.default) $(cat here/x/1.xml)" "x one"
        test -f etc/kept/format
        collectionfs mount --config etc/c.toml http://example.org/x alone --store other-store
        same "$(ls alone)" 1.xml"#,
    );
}

#[test]
fn a_collection_is_snapshotted_when_first_opened_unless_preloaded() {
    let sandbox = sandbox();
    sandbox.mount_config("[collections]\nearly = { uri = 'a?stable=yes', preload = true }\nlate.uri = 'b?stable=yes'");
    sandbox.script(
        r#"states() { collectionfs status mnt --json | jq -r '[.collections[].state] | join(" ")'; }
        ls -l mnt mnt/late/.. -d > /dev/null; ls -l mnt > /dev/null
        eventually '[ "$(states)" = "stable unopened" ]'
        echo -n 1 > a/1.xml; echo -n 2 > b/2.xml
        same "$(cat mnt/early/1.xml mnt/late/2.xml)" one2"#,
    );
}

#[test]
fn one_failing_collection_takes_down_no_other() {
    let sandbox = sandbox();
    sandbox.mount_config("[collections]\ngood.uri = 'a'\nmissing.uri = 'later'\nwrong.uri = 'a?layout=round'");
    sandbox.script(
        r#"refused 'Input/output error' ls mnt/missing
        refused 'Input/output error' cat mnt/wrong/1.xml
        has "$(cat mnt/missing/.collection/errors)" "FODC0002: missing: $PWD/later: No such file"
        has "$(cat mnt/wrong/.collection/errors)" "FODC0004: wrong: $PWD/config.toml:4:"
        has "$(collectionfs status mnt)" "last failure: FODC0002"
        same "$(cat mnt/good/1.xml)" one
        refused FODC0002 collectionfs refresh mnt
        mv b later
        eventually 'cat mnt/missing/2.xml'
        same "$(cat mnt/missing/.collection/errors)" """#,
    );
    assert_has(&sandbox.log(), &["error: FODC0002: missing:"]);
}

#[test]
fn a_slow_capture_stalls_nothing_else() {
    let sandbox = sandbox();
    sandbox.write(
        "slow.sh",
        "touch started; until [ -e go ]; do sleep 0.02; done; echo '{\"name\": \"late\", \"text\": \"!\"}'",
    );
    sandbox.mount_config(
        "[collections]\nquick.uri = 'a'\nslow.uri = 'slow:'\n[resolvers.slow]\ncommand = ['sh', 'slow.sh']",
    );
    sandbox.script(
        r#"for reader in $(seq 20); do cat mnt/slow/late mnt/slow/none$reader > out$reader 2> /dev/null & done
        eventually 'test -e started'
        same "$(ls -l mnt | wc -l) $(cat mnt/quick/1.xml)" "3 one"
        collectionfs refresh mnt/quick; collectionfs register mnt more b; collectionfs gc mnt
        has "$(collectionfs status mnt)" opening
        touch go; wait
        same "$(cat out* | wc -c)" 20"#,
    );
}

#[test]
fn collections_are_registered_and_unregistered() {
    let sandbox = sandbox();
    sandbox.mount_config("default = 'a'\n[collections.a]\nuri = 'a'");
    sandbox.script(
        r#"test ! -e mnt/more
        collectionfs register mnt more 'b?select=*.xml'
        same "$(ls mnt | xargs) $(cat mnt/more/2.xml)" "a more two"
        refused already collectionfs register mnt more a
        refused FODC0002 collectionfs register mnt bad nowhere
        refused 'cannot be a name' collectionfs register mnt ../up a
        collectionfs reload mnt; test -d mnt/more
        refused 'holds it' collectionfs run mnt/more -- collectionfs unregister mnt more
        exec 3< mnt/more/2.xml
        collectionfs unregister mnt more; collectionfs unregister mnt a
        same "$(ls -A mnt) $(cat <&3)" " two"
        test ! -e mnt/more -a ! -L mnt/.default
        refused 'no collection `more`' collectionfs unregister mnt more
        collectionfs mount a single
        refused 'is one collection' collectionfs register single x b"#,
    );
}

#[test]
fn reload_changes_only_what_changed() {
    let sandbox = sandbox();
    sandbox.mount_config("default = 'same'\n[collections]\nsame.uri = 'c.xml'\nchanged.uri = 'a'\ngone.uri = 'a'");
    sandbox.script(
        r#"cat mnt/*/1.xml mnt/.default/1.xml > /dev/null; echo -n edited > b/2.xml
        printf "default = 'new'\n\n[collections]\nchanged.uri = 'b'\nnew.uri = 'b'\nsame.uri = './c.xml'" > good.toml
        for bad in 'colections = 1' "collections.same.uri = 'a?recurse=maybe'"; do
            echo "$bad" > config.toml
            refused config.toml:1: collectionfs reload mnt
            same "$(ls mnt | xargs)" "changed gone same"
        done
        cp good.toml config.toml
        cd mnt/changed; collectionfs reload ..
        same "$(ls) $(ls .. | xargs) $(readlink ../.default)" "2.xml changed new same new"
        same "$(cat ../same/2.xml)" two
        cd ../..
        printf "\nlast.uri = 'a'" >> config.toml; kill -HUP "$(daemon)"
        eventually 'cat mnt/last/1.xml'"#,
    );
}

#[test]
fn stable_collections_share_one_pool() {
    let sandbox = sandbox();
    sandbox.mount_config("[collections]\ndir.uri = 'a?stable=yes'\ncat.uri = 'c.xml'\nlive.uri = 'a'\nthird.uri = 'c.xml?layout=ordered'");
    sandbox.script(
        r#"same "$(cat mnt/dir/1.xml) $(collectionfs doc mnt b/2.xml)" "one two"
        echo -n ONE > a/1.xml; rm b/2.xml
        same "$(cat mnt/cat/1.xml mnt/cat/2.xml mnt/live/1.xml)" onetwoONE
        test mnt/dir/1.xml -ef mnt/cat/1.xml
        same "$(collectionfs doc mnt "file://$PWD/a/1.xml")" one
        same "$(collectionfs doc mnt 'a/1.xml?content-type=text/plain')" ONE

        collectionfs refresh mnt/dir
        same "$(cat mnt/dir/1.xml mnt/cat/1.xml mnt/third/01-1.xml) $(collectionfs doc mnt a/1.xml)" "ONEoneONE ONE"
        test mnt/dir/1.xml -ef mnt/third/01-1.xml
        echo -n TWO > b/2.xml; collectionfs refresh mnt
        test mnt/dir/1.xml -ef mnt/cat/1.xml -a mnt/cat/2.xml -ef mnt/third/02-2.xml
        refused FODC0002 collectionfs doc mnt nowhere.xml
        refused 'is a directory' collectionfs doc mnt a"#,
    );
}
