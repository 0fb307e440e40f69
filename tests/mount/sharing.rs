//! Pushing snapshots and mounting them elsewhere, on real servers.

use collectionfs_testing::proxy::Proxy;
use collectionfs_testing::servers::{BUCKET, SECRET_KEY, StorageServer, aws_variables};

use crate::noise;
use crate::support::Sandbox;

/// A line that leads a script's commands to the S3 server at `endpoint`, and sets `$remote`.
pub fn s3(endpoint: &str) -> String {
    let exports = aws_variables(endpoint).into_iter().map(|(name, value)| format!("export {name}={value}\n"));
    format!("{}remote=snapshot+s3://{BUCKET}/shared\n", exports.collect::<String>())
}

/// A mount at `mnt` of `d`, which has members of every kind: small, empty, large, executable and oddly named.
pub fn corpus() -> Sandbox {
    let sandbox = Sandbox::with(&[("d/empty", ""), ("d/run.sh", "#!/bin/sh\n"), ("d/new\nline é.txt", "odd")]);
    (0..600).for_each(|number| sandbox.write(format!("d/s{}/{number}.xml", number % 3), format!("<a n='{number}'/>")));
    sandbox.write("d/large", noise("large", 5 << 20));
    sandbox.script("chmod +x d/run.sh; touch -d 2001-02-03T04:05:06.7Z d/empty");
    sandbox.mount("d?recurse=yes;stable=yes");
    sandbox
}

const SAME_AS_PUSHED: &str = r#"same_as_pushed() {
    diff -r mnt $1; cmp mnt/.collection/id $1/.collection/id; cmp mnt/.collection/b3sums $1/.collection/b3sums
    facts() { jq -c 'del(.uri)' $1/.collection/manifest.jsonl; (cd $1; find . -type f -printf '%p %T@ %U %m\n'); }
    same "$(facts $1)" "$(facts mnt)"
}
"#;

/// What every kind of remote that can be pushed to must do.
fn round_trip(setting: &str) -> Sandbox {
    let sandbox = corpus();
    sandbox.script(&format!(
        r#"{setting}{SAME_AS_PUSHED}id=$(collectionfs push mnt $remote/v1); same $id "$(cat mnt/.collection/id)"
        same "$(collectionfs push mnt $remote/v1)" $id
        collectionfs mount $remote/v1 far; same_as_pushed far; same "$(sort -u far/.collection/uris)" ''
        collectionfs run $remote/$id -- diff -r mnt {{}}
        same "$(collectionfs list "$remote/v1?select=59*.xml;layout=flat" | sort | xargs)" "$(cd d; ls s*/59*.xml | cut -c4- | sort | xargs)"
        collectionfs run "$remote/v1?select=7.xml;strip-space=yes" -- grep -q 'n="7"' {{}}/s1/7.xml

        echo edited > d/s0/0.xml; second=$(collectionfs refresh mnt)
        refused '--replace' collectionfs push mnt $remote/v1
        refused "not this snapshot's" collectionfs push mnt $remote/$id
        collectionfs push mnt $remote/v2
        same "$(collectionfs snapshots $remote --json | jq -r '.pins[0], .id' | xargs)" "v1 $id v2 $second"
        refused 'did you mean' collectionfs mount $remote/v11 other
        has "$(collectionfs verify $remote)" 'all sound'

        rm d/large; collectionfs refresh mnt; collectionfs push mnt $remote/v2 --replace; collectionfs unpin $remote v1
        same "$(collectionfs gc $remote)" 'freed 0 B'; collectionfs run $remote/$id -- cmp {{}}/large far/large
        has "$(collectionfs gc $remote --grace 0)" MiB
        refused 'has no snapshot' collectionfs mount $remote/$id other --store uncached
        collectionfs refresh far 2> /dev/null || true; collectionfs mount $remote/v2 other; same_as_pushed other
        has "$(collectionfs verify $remote)" 'all sound'"#
    ));
    sandbox
}

#[test]
fn a_directory_is_a_remote_that_tells_nothing_local() {
    let sandbox = round_trip("remote=snapshot+file://$PWD/remote\n");
    // With few members, no page is large enough to hide a path by being compressed.
    sandbox.script(
        r#"mkdir secret-place; echo a > secret-place/a; ln -s gone secret-place/dangling; collectionfs mount secret-place small
        collectionfs push small snapshot+file:tiny/v1; if grep -ra -e secret-place -e dangling tiny; then exit 1; fi"#,
    );
}

