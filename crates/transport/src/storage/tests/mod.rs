//! One suite for every kind of storage, on real servers, and what only some kinds have to get right.

mod aws;
mod faults;
mod keys;
mod suite;

use std::sync::Arc;
use std::time::Duration;

use collectionfs_testing::proxy::{Proxy, Treatment};
use collectionfs_testing::servers::{BUCKET, StorageServer, aws_variables};

use super::*;

const PATIENT: Duration = Duration::from_secs(60);

type Settings = [(&'static str, String)];

fn storage_with(prefix: &str, variables: &Settings, timeout: Duration) -> Result<Arc<dyn Storage>> {
    open_with(&prefix.parse().unwrap(), &HostHeaders::new(), timeout, Variables::only(variables.to_vec()))
}

fn storage(prefix: &str, variables: &Settings) -> Arc<dyn Storage> {
    storage_with(prefix, variables, PATIENT).unwrap()
}

fn bytes_of(storage: &dyn Storage, name: &str) -> Result<Option<Vec<u8>>> {
    Ok(storage.get(name, 1 << 30, Freshness::Current)?.map(|file| file.bytes))
}

fn names_in(storage: &dyn Storage, prefix: &str) -> Result<Vec<String>> {
    let mut names = Vec::new();
    storage.list(prefix, &mut |file| {
        names.push(file.name);
        Ok(())
    })?;
    names.sort();
    Ok(names)
}

/// Whether the storage honours the condition for a new file, and that for replacing one.
fn honoured(storage: &dyn Storage) -> [bool; 2] {
    [PutIf::Absent, PutIf::Version("any")].map(|condition| storage.honours(condition).unwrap())
}

/// A proxy that answers every request by itself, and the socket that it takes for its server.
fn stand_in(treatment: Treatment) -> (Proxy, std::net::TcpListener) {
    let unused = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let proxy = Proxy::to(unused.local_addr().unwrap());
    proxy.always(treatment);
    (proxy, unused)
}

fn success(body: &str) -> Treatment {
    Treatment::Answer(200, String::new(), body.into())
}

/// An error as S3 words it. Its sentence has a secret, which no message may repeat.
fn s3_error(status: u16, code: &str) -> Treatment {
    let body = format!("<?xml version='1.0'?>\n<Error><Code>{code}</Code><Message>hush</Message></Error>");
    Treatment::Answer(status, String::new(), body)
}

/// Asserts that a call failed with each of `words`, and showed no key or signature.
#[track_caller]
fn refused<T>(result: Result<T>, words: &[&str]) -> Error {
    let Err(error) = result else { panic!("it succeeded, where {words:?} was expected") };
    assert!(words.iter().all(|word| error.message().contains(word)), "no {words:?} in: {error}");
    let shown = format!("{error:?}");
    assert!(
        [collectionfs_testing::servers::ACCESS_KEY, collectionfs_testing::servers::SECRET_KEY, "X-Amz", "hush"]
            .iter()
            .all(|secret| !shown.contains(secret)),
        "{shown}"
    );
    error
}

#[test]
fn a_directory() {
    let top = tempfile::tempdir().unwrap();
    let at = |name: &str| storage(&format!("file://{}/{name}", top.path().display()), &[]);
    suite::reads(&*at("r/not%20made"), &*at("r/not%20made"));
    suite::writes(&*at("q"), &*at("q2"));
    suite::conditions(&*at("c"), 8);
    assert!(top.path().join("r/not made/packs/large").is_file());

    rustix::fs::mkfifoat(rustix::fs::CWD, top.path().join("c/pipe"), rustix::fs::Mode::RWXU).unwrap();
    refused(bytes_of(&*at("c"), "pipe"), &["c/pipe", "not a file"]);
    refused(at("c/pipe").put("a", b"", PutIf::Always), &["cannot make", "c/pipe"]);
    let held = std::fs::File::open(top.path().join("c/.lock")).unwrap();
    held.lock().unwrap();
    let hasty = storage_with(&format!("file://{}/c", top.path().display()), &[], Duration::ZERO).unwrap();
    assert!(refused(hasty.put("a", b"", PutIf::Always), &["cannot lock"]).may_pass());
}

/// What every S3 server must do. Answers a storage for further tests.
fn any_s3(server: &StorageServer) -> Arc<dyn Storage> {
    let at = |name: &str| storage(&format!("s3://{BUCKET}/{name}"), &aws_variables(&server.url()));
    suite::reads(&*at("r/a%20b+c/"), &*at("r/a%20b+c"));
    suite::writes(&*at("q"), &*at("q2"));
    aws::objects_are_read_as_they_were_listed(server);
    aws::wrong_settings_are_named(server);
    let proxy = Proxy::to(server.address);
    faults::reads(&proxy, &*at("f"), |timeout| {
        storage_with(&format!("s3://{BUCKET}/f"), &aws_variables(&proxy.url()), timeout).unwrap()
    });
    at("c")
}

#[test]
fn seaweedfs() {
    let server = StorageServer::seaweedfs();
    // Each writer that has to wait for its lock can take seconds.
    suite::conditions(&*any_s3(&server), 3);
    faults::writes(&server);
    faults::probes(&server);
    faults::objects(&server);
    aws::a_long_listing_is_paged(&server);
}

#[test]
fn an_s3_that_ignores_conditions() {
    let server = StorageServer::rclone_s3();
    let storage = any_s3(&server);
    assert_eq!(honoured(&*storage), [false; 2]);
    assert_eq!(names_in(&*storage, "").unwrap(), [""; 0]);
}

fn any_web_server(server: &StorageServer) {
    let files = storage(&format!("file://{}/a%20b", server.files().display()), &[]);
    let web = storage(&format!("{}/a%20b/", server.url()), &[]);
    suite::reads(&*files, &*web);
    for result in [web.put("a", b"", PutIf::Always).map(drop), web.delete("a"), names_in(&*web, "").map(drop)] {
        refused(result, &["a web server cannot be", "snapshot+s3:"]);
    }
    let proxy = Proxy::to(server.address);
    faults::reads(&proxy, &*files, |timeout| storage_with(&format!("{}/a%20b", proxy.url()), &[], timeout).unwrap());
}

#[test]
fn a_web_server() {
    let server = StorageServer::web();
    any_web_server(&server);
    faults::caches_and_redirects(&server);
}

#[test]
fn a_web_server_that_ignores_ranges() {
    any_web_server(&StorageServer::plain_web());
}

#[test]
fn a_bad_prefix_is_refused() {
    for (prefix, words) in [
        ("ftp://host/a", "must be at an `s3:`"),
        ("s3:///a", "no bucket's name"),
        ("s3://ann:hush@bucket/a", "AWS_ACCESS_KEY_ID"),
        ("s3://localhost:8333/a", "AWS_ENDPOINT_URL"),
        ("s3://bucket/%ff", "UTF-8"),
    ] {
        refused(open(&prefix.parse().unwrap(), &HostHeaders::new(), PATIENT), &[words]);
    }
}
