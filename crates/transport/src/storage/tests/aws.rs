//! S3's settings, refusals and listings.

use std::fs;
use std::io::Read;

use collectionfs_testing::proxy::Treatment::{self, Answer};
use rayon::prelude::*;

use super::*;
use crate::s3::client::S3Client;

pub fn objects_are_read_as_they_were_listed(server: &StorageServer) {
    let variables = aws_variables(&server.url());
    let writer = storage(&format!("s3://{BUCKET}"), &variables);
    ["s/a", "s/d e/b", "s/d e/c"].iter().for_each(|name| assert!(writer.put(name, b"old", PutIf::Always).unwrap()));
    let client = Arc::new(S3Client::new(BUCKET, &Variables::only(variables), PATIENT).unwrap());
    let mut pages = Vec::new();
    let listed = client.list("s/", true, |page| {
        pages.push(page);
        Ok(())
    });
    assert_eq!((listed, &pages[0].folders, pages[0].objects.len()), (Ok(()), &vec!["s/d e/".into()], 1));
    let object = &pages[0].objects[0];
    let open = || client.open(object).unwrap();
    let mut text = String::new();
    open().unwrap().read_to_string(&mut text).unwrap();
    assert_eq!(text, "old");
    writer.put("s/a", b"new", PutIf::Always).unwrap();
    assert!(open().is_none());
    writer.delete("s/a").unwrap();
    assert!(open().is_none());
    refused(client.fetch("s/../a", None), &["`..`"]);
}

pub fn a_long_listing_is_paged(server: &StorageServer) {
    let storage = storage(&format!("s3://{BUCKET}/long"), &aws_variables(&server.url()));
    let names: Vec<String> = (0..1003).map(|number| format!("a+ {number:04}")).collect();
    names.par_iter().for_each(|name| assert!(storage.put(name, b"", PutIf::Always).unwrap()));
    assert_eq!(names_in(&*storage, "").unwrap(), names);
}

pub fn wrong_settings_are_named(server: &StorageServer) {
    let right = aws_variables(&server.url());
    let with = |name, value: &str| [&right[..], &[(name, value.into())]].concat();
    for (bucket, variables, words) in [
        ("absent", right.clone(), &["no bucket `absent`", "create it"][..]),
        (BUCKET, with("AWS_ACCESS_KEY_ID", "hush"), &["check AWS_ACCESS_KEY_ID"]),
        (BUCKET, with("AWS_SECRET_ACCESS_KEY", "hush"), &["secret key", "AWS_SECRET_ACCESS_KEY"]),
        (BUCKET, right[..1].to_vec(), &["no keys", "set AWS_ACCESS_KEY_ID"]),
        (BUCKET, right[..2].to_vec(), &["only one of"]),
    ] {
        let storage = storage(&format!("s3://{bucket}/p"), &variables);
        assert!(!refused(bytes_of(&*storage, "a"), words).may_pass());
        refused(names_in(&*storage, ""), words);
        if bucket == BUCKET {
            // Some servers make a missing bucket when it is written to.
            refused(storage.put("a", b"x", PutIf::Always), words);
        }
    }
}

/// These are the answers that AWS documents. No server that runs here gives them.
#[test]
fn a_refusal_is_named_with_the_servers_code() {
    let (proxy, _server) = stand_in(Treatment::Pass);
    let storage = storage("s3://bucket", &aws_variables(&proxy.url()));
    for (status, code, words) in [
        (301, "PermanentRedirect", "set AWS_REGION to the bucket's region"),
        (403, "RequestTimeTooSkewed", "set the clock"),
        (400, "ExpiredToken", "session token"),
        (403, "AccessDenied", "access is denied"),
        (403, "InvalidObjectState", "restore it"),
        (400, "KMS.DisabledException", "the server answered 400"),
        (412, "PreconditionFailed", "the server answered 412"),
        (206, "", "the server answered 206"),
    ] {
        proxy.always(s3_error(status, code));
        assert!(!refused(bytes_of(&*storage, "a"), &["s3://bucket/a: ", code, words]).may_pass());
    }
    let page = "<R><IsTruncated>true</IsTruncated><NextContinuationToken>t</NextContinuationToken></R>";
    proxy.always(success(page));
    refused(names_in(&*storage, ""), &["in a circle"]);
}

