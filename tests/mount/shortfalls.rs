//! No command succeeds in silence with less than, or other than, what it was asked for.

use crate::support::Sandbox;

const REMOTE: &str = "remote=snapshot+file://$PWD/remote
publish() { local source=$1 name=$2; shift 2; collectionfs run $source -- collectionfs push {} $remote/$name \"$@\"; }
";

#[test]
fn a_first_mount_that_is_interrupted_keeps_what_a_run_has_pinned_meanwhile() {
    let config = "store = 'store'\n[filters.slow]\ncommand = ['sh', '-c', 'touch started; sleep 60']\n";
    Sandbox::with(&[("d/a", "one"), ("c.toml", config)]).script(
        r#"collectionfs mount --foreground --config c.toml 'd?filter=slow' mnt & first=$!
        eventually 'test -e started'
        collectionfs run --config c.toml d -- collectionfs pin {} v1
        kill $first; wait $first || true
        same "$(collectionfs run --config c.toml 'd?snapshot=v1' -- cat {}/a)" one"#,
    );
}

#[test]
fn a_saved_snapshot_is_used_only_with_the_options_that_it_was_taken_with() {
    Sandbox::with(&[("d/a.txt", "a"), ("d/private.key", "secret")]).script(&format!(
        r#"{REMOTE}collectionfs run 'd?select=*.txt' --store s -- true
        collectionfs run d --store s -- collectionfs pin {{}} all
        has "$(collectionfs push --store s 'd?select=*.txt' $remote/texts 2>&1)" 'saved'
        same "$(collectionfs list $remote/texts)" a.txt
        collectionfs run 'd?select=*.key' --store s -- true
        collectionfs push --store s d $remote/all
        same "$(collectionfs list $remote/all)" $'a.txt\nprivate.key'
        refused 'options' collectionfs push --store s 'd?select=*.txt' $remote/pinned --snapshot all
        echo b > d/b.txt; collectionfs run d --store s -- true
        collectionfs push --store s 'd?snapshot=all' $remote/pinned
        same "$(collectionfs list $remote/pinned)" $'a.txt\nprivate.key'

        collectionfs mount d mnt --store s
        if collectionfs push --store s 'd?select=a*' $remote/some; then same "$(collectionfs list $remote/some)" a.txt; fi"#
    ));
}

#[test]
fn a_command_on_a_live_mount_has_every_change_made_before_it() {
    let config = "[filters.slow]\ncommand = ['sh', '-c', 'sleep 0.3; cat']\n[collections]\nwatched.uri = 'd?filter=slow'\n\
                  polled = { uri = 'd', poll = '1h' }\n";
    let sandbox = Sandbox::with(&[("d/a", "old")]);
    sandbox.mount_config(config);
    sandbox.script(&format!(
        r#"{REMOTE}for it in watched polled; do
            cat mnt/$it/a
            printf "pin $it" > d/a; collectionfs pin mnt/$it v1
            same "$(cat mnt/$it/.collection/snapshots/v1/a)" "pin $it"
            printf diff > d/a; same "$(collectionfs diff mnt/$it v1)" $'M\ta'
            printf run > d/a; same "$(collectionfs run mnt/$it -- cat {{}}/a)" run
            printf push > d/a; collectionfs push mnt/$it $remote/$it
            same "$(collectionfs run $remote/$it -- cat {{}}/a)" push
        done"#
    ));
}

#[test]
fn a_failing_live_mount_is_named_by_each_command_and_by_status() {
    let sandbox = Sandbox::with(&[("d/1.xml", "<a/>"), ("d/2.xml", "<a/>")]);
    sandbox.mount("d?on-error=fail");
    sandbox.script(&format!(
        r#"{REMOTE}echo '<a>' > d/2.xml
        for command in 'pin mnt v1' 'diff mnt v1' 'run mnt -- true' "push mnt $remote/v1"; do
            said=$(collectionfs $command 2>&1); has "$said" 2.xml; has "$said" ' s ago'
        done
        has "$(collectionfs status mnt)" failing
        same "$(collectionfs status mnt --json | jq -c '.collections[0] | [.state, .errors]')" '["live",1]'
        echo '<a/>' > d/2.xml
        same "$(collectionfs run mnt -- true 2>&1)" ''"#
    ));
}

#[test]
fn a_path_in_a_kept_snapshot_means_that_snapshot() {
    let sandbox = Sandbox::with(&[("d/a", "old")]);
    sandbox.mount("d");
    sandbox.script(&format!(
        r#"{REMOTE}id=$(collectionfs pin mnt v1)
        same "$(collectionfs run mnt -- sh -c "printf new > d/a; collectionfs push {{}} $remote/held")" $id
        same "$(collectionfs pin mnt/.collection/snapshots/v1 copy)" $id
        same "$(collectionfs run mnt/.collection/snapshots/v1 -- cat {{}}/a)" old
        has "$(collectionfs push mnt/a $remote/part 2>&1)" 'all of that collection'"#
    ));
}

#[test]
fn what_the_daemon_warns_of_reaches_the_command_that_asked() {
    let sandbox = Sandbox::with(&[("d/good.xml", "<a/>")]);
    sandbox.mount_config("[collections]\nd.uri = 'd?on-error=warning;stable=yes'\nbig.uri = 'd?copy=no'\n");
    sandbox.script(
        r#"ls mnt/d mnt/big; echo '<a>' > d/bad.xml
        has "$(collectionfs refresh mnt/d 2>&1)" 'leaves out 1 file'
        has "$(collectionfs pin mnt/d v1 2>&1)" 'leaves out 1 file'
        has "$(collectionfs register mnt typo 'd?recurs=yes' 2>&1)" 'unknown option'
        has "$(collectionfs doc mnt 'd/good.xml?xinclud=yes' 2>&1)" 'unknown option'
        has "$(collectionfs verify mnt 2>&1)" 'big: `copy=no`'
        sed -i '1i store = "elsewhere"' config.toml
        has "$(collectionfs reload mnt 2>&1)" 'next mount'
        chmod +x d/good.xml; collectionfs refresh mnt/d
        has "$(collectionfs pin mnt/d v1 2>&1)" 'execute bits'"#,
    );
}

#[test]
fn a_name_serves_the_modes_pushed_under_it_and_an_id_those_that_it_had_first() {
    Sandbox::with(&[("d/run.sh", "#!/bin/sh\n")]).script(&format!(
        r#"{REMOTE}mode() {{ collectionfs run $remote/$1 -- stat -c %a {{}}/run.sh; }}
        id=$(publish d latest); chmod +x d/run.sh
        has "$(publish d latest 2>&1)" '--replace'; same $(mode latest) 444
        publish d latest --replace; publish d other
        for _ in before after; do
            same "$(mode latest) $(mode other) $(mode $id)" '555 555 444'
            collectionfs gc $remote --grace 0s; collectionfs verify $remote
        done"#
    ));
}

#[test]
fn verify_fails_on_all_that_would_fail_a_mount_of_a_remote() {
    Sandbox::with(&[("d/a", "a"), ("e/b", "b")]).script(&format!(
        r#"{REMOTE}refused 'nothing to verify' collectionfs verify $remote
        id=$(publish d v1); other=$(publish e v2); collectionfs verify $remote
        for damage in "truncate -s 40 remote/ids/$id" "cp remote/ids/$other remote/ids/$id" "rm remote/ids/$id"; do
            $damage; refused $id collectionfs verify $remote
            publish d v1; collectionfs verify $remote
        done
        rm remote/ids/$id; collectionfs gc $remote; collectionfs verify $remote"#
    ));
}

#[test]
fn gc_leaves_the_id_of_a_push_that_ends_while_it_runs() {
    Sandbox::with(&[("d/a", "a")]).script(&format!(
        r#"{REMOTE}id=$(publish d old); collectionfs unpin $remote old; sleep 0.05
        COLLECTIONFS_FAILPOINT=stop:ids-listed collectionfs gc $remote --grace 0s & gc=$!
        eventually "is_stopped $gc"
        publish d new; kill -CONT $gc; wait $gc
        same "$(collectionfs run $remote/$id -- cat {{}}/a)" a; collectionfs verify $remote"#
    ));
}

#[test]
fn a_run_fails_if_its_mount_went_while_the_command_ran() {
    Sandbox::with(&[("d/a", "a")]).script(
        r#"for signal in KILL TERM; do
            job='kill -'$signal' $(collectionfs status "$COLLECTION" --json | jq .pid); while [ -e {}/a ]; do ls {} || break; done; true'
            code=0; collectionfs run d -- sh -c "$job" || code=$?; same $code 13
            collectionfs mount d mnt
            refused 'may have missed members' collectionfs run mnt -- sh -c "$job"
        done"#,
    );
}

#[test]
fn the_options_that_check_prints_give_the_same_result() {
    let sandbox = Sandbox::with(&[("d/a b.xml", "<a>"), ("d/50%#.xml", "<a/>"), ("d/x;y.xml", "<a/>")]);
    sandbox.script(
        r#"for option in recurse=no on-error=warning 'select=a b*' 'select=50%#*' 'select=x;*' 'match=.*\.xml'; do
            first=$(collectionfs check d -o "$option" --json)
            typed=$(jq -r .query <<< "$first"); query=${typed%% *}
            has "$(collectionfs check d -o "$option")" "options   $typed"
            same "$(eval "collectionfs check 'd?$query' ${typed#"$query"} --json" | jq 'del(.name)')" "$(jq 'del(.name)' <<< "$first")"
        done"#,
    );
}

#[test]
fn a_reader_that_leaves_early_does_not_turn_a_failure_into_success() {
    Sandbox::with(&[("d/a.xml", "<a>")]).script(
        r#"exec 3> >(true); wait $!
        code=0; collectionfs check 'd?on-error=fail' >&3 || code=$?; same $code 12
        collectionfs list d >&3"#,
    );
}

#[test]
fn the_query_of_a_remote_on_a_web_server_takes_every_option() {
    let (sandbox, server) = (Sandbox::with(&[("d/a", "old")]), collectionfs_testing::servers::StorageServer::web());
    sandbox.script(&format!(
        r#"remote=snapshot+file://{}; web=snapshot+{}/latest
        collectionfs run d -- collectionfs push {{}} $remote/latest; collectionfs run $web -- collectionfs pin {{}} paper
        printf new > d/a; collectionfs run d -- collectionfs push {{}} $remote/latest --replace
        same "$(collectionfs run "$web?snapshot=paper" -- cat {{}}/a)" old"#,
        server.files().display(),
        server.url()
    ));
}

#[test]
fn check_and_register_look_for_the_pin_that_a_collection_serves() {
    let config = "store = 'own'\ncollections.c = { uri = 'gone', snapshot = 'v2' }";
    Sandbox::with(&[("d/a", "a"), ("e/b", "b"), ("c.toml", config)]).script(
        r#"code=0; collectionfs check 'd?snapshot=v1' || code=$?; same $code 12; test ! -e state
        id=$(collectionfs pin d v1); rm -r d
        collectionfs check 'd?snapshot=v1'; collectionfs check "e?snapshot=${id:0:8}"
        refused 'did you mean `v1`' collectionfs check 'd?snapshot=v11'
        refused 'is served by its id' collectionfs check 'e?snapshot=v1'

        refused 'no pin `v2`' collectionfs check --config c.toml
        collectionfs mount --config c.toml mnt; collectionfs register mnt old 'd?snapshot=v1'; same "$(cat mnt/old/a)" a
        refused 'no pin `v2`' collectionfs register mnt typo 'e?snapshot=v2'
        collectionfs unregister mnt c; collectionfs register mnt c e; collectionfs pin mnt/c v2
        collectionfs check --config c.toml"#,
    );
}

#[test]
fn the_commands_for_a_remote_or_a_whole_store_obey_the_configuration() {
    Sandbox::with(&[("etc/d/a", "a"), ("etc/c.toml", "store = 'own'")]).script(
        r#"with() { collectionfs "$@" --config etc/c.toml; }; remote=snapshot+file:remote
        id=$(with push d $remote/v1); test -d etc/remote
        has "$(with snapshots $remote)" $id; has "$(with verify $remote)" 'checked 1 object'
        with unpin $remote v1; with gc $remote --grace 0; same "$(ls etc/remote/packs)" ''
        with pin d kept; same "$(with snapshots --json | jq -r .pin)" kept"#,
    );
}