#[test]
fn an_s3_server_that_ignores_ranges_and_conditions_is_a_remote_with_a_warning() {
    let server = StorageServer::rclone_s3();
    let sandbox = round_trip(&s3(&server.url()));
    sandbox.script(&format!(
        r#"{}has "$(collectionfs push mnt $remote/v3 2>&1)" 'ignores conditional writes'"#,
        s3(&server.url())
    ));
}

#[test]
fn a_correct_s3_is_a_remote_for_racing_pushes_and_many_mounts() {
    let server = StorageServer::seaweedfs();
    let sandbox = round_trip(&s3(&server.url()));
    sandbox.script(&format!(
        r#"{}for n in 1 2 3 4; do mkdir r$n; echo $n > r$n/a; collectionfs mount r$n m$n; done
        for n in 1 2 3 4; do collectionfs push m$n $remote/raced > won$n 2> lost$n & done; wait
        same "$(cat won? | wc -l) $(grep -l -e --replace lost? | wc -l)" '1 3'
        same "$(collectionfs run $remote/raced -- cat {{}}/.collection/id)" "$(cat won?)"

        printf '[collections.c]\nuri = "%s"\npoll = "200ms"\n' "$remote/v2?stable=no" > follow.toml
        for n in $(seq 8); do collectionfs mount --config follow.toml node$n; done
        for n in $(seq 8); do diff -r mnt node$n/c & readers+=($!); done; for reader in ${{readers[@]}}; do wait $reader; done
        echo again > d/s1/1.xml; id=$(collectionfs refresh mnt); collectionfs push mnt $remote/v2 --replace
        for n in $(seq 8); do eventually "grep $id node$n/c/.collection/id"; cmp mnt/s1/1.xml node$n/c/s1/1.xml; done

        said=$(AWS_SECRET_ACCESS_KEY=wrong collectionfs push mnt $remote/v9 2>&1 || true); has "$said" AWS_SECRET_ACCESS_KEY
        refused 'bucket' collectionfs mount snapshot+s3://no-such-bucket/p/v1 nowhere
        if grep -ra -e {SECRET_KEY} -e X-Amz-Signature state; then exit 1; fi"#,
        s3(&server.url())
    ));
}

#[test]
fn any_static_web_server_serves_a_remote() {
    let sandbox = corpus();
    for server in [StorageServer::web(), StorageServer::plain_web()] {
        let (files, url) = (server.files(), server.url());
        sandbox.script(&format!(
            r#"{SAME_AS_PUSHED}collectionfs push mnt 'snapshot+file://{}/a b/v1'
            collectionfs mount 'snapshot+{url}/a%20b/v1' far; same_as_pushed far; collectionfs unmount far
            refused 'has no snapshot `v2`' collectionfs mount 'snapshot+{url}/a%20b/v2' far
            refused 'a web server cannot' collectionfs push mnt snapshot+{url}/v2"#,
            files.display()
        ));
    }
}

#[test]
fn only_what_is_read_is_fetched_and_only_what_changed_is_sent() {
    let (server, sandbox) = (StorageServer::rclone_s3(), Sandbox::new());
    let (web, upload) = (StorageServer::web(), Proxy::to(server.address));
    let download = Proxy::to(web.address);
    (0..3000)
        .for_each(|number| sandbox.write(format!("d/{}/{number}", number / 100), noise(&number.to_string(), 2000)));
    let (setting, published) = (s3(&upload.url()), web.files().display().to_string());
    sandbox.script(&format!(
        "{setting}collectionfs mount 'd?recurse=yes;stable=yes' mnt; collectionfs push mnt $remote/v1"
    ));
    assert!(upload.traffic().requests.len() <= 50);
    sandbox.script(&format!(
        "collectionfs push mnt snapshot+file://{published}/v1; collectionfs mount 'snapshot+{}/v1?stable=no' far",
        download.url()
    ));
    assert_eq!(download.traffic().requests.len(), 1);
    sandbox.script("cmp far/17/1717 d/17/1717");
    let traffic = download.traffic();
    assert!(traffic.requests.len() <= 3 && traffic.bytes_fetched < 300_000, "{:?}", traffic.requests);
    sandbox.script("diff -r d far");
    assert!(download.traffic().requests.len() < 40);

    sandbox.script(&format!("{setting}echo new > d/5/555; collectionfs refresh mnt; collectionfs push mnt $remote/v2"));
    assert!(upload.traffic().bytes_sent < 100_000);
    sandbox.script(&format!(
        "collectionfs push mnt snapshot+file://{published}/v1 --replace; collectionfs refresh far; diff -r d far"
    ));
    assert!(download.traffic().bytes_fetched < 100_000);
    // The cache outlasts the mount.
    sandbox.script(&format!(
        "collectionfs unmount far; collectionfs mount snapshot+{}/v1 far; diff -r d far",
        download.url()
    ));
    assert_eq!(download.traffic().requests.len(), 1);
}

