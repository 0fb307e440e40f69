//! S3 prefixes, catalogs and archives: on SeaweedFS behind a proxy that counts and interferes, and on stand-ins for what
//! only other servers do.

use collectionfs_testing::proxy::{Proxy, Treatment};
use collectionfs_testing::servers::StorageServer;

use crate::server::{Server, ok, reply};
use crate::suite::aws;
use crate::support::Sandbox;

fn page(keys: &[(&str, u64)], end: &str) -> String {
    let object = |(key, size): &(&str, u64)| {
        format!(
            "<Contents><Key>{key}</Key><Size>{size}</Size><LastModified>2020-01-01T00:00:00Z</LastModified><ETag>old</ETag></Contents>"
        )
    };
    let objects: String = keys.iter().map(object).collect();
    format!("<ListBucketResult>{objects}<IsTruncated>{end}</IsTruncated></ListBucketResult>")
}

fn listing(keys: &[(&str, u64)], end: &str) -> Treatment {
    Treatment::Answer(200, String::new(), page(keys, end))
}

#[test]
fn a_bucket_is_read_over_tls_with_the_bundle_that_the_aws_tools_trust() {
    let sandbox = Sandbox::new();
    let server = Server::https(&sandbox, |request| match request.header("authorization") {
        None => reply(403, &[], ""),
        Some(_) if request.path.contains("list-type") => ok(page(&[("p/a", 4)], "false")),
        Some(_) => ok("text"),
    });
    sandbox.script(&format!(
        r#"{}refused AWS_CA_BUNDLE collectionfs list s3://b/p/
        AWS_CA_BUNDLE=absent.pem refused absent.pem collectionfs list s3://b/p/
        same "$(SSL_CERT_FILE=ca.pem collectionfs list s3://b/p/)" a
        printf '[default]\nca_bundle = ca.pem' > config; same "$(AWS_CONFIG_FILE=config collectionfs list s3://b/p/)" a
        AWS_CA_BUNDLE=ca.pem collectionfs mount s3://b/p/ mnt; same "$(cat mnt/a)" text"#,
        aws(&server.url(""))
    ));
}

#[test]
fn keys_for_one_prefix_read_its_objects_as_they_are_stored() {
    let sandbox = Sandbox::new();
    let packed = sandbox.sh("printf '<a/>' | gzip | tee a.gz").bytes;
    let server = Server::http(move |request| match request.path.as_str() {
        path if path.ends_with("prefix=team%2F") => ok(page(&[("team/a.gz", packed.len() as u64)], "false")),
        path if path.contains("list-type") => ok(page(&[], "false")),
        "/b/team/a.gz" if request.header("accept-encoding") == Some("gzip") => {
            reply(200, &["Content-Encoding: gzip"], &packed)
        }
        "/b/team/a.gz" => ok("<a/>"),
        _ => reply(403, &[], "<Error><Code>AccessDenied</Code></Error>"),
    });
    sandbox.script(&format!(
        "{}collectionfs mount s3://b/team mnt; cmp a.gz mnt/a.gz; refused AccessDenied collectionfs list s3://b/c.xml",
        aws(&server.url(""))
    ));
}

#[test]
fn a_bucket_is_read_as_it_was_listed() {
    let (server, sandbox) = (StorageServer::seaweedfs(), Sandbox::with_time_out(std::time::Duration::from_secs(600)));
    let proxy = Proxy::to(server.address);
    sandbox.script(&format!(
        r#"{}mkdir -p up/many up/q/sub; for n in $(seq 1100); do echo $n > up/many/$n; done; cd up
        echo '<a xmlns:xi="http://www.w3.org/2001/XInclude"><xi:include href="sub/b.xml"/></a>' > 'q/a +%20.xml'; echo '<b/>' > q/sub/b.xml
        tar -czf q.tgz q; echo '<collection><doc href="q/sub/b.xml"/><doc href="s3://corpora/many/1"/></collection>' > c.xml
        rclone -q copy --transfers 16 --no-check-dest --s3-no-head . s3:corpora"#,
        aws(&server.url())
    ));
    let run = |script: &str| sandbox.script(&format!("{}{script}", aws(&proxy.url())));

    run("collectionfs mount s3://corpora/many/ mnt; diff -r -x .collection up/many mnt");
    assert!(proxy.traffic().connections <= 32);
    run(
        "collectionfs refresh mnt; collectionfs unmount mnt; collectionfs mount s3://corpora/many/ mnt; collectionfs unmount mnt",
    );
    let requests = proxy.traffic().requests;
    assert!(requests.len() >= 4 && requests.iter().all(|request| request.contains("list-type=2")), "{requests:?}");

    run(
        r#"collectionfs mount 's3://corpora/q?xinclude=yes' mnt; same "$(ls mnt)" 'a +%20.xml'; has "$(cat mnt/*)" '<b'; collectionfs unmount mnt
        has "$(collectionfs list 's3://corpora/q.tgz' | xargs)" q/sub/b.xml
        collectionfs mount s3://corpora/c.xml mnt; same "$(cat mnt/b.xml mnt/1 | xargs)" '<b/> 1'
        echo new | rclone -q rcat s3:corpora/many/1; collectionfs refresh mnt; same "$(cat mnt/b.xml mnt/1 | xargs)" '<b/> new'; collectionfs unmount mnt
        echo '<collection><doc href="s3://corpora/gone"/></collection>' > c.xml; refused 'no such key' collectionfs check c.xml
        refused 'no such key or prefix' collectionfs list s3://corpora/man; refused 'no bucket' collectionfs list s3://other/
        refused 'neither a catalog' collectionfs list s3://corpora/many/2; refused BUCKET collectionfs list s3:corpora
        AWS_SECRET_ACCESS_KEY=wrong refused 'secret key' collectionfs list s3://corpora/q/"#,
    );

    proxy.next(&[listing(
        &[("q/", 0), ("q/../x", 1), ("q/a//b", 1), ("q/d/", 0), ("q/d_$folder$", 0), ("q/sub/b.xml", 5)],
        "false",
    )]);
    run(
        r#"collectionfs mount 's3://corpora/q/?recurse=yes;on-error=warning' mnt; same "$(wc -l < mnt/.collection/errors)" 3
        for words in '`../x` cannot be a path' '`a//b` cannot' 'after it was listed'; do has "$(cat mnt/.collection/errors)" "$words"; done"#,
    );
    proxy.next(&[listing(&[("q/a", 1)], "true")]);
    run("refused 'cut short' collectionfs list s3://corpora/q/");
    proxy.next(&[Treatment::Pass, Treatment::status(403)]);
    run("refused 'access is denied' collectionfs list s3://corpora/many/");
}
