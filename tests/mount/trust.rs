//! Mounts by ordinary users, and what other users can see of them.

use crate::support::Sandbox;

/// Makes the users ann, bob and eve, of whom ann and bob are in the group staff, and lets them use FUSE.
pub const USERS: &str = r#"
chmod 755 .; mkdir bin dev ann; cp "$(command -v collectionfs)" bin; PATH=$PWD/bin:/usr/bin:/bin:/usr/sbin:/sbin
mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
{ n=61000; for user in ann bob eve; do echo "$user:x:$((++n)):$n::$PWD/$user:/bin/sh"; done; cat /etc/passwd; } > passwd
mount --bind passwd /etc/passwd; touch fuse.conf; mount --bind fuse.conf /etc/fuse.conf
staff=61010; chown ann ann
as() { setpriv --reuid $1 --regid $1 --groups $2 env -u XDG_STATE_HOME HOME=$PWD/ann "${@:3}"; }
ann() { as 61001 $staff "$@"; }; bob() { as 61002 $staff "$@"; }; eve() { as 61003 61003 "$@"; }
"#;

fn with_users(files: &[(&str, &str)], script: &str) {
    Sandbox::with(files).isolated(&format!("{USERS}{script}"));
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3_and_keeps_others_out() {
    with_users(
        &[("d/a.xml", "<a> </a>")],
        r#"ann collectionfs mount 'd?strip-space=yes' ann/mnt
        has "$(ann cat ann/mnt/a.xml)" '<a/>'
        same "$(findmnt -no FSTYPE -M $PWD/ann/mnt)" fuse.collectionfs
        refused 'Permission denied' bob ls ann/mnt
        refused 'only the user who mounted it' bob collectionfs status ann/mnt
        chmod 755 ann/.local/state/collectionfs/store{,/sockets}; chmod 777 ann/.local/state/collectionfs/store/sockets/*; chmod 755 ann/.local{,/state{,/*}}
        refused 'only the user who mounted it' bob collectionfs pin ann/mnt his
        collectionfs pin ann/mnt roots; ann collectionfs refresh ann/mnt
        refused 'is busy' ann sh -c 'exec 3< ann/mnt/a.xml; collectionfs unmount ann/mnt'
        kill -9 $(daemon ann/mnt); eventually '! collectionfs status ann/mnt'
        ann collectionfs mount d ann/mnt; ann collectionfs unmount ann/mnt
        ann collectionfs mount d ann/mnt; kill $(daemon ann/mnt)
        eventually '! findmnt -M $PWD/ann/mnt'"#,
    );
}

#[test]
fn an_ordinary_user_runs_a_job_and_leaves_nothing_mounted() {
    with_users(
        &[("d/a", "a")],
        r#"mkdir -m 1777 tmp; export TMPDIR=$PWD/tmp
        same "$(ann collectionfs run d -- cat {}/a)" a
        for killed in '$PPID' '$(collectionfs status $COLLECTION --json | jq .pid)'; do
            ann collectionfs run d -- sh -c "cat {}/a >> ann/read; kill -9 $killed" || true
            eventually '! grep -q " $TMPDIR/" /proc/self/mountinfo'
        done
        same "$(cat ann/read)" aa
        ann collectionfs run d -- collectionfs pin {} v1; same "$(collectionfs snapshots --json)" ''
        refused 'belongs to another user' collectionfs gc --store ann/.local/state/collectionfs/run.*
        echo user_allow_other > fuse.conf
        ann collectionfs run --allow-other d -- sh -c 'echo {} > ann/at; until [ -e stop ]; do sleep 0.02; done' &
        eventually 'test -s ann/at'; same "$(bob cat "$(cat ann/at)/a") $(bob collectionfs status --json)" 'a '
        touch stop; wait $!"#,
    );
}

#[test]
fn what_an_ordinary_user_lacks_is_explained() {
    with_users(
        &[("d/a", "a")],
        r#"refused '`user_allow_other` in /etc/fuse.conf' ann collectionfs mount --allow-other d ann/mnt
        mkdir theirs; refused 'a mount point that you own' ann collectionfs mount d theirs
        without() { unshare -m bash -c "$1"'; exec "$@"' - setpriv --reuid 61001 --regid 61001 --clear-groups env -u XDG_STATE_HOME HOME=$PWD/ann collectionfs mount d ann/mnt; }
        refused 'apt install fuse3' without 'mount --bind /dev/null $(realpath $(command -v fusermount3))'
        refused 'modprobe fuse' without 'mount -t tmpfs tmpfs /dev; mknod -m 666 /dev/null c 1 3'
        chmod 600 dev/fuse; refused 'chmod 666 /dev/fuse' ann collectionfs mount d ann/mnt
        test ! -e ann/mnt"#,
    );
}

#[test]
fn members_that_a_user_cannot_read_obey_on_error() {
    with_users(
        &[("d/a.txt", "a"), ("d/secret.txt", "s"), ("d/closed/b.txt", "b")],
        r#"chmod 600 d/secret.txt; chmod 700 d/closed
        refused 'closed: cannot read the directory: Permission denied' ann collectionfs mount 'd?recurse=yes' ann/mnt
        refused 'closed: cannot read the directory: Permission denied' ann collectionfs list 'd?recurse=yes'
        same "$(ann collectionfs list 'd?recurse=yes;on-error=ignore' | xargs)" 'a.txt secret.txt'
        ann collectionfs mount 'd?recurse=yes;on-error=warning' ann/mnt
        same "$(ann ls ann/mnt) $(ann grep -c denied ann/mnt/.collection/errors)" "a.txt 2"
        chmod a+rX d/*; eventually 'ann diff -r d ann/mnt'"#,
    );
}

#[test]
fn with_allow_other_nobody_reads_more_than_at_the_source() {
    let include = r#"<a xmlns:xi="http://www.w3.org/2001/XInclude"><xi:include href="private/p.xml"/></a>"#;
    let catalog = r#"<collection><doc href="d/open.xml"/><doc href="d/private/p.xml"/><doc href="jar:file:vault/z.zip!/d/open.xml"/></collection>"#;
    let config = "[collections]\ntree.uri = 'd?recurse=yes'\ncatalog.uri = 'c.xml'\nincluded.uri = 'd?select=inc.xml;xinclude=yes'\n\
        closed.uri = 'vault/inner'\nplain.uri = 'd?select=open.xml'\nlisted.uri = 'own:'\nshared.uri = 'all:'\n\
        [resolvers]\nown.command = ['sh', 'r.sh']\nall = { command = ['sh', 'r.sh'], public = true }";
    let files = [
        ("d/open.xml", "<open/>"),
        ("d/own.xml", "<own/>"),
        ("d/staff/s.xml", "<staff/>"),
        ("d/private/p.xml", "<p/>"),
        ("d/denied.xml", "<d/>"),
        ("d/inc.xml", include),
        ("vault/inner/v.xml", "<v/>"),
        ("c.xml", catalog),
        ("c.toml", config),
        ("r.sh", r#"echo '{"name": "r", "text": "r"}'"#),
    ];
    let script = r#"zip -q vault/z.zip d/open.xml; ln -s ../vault/inner/v.xml d/link.xml; chown -hR ann:$staff d vault
        chmod 600 d/own.xml; chmod 750 d/staff; chmod 700 d/private vault; setfacl -m u:bob:- d/denied.xml
        echo user_allow_other > fuse.conf
        $mounter collectionfs mount --allow-other --config c.toml ann/mnt; m=ann/mnt
        readers() { for user in ann bob eve; do if $user "$@" > /dev/null 2>&1; then echo -n "$user "; fi; done; }
        refused 'Permission denied' eve ls $m/closed
        for warm in no yes; do
            same "$(readers cat $m/tree/open.xml)" 'ann bob eve '
            same "$(readers cat $m/tree/staff/s.xml)" 'ann bob '
            same "$(readers ls $m/tree/staff)" 'ann bob '
            for path in tree/{own,private/p,link,denied}.xml catalog/{p,open~2}.xml included/inc.xml closed/v.xml; do
                same "$path $(readers cat $m/$path)" "$path ann "
            done
            for list in ls\ $m/{tree/private,closed} cat\ $m/{tree,catalog,closed}/.collection/{b3sums,id,errors} cat\ $m/listed/r; do
                refused 'Permission denied' bob $list
            done
            same "$(readers cat $m/catalog/open.xml $m/plain/.collection/b3sums $m/shared/r)" 'ann bob eve '
        done
        refused 'only the user who mounted it' bob collectionfs doc $m d/own.xml
        chmod 700 d/staff; eventually '! bob cat $m/tree/staff/s.xml'
        chmod 755 d/private; eventually 'eve cat $m/tree/private/p.xml $m/included/inc.xml'"#;
    for mounter in ["ann", "env"] {
        with_users(&files, &format!("mounter={mounter}\n{script}"));
    }
}

#[test]
fn a_pin_from_a_private_mount_stays_private_in_a_shared_one() {
    with_users(
        &[("vault/d/a", "a")],
        r#"chmod 700 vault
        collectionfs mount vault/d mnt; collectionfs pin mnt v1; collectionfs unmount mnt
        chmod 755 vault; collectionfs mount --allow-other vault/d mnt
        bob cat mnt/a; cat mnt/.collection/snapshots/v1/a
        refused 'Permission denied' bob cat mnt/.collection/snapshots/v1/a"#,
    );
}

#[test]
fn the_pool_opens_nothing_that_a_source_has_closed_since() {
    let include = r#"<a xmlns:xi="http://www.w3.org/2001/XInclude"><xi:include href="part.txt" parse="text"/></a>"#;
    let config = "[collections]\nfirst.uri = 'd?stable=yes;recurse=yes;xinclude=yes'\n\
                  later.uri = 'd?stable=yes;recurse=yes;xinclude=yes;exclude=part.txt'\nasked.uri = 'e?stable=yes'";
    let files = ["d/closed.txt", "d/edited.txt", "d/part.txt", "d/s/below.txt", "e/a.txt"].map(|path| (path, "old"));
    with_users(
        &[&files[..], &[("d/whole.xml", include), ("c.toml", config)]].concat(),
        r#"collectionfs mount --allow-other --config c.toml mnt; ls mnt/first; collectionfs doc mnt e/a.txt
        chmod 600 d/closed.txt d/part.txt e/a.txt; chmod 711 d/s; setfacl -m u:bob:- d/s; echo new > d/edited.txt
        for path in later/{closed.txt,whole.xml,s/below.txt} asked/a.txt; do
            cat mnt/$path; refused 'Permission denied' bob cat mnt/$path
        done
        same "$(bob cat mnt/later/edited.txt)" old; test mnt/later/edited.txt -ef mnt/first/edited.txt"#,
    );
}

#[test]
fn a_remote_is_open_to_other_users_only_if_they_could_read_it_themselves() {
    with_users(
        &[("d/a", "a")],
        r#"collectionfs mount d mnt; for remote in open closed; do collectionfs push mnt snapshot+file:$remote/v1; done; chmod 700 closed
        for options in '' '?select=a'; do
            for remote in open closed; do collectionfs mount --allow-other snapshot+file:$remote/v1$options at-$remote; done
            same "$(bob cat at-open/a) $(cat at-closed/a)" 'a a'; refused 'Permission denied' bob cat at-closed/a
            collectionfs unmount at-open; collectionfs unmount at-closed
        done"#,
    );
}
