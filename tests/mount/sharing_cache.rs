//! The cache of remotes, which all the processes of a store share, and what `status` says of reads.

use collectionfs_testing::proxy::{Proxy, Treatment};
use collectionfs_testing::servers::StorageServer;

use crate::noise;
use crate::support::Sandbox;

const MEMBER_SIZE: usize = 100_000;

/// `d` has been pushed as `n` to a web server, which the proxy counts the traffic of.
struct Published {
    sandbox: Sandbox,
    proxy: Proxy,
    server: StorageServer,
}

impl Published {
    fn with_members(count: usize) -> Self {
        let (sandbox, server) = (Sandbox::new(), StorageServer::web());
        (0..count).for_each(|number| sandbox.write(format!("d/{number}"), noise(&number.to_string(), MEMBER_SIZE)));
        let published = Self { sandbox, proxy: Proxy::to(server.address), server };
        published.fetched_by("publish");
        published
    }

    /// Runs a script, in which `$id` is that of the last push. Returns how many members' worth of bytes it fetched.
    fn fetched_by(&self, script: &str) -> f64 {
        self.sandbox.script(&format!(
            r#"remote=snapshot+file://{}; web=snapshot+{}; id=$(cat id 2> /dev/null || true)
            printf '[limits]\nhttp-timeout = "2s"\nmin-free = 0\n' > c.toml
            publish() {{ collectionfs run d --store publisher -- collectionfs push {{}} $remote/n --replace > id; id=$(cat id); }}
            job() {{ collectionfs run --store store "$web/$1" "${{@:2}}" -- diff -r d {{}}; }}
            {script}"#,
            self.server.files().display(),
            self.proxy.url()
        ));
        self.proxy.traffic().bytes_fetched as f64 / MEMBER_SIZE as f64
    }
}

#[test]
fn jobs_beside_and_after_each_other_fetch_only_what_is_new() {
    let published = Published::with_members(60);
    let together = published
        .fetched_by("for _ in 1 2 3 4; do job $id & jobs+=($!); done; for it in ${jobs[@]}; do wait $it; done");
    assert!((60.0..120.0).contains(&together), "{together}");
    assert!(published.fetched_by("echo new > d/7; publish; job $id; job n; job \"$id?select=*\"") < 1.0);
    published.sandbox.write("d/large", noise("large", 2_000_000));
    let large = published.fetched_by("echo a > d/0; publish; job $id");
    assert!(large < 21.0, "{large}");
    // What `gc` has moved is found where it was cached. Only the frame that has the new chunk map is fetched.
    let moved = "rm d/?; publish; collectionfs gc $remote --grace 0s --max-unused 0; job $id";
    assert!(published.fetched_by(moved) < 3.0);
    assert!(published.fetched_by("job $id") == 0.0);
}

#[test]
fn a_stopped_job_holds_up_no_other() {
    let published = Published::with_members(3);
    let script =
        r#"job n; for pack in store/cache/*.pack; do rm $pack/*; exec {held}> $pack/lock; flock $held; done; job n"#;
    assert!(published.fetched_by(script) > 6.0);
}

#[test]
fn an_id_that_is_wholly_cached_or_pinned_needs_no_server() {
    let published = Published::with_members(6);
    published.fetched_by("collectionfs run --store part $web/$id -- cat {}/0 > /dev/null; job n");
    published
        .fetched_by("collectionfs run --store pins $web/n -- collectionfs pin {} kept; collectionfs gc --store pins");
    published.proxy.always(Treatment::status(503));
    published.fetched_by(
        r#"same "$(job $id --config c.toml 2>&1)" ''; refused 503 job n --config c.toml
        refused 503 collectionfs run --config c.toml --store part $web/$id -- true
        has "$(collectionfs run --config c.toml --store pins $web/$id -- diff -r d {} 2>&1)" 'kept here'"#,
    );
}

