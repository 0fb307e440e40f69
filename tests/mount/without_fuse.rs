//! `export`, `cat` and `run --copy` through the binary, as an ordinary user on a machine with no `/dev/fuse`.

use crate::noise;
use crate::support::Sandbox;

/// Hides `/dev/fuse` and makes two small disks, and then runs `user.sh` as an ordinary user who owns the directory.
const CONTAINER: &str = r#"
mkdir bin dev tmp small; cp "$(command -v collectionfs)" bin
mount -t tmpfs tmpfs dev; cp -a /dev/{null,zero,full,urandom,fd} dev; mount --move dev /dev
mount -t tmpfs -o size=2m tmpfs small; mkdir -p holds/disk; mount -t tmpfs tmpfs holds/disk
chown -R 61001:61001 .
setpriv --reuid 61001 --regid 61001 --clear-groups env PATH=$PWD/bin:/usr/bin:/bin TMPDIR=$PWD/tmp bash user.sh
"#;

fn in_container(script: &str) {
    use crate::support::shell::{SHELL_HELPERS, STRICT};
    let sandbox = Sandbox::with(&[("d/a.xml", "<a/>"), ("d/s/run", "#!/bin/sh\necho ran")]);
    sandbox.write("d/large", noise("large", 3 << 20));
    let start = "test ! -e /dev/fuse; chmod +x d/s/run; uri='d?recurse=yes'; remote=snapshot+file://$PWD/remote\n";
    sandbox.write("user.sh", format!("{STRICT}{SHELL_HELPERS}{start}{script}"));
    sandbox.isolated(CONTAINER);
}

#[test]
fn a_source_a_pin_and_a_pushed_snapshot_are_exported_and_printed() {
    in_container(
        r#"cp -a d first; collectionfs pin "$uri" v1; id=$(collectionfs push "$uri" $remote/v1); echo edited > d/a.xml
        for snapshot in "d?snapshot=v1" $remote/v1 $remote/$id; do
            collectionfs export $snapshot out; diff -r first out; out/s/run; echo writable >> out/a.xml; rm -r out
            collectionfs cat $snapshot a.xml ./large a.xml | cmp - <(cat first/{a.xml,large,a.xml})
        done
        collectionfs export d -o 'select=*.xml' - | tar -xO | cmp - d/a.xml
        (umask 077; collectionfs export d private; same $(stat -c %a private/a.xml) 600)
        code=0; collectionfs cat "$uri" a.xml b.xml > said 2>&1 || code=$?; same $code 12; has "$(cat said)" 'b.xml'
        refused 'is a directory' collectionfs cat "$uri" s
        refused 'No space left' sh -c 'collectionfs export d - > /dev/full'
        refused 'No space left' sh -c 'collectionfs cat d large > /dev/full'
        same "$(collectionfs cat d large 2>&1 | head -c 1 | wc -c)" 1"#,
    );
}

#[test]
fn replacing_changes_one_file_after_one_edit_and_opens_read_only_directories() {
    in_container(
        r#"collectionfs export "$uri" out; refused --replace collectionfs export "$uri" out
        list() { find out -type f -printf '%p %i %C@\n' | sort; }; list > before; echo edited > d/a.xml
        collectionfs export "$uri" out --replace; same "$(list | comm -13 before - | cut -d ' ' -f 1)" out/a.xml
        mkdir -p out/old/deep; touch out/old/deep/x; echo changed > d/s/run; chmod -R a-w out
        (cd out; collectionfs export "../$uri" . --replace); diff -r d out; test -w out/large
        refused 'holds the mount' collectionfs export d holds --replace
        refused 'store' collectionfs export d state --replace
        refused 'own source' collectionfs export d d/out
        refused 'another export' flock out collectionfs export d out --replace
        refused 'Permission denied' collectionfs export d /out"#,
    );
}

#[test]
fn a_full_disk_or_a_kill_loses_nothing_and_the_next_export_cleans_up() {
    in_container(
        r#"cd small; mkdir old; echo old | tee old/large old/extra old.tar > old.zip; uri=../$uri
        unchanged() { same "$(cat old/large old/extra old.tar old.zip | xargs)" 'old old old old'; }
        for target in new new.tar.gz new.tar.zst old old.tar old.zip; do
            said=$(collectionfs export "$uri" $target --replace 2>&1 || true); has "$said" 'No space left'
            same $(wc -l <<< "$said") 1; unchanged; same "$(ls -A | xargs) $(find . -name '.coll*')" 'old old.tar old.zip '
        done
        cd ..; cp -a small moved; cd moved
        for step in export-piece@2 export-staged; do for target in new old.tar; do
            refused '' env COLLECTIONFS_FAILPOINT=$step collectionfs export "$uri" $target --replace; unchanged; test ! -e new
        done; done
        refused '' env COLLECTIONFS_FAILPOINT=export-piece@2 collectionfs export '../d?select=large' old --replace; unchanged
        refused '' env COLLECTIONFS_FAILPOINT=export-updated collectionfs export "$uri" old --replace; test -e old/extra
        for target in new old old.tar; do collectionfs export "$uri" $target --replace; done
        diff -r ../d new; diff -r ../d old; same "$(find . -name '.coll*')" ''"#,
    );
}