#[test]
fn the_buckets_region_and_the_servers_clock_are_followed() {
    let (proxy, _server) = stand_in(Treatment::Pass);
    let (region, date) = ("x-amz-bucket-region: eu-west-1\r\n", "Date: Sun, 06 Nov 1994 08:49:37 GMT\r\n");
    let malformed = "<Error><Code>AuthorizationHeaderMalformed</Code><Region>eu-west-1</Region></Error>";
    for (status, headers, body, needed, requests) in [
        (301, region, "", "/eu-west-1/s3/", 3),
        (307, region, "", "/eu-west-1/s3/", 3),
        (400, "", malformed, "/eu-west-1/s3/", 3),
        // Only a further request about the bucket names the region.
        (301, "", "", "/eu-west-1/s3/", 4),
        (403, date, "<Error><Code>RequestTimeTooSkewed</Code></Error>", "x-amz-date: 19941106T08", 3),
    ] {
        proxy.plan(move |head| match head {
            _ if head.contains(needed) => success("found"),
            _ if head.starts_with("HEAD /bucket/ ") => Answer(403, region.into(), String::new()),
            _ => Answer(status, headers.into(), body.into()),
        });
        let storage = storage("s3://bucket", &aws_variables(&proxy.url()));
        (0..2).for_each(|_| assert_eq!(bytes_of(&*storage, "a").unwrap().unwrap(), b"found"));
        assert_eq!(proxy.traffic().requests.len(), requests);
    }
}

#[test]
fn an_upload_has_a_signed_checksum() {
    let (proxy, _server) = stand_in(success(""));
    storage("s3://bucket", &aws_variables(&proxy.url())).put("a", b"abc", PutIf::Always).unwrap();
    let head = proxy.traffic().requests.remove(0);
    assert!(head.contains("content-md5: kAFQmDzST7DWlj99KOF/cg==") && head.contains("SignedHeaders=content-md5;"));
}

#[test]
fn settings_come_from_variables_then_the_shared_files() {
    let ((proxy, _server), home) = (stand_in(Treatment::status(404)), tempfile::tempdir().unwrap());
    let (url, path) = (proxy.url(), home.path().display());
    let config = format!(
        "\u{feff}[default]\r\nregion = eu-west-1\r\nendpoint_url = {url}\r\naws_access_key_id = loses\n# region = no\n\
         [profile  served] ; a comment\nservices = local\ns3 =\n  region = nested\nregion=ap-south-1\n\
         [services local]\ns3 =\n  endpoint_url = {url}/below\n\
         [profile role]\nendpoint_url = {url}\nrole_arn = x\n[profile sso]\nendpoint_url = {url}\nsso_session = x"
    );
    fs::create_dir(home.path().join(".aws")).unwrap();
    fs::write(home.path().join(".aws/config"), config).unwrap();
    let keys =
        |name| format!("[default]\nAWS_ACCESS_KEY_ID={name}\naws_secret_access_key = a=b\naws_session_token = t");
    fs::write(home.path().join(".aws/credentials"), keys("filed")).unwrap();
    fs::write(home.path().join("other"), keys("other")).unwrap();
    let request = |variables: &[(&'static str, &str)]| {
        // If a setting were missed, the request would still not leave this machine.
        let always = [("HOME", path.to_string()), ("https_proxy", url.clone())];
        let variables: Vec<_> = variables.iter().map(|&(name, value)| (name, value.into())).chain(always).collect();
        bytes_of(&*storage_with("s3://bucket/p", &variables, PATIENT)?, "a").map(|_| proxy.traffic().requests.remove(0))
    };
    for (variables, expected) in [
        (&[][..], &["GET /bucket/p/a ", "=filed/", "/eu-west-1/", "security-token: t\r"][..]),
        (&[("AWS_SHARED_CREDENTIALS_FILE", "~/other"), ("AWS_REGION", "cn-north-1")], &["=other/", "cn-north-1"]),
        (&[("AWS_PROFILE", "served")], &["GET /below/bucket/p/a HTTP"]),
        (
            &[
                ("AWS_PROFILE", "served"),
                ("AWS_ACCESS_KEY_ID", "set"),
                ("AWS_SECRET_ACCESS_KEY", "s"),
                ("AWS_ENDPOINT_URL", &url),
            ],
            &["GET /bucket/p/a ", "=set/", "ap-south-1"],
        ),
    ] {
        let head = request(variables).unwrap();
        assert!(expected.iter().all(|part| head.contains(part)), "{head}");
    }
    refused(request(&[("AWS_PROFILE", "absent")]), &["no AWS profile `absent`"]);
    refused(request(&[("AWS_PROFILE", "role")]), &["`role_arn`", "export-credentials"]);
    refused(request(&[("AWS_PROFILE", "sso")]), &["`sso_session`", "export-credentials"]);
    refused(request(&[("AWS_ENDPOINT_URL", "ann:hush@localhost")]), &["set AWS_ENDPOINT_URL"]);
    refused(request(&[("AWS_REGION", "a.example/")]), &["no region"]);
}