#[test]
fn a_small_cache_does_not_multiply_what_is_fetched() {
    let fetched = Published::with_members(600).fetched_by(
        r#"echo 'cache-size = "10 MiB"' >> c.toml
        collectionfs run --config c.toml --store store $web/n -- sh -c 'for n in $(seq 300); do cat {}/$((n * 193 % 600)); done' > /dev/null
        [ $(du -sb store/cache | cut -f1) -le $((11 << 20)) ]"#,
    );
    assert!(fetched < 2.0 * 600.0, "{fetched}");
}

#[test]
fn the_cache_makes_way_for_a_pin() {
    let sandbox = Sandbox::new();
    (0..30).for_each(|number| sandbox.write(format!("d/{number}"), noise(&number.to_string(), 200_000)));
    sandbox.isolated(
        r#"remote=snapshot+file://$PWD/remote/n; collectionfs run d -- collectionfs push {} $remote
        mkdir disk; mount -t tmpfs -o size=9m tmpfs disk; echo 'limits.min-free = 0' > c.toml
        collectionfs mount --config c.toml $remote far --store disk/store; diff -r d far
        collectionfs pin far kept; rm -r remote; diff -r d far/.collection/snapshots/kept"#,
    );
}

#[test]
fn refresh_fetches_again_what_a_pin_has_lost() {
    Published::with_members(6).fetched_by(
        r#"collectionfs mount $web/n far --store store; collectionfs pin far kept; collectionfs unmount far
        printf XXXX | dd of=$(ls -S store/packs/* | sed -n 1p) bs=1 seek=100000 conv=notrunc status=none
        cp -a d first; echo new > d/0; publish; collectionfs mount $web/n far --store store
        refused refresh collectionfs verify far; refused 'damaged' collectionfs status far --check
        collectionfs refresh far; collectionfs verify far; diff -r first far/.collection/snapshots/kept"#,
    );
}

#[test]
fn status_shows_failing_reads_until_they_succeed() {
    let published = Published::with_members(60);
    let field = "field() { collectionfs status far --json | jq \".collections[0].$1\"; }\n";
    published.fetched_by(&format!(
        r#"{field}collectionfs mount --config c.toml $web/n far; cmp d/0 far/0; collectionfs status far --check
        same "$(field read_errors) $(field failure) $(field 'fetched_bytes > {MEMBER_SIZE}')" '0 null true'"#
    ));
    published.proxy.always(Treatment::status(503));
    published.fetched_by(&format!(
        r#"{field}refused 'Input/output error' cat far/9; same $(field 'read_errors > 0') true
        has "$(collectionfs status far)" 'reads are failing'; refused failing collectionfs status far --check
        refused failing collectionfs status --check"#
    ));
    published.proxy.always(Treatment::Pass);
    published.fetched_by("eventually 'cmp d/9 far/9'; collectionfs status far --check");
}

#[test]
fn status_counts_what_a_collection_with_options_has_fetched() {
    Published::with_members(3).fetched_by(&format!(
        r#"printf '[collections]\nall.uri = "%s"\none.uri = "%s"\n' "$web/n?select=*" "$web/n?select=0" > c.toml
        collectionfs mount --config c.toml far; diff -r d far/all; cmp d/0 far/one/0
        same "$(collectionfs status far --json | jq '.collections[].fetched_bytes / {MEMBER_SIZE} | floor' | xargs)" '3 0'"#
    ));
}

#[test]
fn status_counts_the_failing_reads_of_a_local_collection() {
    Sandbox::with(&[("d/a", "first")]).script(
        r#"collectionfs mount 'd?copy=no;stable=yes' mnt; ls -l mnt; echo other > d/a; refused 'Input/output error' cat mnt/a
        refused 'reads are failing' collectionfs status mnt --check
        collectionfs refresh mnt; collectionfs status mnt --check
        same $(collectionfs status mnt --json | jq '.collections[0].read_errors > 0') true"#,
    );
}