#[test]
fn run_gives_a_read_only_copy_that_shows_members_only() {
    in_container(
        r#"same "$(collectionfs run "$uri" -- {}/s/run 2> said)" ran; same $(wc -l < said) 1; has "$(cat said)" /dev/fuse
        cat > job.sh <<'END'
            cd "$COLLECTION"; find . -type f | sort | xargs; echo *; grep -rl a.xml . || true
            b3sum --quiet --check .collection/b3sums; b3sum --no-names .collection/b3sums | cmp - .collection/id
            href=$(grep -o '[./]*members/a.xml' .collection/catalog.xml)
            cmp a.xml "$(realpath -s .collection/$href)"; cmp a.xml .collection/$href
            for file in a.xml new s/new .collection/id; do if sh -c "echo >> $file" 2> /dev/null; then exit 9; fi; done
            chmod 0 s; exit 7
END
        code=0; collectionfs run --copy "$uri" -- sh -e job.sh > said 2>&1 || code=$?; same $code 7
        same "$(xargs < said)" './a.xml ./large ./s/run a.xml large s'; same "$(ls tmp/*)" ''
        same "$(collectionfs run --copy d -- echo {})" "$(collectionfs run --copy d -- echo {})"
        same "$(collectionfs run --copy --no-replace d -- sh -c 'find "$COLLECTION" -name a.xml -exec cat {} +')" '<a/>'
        refused 'No space left' env TMPDIR=$PWD/small collectionfs run --copy d -- touch ran; test ! -e ran; same "$(ls small/*)" ''
        refused /dev/fuse collectionfs run --allow-other d -- true"#,
    );
}

#[test]
fn the_next_run_removes_the_copy_of_a_killed_one_and_spares_a_living_one() {
    in_container(
        r#"job='echo $COLLECTION > $0.tmp; mv $0.tmp $0; until [ -e stop ]; do sleep 0.02; done; cat $COLLECTION/a.xml > $0.read'
        collectionfs run --copy d -- sh -c "$job" living & living=$!; eventually 'test -e living'
        collectionfs run --copy d -- sh -c "$job" killed & eventually 'test -e killed'; kill -9 $!; wait $! || true
        test -e "$(cat killed)"; kill -STOP $living; collectionfs run --copy d/s -- true; kill -CONT $living
        test ! -e "$(cat killed)"; touch stop; wait $living; same "$(cat living.read)$(ls tmp/*)" '<a/>'; test ! -e killed.read"#,
    );
}

#[test]
fn commands_take_the_directory_of_a_copy_for_its_snapshot() {
    in_container(
        r#"cp -a d first
        id=$(collectionfs run --copy "$uri" -- sh -ec "echo edited > d/a.xml; collectionfs pin {} v1 > /dev/null; collectionfs push {} $remote/v1")
        for snapshot in 'd?snapshot=v1' $remote/$id; do collectionfs run --copy $snapshot -- diff -r -x .collection first {}; done
        same "$(collectionfs run --copy "$uri" -- collectionfs run {}/s -- sh -c 'cat $COLLECTION/a.xml')" edited
        collectionfs run --copy "$uri" --store own -- true; echo again > d/a.xml
        same "$(collectionfs run --copy "$uri" --store own -- cat {}/a.xml)" again"#,
    );
}

#[test]
fn run_copies_where_the_device_opens_but_mounting_is_forbidden() {
    Sandbox::with(&[("d/a", "a")]).isolated(&format!(
        r#"{}mkdir -m 1777 tmp; export TMPDIR=$PWD/tmp
        same "$(ann setpriv --no-new-privs collectionfs run d -- cat {{}}/a 2> said)" a
        has "$(cat said)" 'private copy'; same "$(wc -l < said)$(ls tmp/*)" 1
        ann collectionfs mount d ann/mnt; same "$(ann collectionfs run --copy ann/mnt -- readlink {{}}/.collection)" ../info/lists
        refused 'the mount' ann collectionfs export ann/mnt ann/mnt/x; refused 'own source' ann collectionfs export ann/mnt d/x
        ann collectionfs export ann/mnt ann/out; diff -r d ann/out"#,
        crate::trust::USERS
    ));
}

/// A sync or a second pass for each file would make an export several times slower than `cp -a`.
#[test]
fn a_new_directory_costs_four_system_calls_on_each_small_file() {
    let sandbox = Sandbox::new();
    (0..300).for_each(|number| sandbox.write(format!("d/{number}.txt"), number.to_string()));
    sandbox.script(
        r#"collectionfs pin d v1; strace -f -y -e trace=!fcntl -o calls collectionfs export 'd?snapshot=v1' out; diff -r d out
        same "$(grep '/150.txt>' calls | grep -oE '^[0-9]+ +(<... )?[a-z]+' | grep -oE '[a-z]+$' | xargs)" 'openat write utimensat close'"#,
    );
}