#[test]
fn a_follower_keeps_the_inodes_of_directories_only_while_they_exist() {
    Sandbox::with(&[("d/stays/a", "a"), ("d/goes/b", "b")]).script(
        r#"remote=snapshot+file://$PWD/remote/n; collectionfs mount 'd?recurse=yes;stable=yes' mnt
        collectionfs push mnt $remote; collectionfs mount "$remote?stable=no" far
        follow() { collectionfs refresh mnt; collectionfs push mnt $remote --replace; collectionfs refresh far; }
        stays=$(stat -c %i far/stays); goes=$(stat -c %i far/goes)
        mv d/goes .; follow; mv goes d; follow
        same $(stat -c %i far/stays) $stays; test $(stat -c %i far/goes) != $goes; same "$(cat far/goes/b)" b"#,
    );
}

#[test]
fn a_pin_fetches_the_rest_and_needs_no_server() {
    corpus().script(
        r#"remote=snapshot+file://$PWD/remote; collectionfs pin mnt first; collectionfs unmount mnt
        id=$(collectionfs push mnt $remote/v1 --snapshot first)
        collectionfs mount $remote/v1 far; ls -lR far > /dev/null; same "$(collectionfs pin far kept)" $id
        rm -r remote; diff -r d far/.collection/snapshots/kept
        collectionfs unmount far; collectionfs gc
        collectionfs mount $remote/v1 far -o snapshot=kept; diff -r d far"#,
    );
}

#[test]
fn the_order_of_a_catalog_is_pushed() {
    let catalog = "<collection><doc href='d/z/b'/><doc href='d/a'/><doc href='d/z/a'/><doc href='d/a'/></collection>";
    Sandbox::with(&[("d/z/b", "1"), ("d/a", "2"), ("d/z/a", "3"), ("c.xml", catalog)]).script(&format!(
        r#"{SAME_AS_PUSHED}collectionfs mount 'c.xml?layout=tree' mnt; id=$(collectionfs push mnt snapshot+file:remote/v1)
        collectionfs mount snapshot+file:remote/$id far; same_as_pushed far
        same "$(xargs < far/.collection/members)" 'd/z/b d/a d/z/a d/a~2'"#
    ));
}

#[test]
fn members_load_their_dtds_from_the_snapshot() {
    let member = ("d/sub/a.xml", "<!DOCTYPE a SYSTEM '../a.dtd'><a>&e;</a>");
    Sandbox::with(&[member, ("d/a.dtd", "<!ENTITY e 'first'>")]).script(
        r#"collectionfs mount 'd?recurse=yes' mnt; collectionfs push mnt snapshot+file:remote/v1
        collectionfs mount 'snapshot+file:remote/v1?select=*.xml;strip-space=yes' far; grep '<a>first</a>' far/sub/a.xml
        echo "<!ENTITY e 'second'>" > d/a.dtd; collectionfs refresh mnt; collectionfs push mnt snapshot+file:remote/v1 --replace
        collectionfs refresh far; grep '<a>second</a>' far/sub/a.xml"#,
    );
}

#[test]
fn a_mistyped_remote_is_not_passed_in_silence() {
    Sandbox::new().script(
        r#"for command in snapshots gc; do has "$(collectionfs $command snapshot+file:typo 2>&1)" 'has no names'; done
        refused 'has no names' collectionfs verify snapshot+file:typo"#,
    );
}
