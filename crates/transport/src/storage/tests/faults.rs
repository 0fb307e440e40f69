//! Servers that are busy, silent or gone, and caches in between.

use std::io::{Read, Write};

use collectionfs_testing::proxy::Treatment::{self, Answer, Cut, Delay, Silence};

use super::suite::noise;
use super::*;
use crate::s3::client::S3Client;
use crate::s3::object::S3Fetched;

/// `through` opens the storage of `writer` by way of `proxy`, with a time-out.
pub fn reads(proxy: &Proxy, writer: &dyn Storage, through: impl Fn(Duration) -> Arc<dyn Storage>) {
    let (bytes, reader) = (noise(200_000), through(PATIENT));
    writer.put("pack", &bytes, PutIf::Always).unwrap();
    let faults = [Treatment::status(503), Cut(0), Cut(50_000), Delay(Duration::from_millis(30))];
    proxy.next(&faults);
    assert!(bytes_of(&*reader, "pack").unwrap().unwrap() == bytes);
    proxy.next(&faults[2..]);
    assert!(reader.get_range("pack", 9..150_000).unwrap().unwrap() == bytes[9..150_000]);
    assert_eq!(proxy.traffic().requests.len(), 6);

    proxy.always(Treatment::status(403));
    assert!(!refused(bytes_of(&*reader, "pack"), &["/pack", "403"]).may_pass());
    proxy.always(Answer(206, "Content-Range: bytes 5-6/9\r\n".into(), "ab".into()));
    refused(reader.get_range("pack", 3..5), &["another range"]);
    assert_eq!(proxy.traffic().requests.len(), 2);

    let hasty = through(Duration::from_millis(300));
    for fault in [Treatment::status(503), Cut(50_000), Silence(0), Silence(50_000)] {
        proxy.always(fault.clone());
        assert!(refused(bytes_of(&*hasty, "pack"), &["/pack"]).may_pass(), "{fault:?}");
    }
    refused(hasty.get_range("pack", 0..100_000), &["silent", "`http-timeout`"]);
    proxy.next(&[]);
    assert!(bytes_of(&*reader, "pack").unwrap().unwrap() == bytes);
}

pub fn writes(server: &StorageServer) {
    let (proxy, prefix) = (Proxy::to(server.address), format!("s3://{BUCKET}/w"));
    let writer = storage(&prefix, &aws_variables(&proxy.url()));
    for _ in 0..2 {
        writer.put("a", b"12345", PutIf::Always).unwrap();
        assert!(!writer.put("a", b"other", PutIf::Absent).unwrap());
        assert_eq!(writer.get_range("a", 1..3).unwrap().unwrap(), b"23");
        assert_eq!((bytes_of(&*writer, "b").unwrap(), names_in(&*writer, "").unwrap().len()), (None, 1));
    }
    assert_eq!(proxy.traffic().connections, 1);

    // The first try wins, but its answer is lost.
    proxy.next(&[Cut(0)]);
    assert!(writer.put("name", b"ours", PutIf::Absent).unwrap());
    let conflict = Answer(409, String::new(), "<Error><Code>ConditionalRequestConflict</Code></Error>".into());
    proxy.next(&[Treatment::status(503), conflict]);
    assert!(!writer.put("name", b"our", PutIf::Absent).unwrap());

    proxy.next(&[s3_error(200, "InternalError"), s3_error(503, "SlowDown")]);
    assert!(writer.put("late", b"1", PutIf::Absent).unwrap());
    proxy.next(&[s3_error(200, "AccessDenied")]);
    refused(writer.delete("late"), &["AccessDenied"]);
    assert_eq!(bytes_of(&*writer, "late").unwrap().unwrap(), b"1");

    let brisk = storage_with(&prefix, &aws_variables(&proxy.url()), Duration::from_secs(3)).unwrap();
    proxy.next(&[Silence(0)]);
    assert!(brisk.put("stalled", b"ours", PutIf::Absent).unwrap());
    proxy.next(&[Silence(0)]);
    assert_eq!(names_in(&*brisk, "stalled").unwrap(), ["stalled"]);
    proxy.next(&[Silence(0)]);
    assert_eq!(brisk.get_range("stalled", 1..3).unwrap().unwrap(), b"ur");

    // A forwarding proxy needs each request line changed, and no body.
    let by_proxy = [aws_variables(&server.url()), vec![("http_proxy", proxy.url())]].concat();
    proxy.traffic();
    storage(&prefix, &by_proxy).put("a", b"GET /x", PutIf::Always).unwrap();
    assert!(proxy.traffic().requests[0].starts_with(&format!("PUT {}/{BUCKET}/w/a ", server.url())));
    assert_eq!(bytes_of(&*writer, "a").unwrap().unwrap(), b"GET /x");

    let hasty = storage_with(&prefix, &aws_variables(&proxy.url()), Duration::from_millis(300)).unwrap();
    drop(proxy);
    assert!(refused(hasty.put("a", b"", PutIf::Always), &["s3://corpora/w/a"]).may_pass());
}

pub fn probes(server: &StorageServer) {
    let proxy = Proxy::to(server.address);
    let writer = || storage(&format!("s3://{BUCKET}/p"), &aws_variables(&proxy.url()));
    let probed = writer();
    probed.honours(PutIf::Absent).unwrap();
    proxy.traffic();
    assert_eq!(honoured(&*probed), [true, true]);
    assert!(proxy.traffic().requests.is_empty());

    let answer = |header: &'static str, treatment: Treatment| {
        proxy.plan(move |head| if head.contains(header) { treatment.clone() } else { Treatment::Pass });
    };
    answer("if-none-match: *", Treatment::status(501));
    assert_eq!(honoured(&*writer()), [false, true]);
    answer("if-match: ", s3_error(412, "PreconditionFailed"));
    assert_eq!(honoured(&*writer()), [true, false]);
    answer("if-match: \"", s3_error(412, "PreconditionFailed"));
    assert_eq!(honoured(&*writer()), [true, true]);
    for (status, code) in [(400, "ExpiredToken"), (403, "AccessDenied")] {
        answer("\r\nif-", s3_error(status, code));
        refused(writer().honours(PutIf::Absent), &[code]);
        refused(writer().honours(PutIf::Version("any")), &[code]);
    }
}

pub fn objects(server: &StorageServer) {
    let (proxy, bytes) = (Proxy::to(server.address), noise(300_000));
    let writer = storage(&format!("s3://{BUCKET}"), &aws_variables(&server.url()));
    writer.put("object", &bytes, PutIf::Always).unwrap();
    let variables = Variables::only(aws_variables(&proxy.url()));
    let client = Arc::new(S3Client::new(BUCKET, &variables, Duration::from_secs(3)).unwrap());
    let open = || match client.fetch("object", None).unwrap() {
        S3Fetched::Object { reader, .. } => reader,
        _ => panic!("the object is not there"),
    };
    let mut found = Vec::new();
    proxy.next(&[Cut(100_000), Treatment::status(503), Silence(100_000)]);
    open().read_to_end(&mut found).unwrap();
    assert!(found == bytes && proxy.traffic().bytes_fetched < 320_000);

    proxy.next(&[Cut(100_000)]);
    let mut reader = open();
    writer.put("object", &bytes[1..], PutIf::Always).unwrap();
    refused(reader.read_to_end(&mut found).map_err(Error::unreadable), &["changed while"]);
}

/// The server refuses from the head, and closes the connection on a body that no socket's buffer can hold.
#[test]
fn an_upload_that_is_refused_before_its_body_names_the_reason() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let writer = storage("s3://bucket", &aws_variables(&format!("http://{}", listener.local_addr().unwrap())));
    let server = std::thread::spawn(move || {
        let (mut client, mut head) = (listener.accept().unwrap().0, [0; 100]);
        client.read_exact(&mut head).unwrap();
        let body = "<Error><Code>AccessDenied</Code></Error>";
        client.write_all(format!("HTTP/1.1 403 X\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes()).unwrap();
    });
    refused(writer.put("a", &vec![0; 32 << 20], PutIf::Always), &["403 AccessDenied"]);
    server.join().unwrap();
}

pub fn caches_and_redirects(server: &StorageServer) {
    std::fs::write(server.files().join("name"), "0123456789").unwrap();
    let proxy = Proxy::to(server.address);
    let web = storage(&proxy.url(), &[]);
    // A cache that remembers an early 404, and heeds only the query.
    proxy.plan(|head| if head.contains("?fresh=") { Treatment::Pass } else { Treatment::status(404) });
    assert_eq!(web.get_range("name", 2..4).unwrap().unwrap(), b"23");
    assert_eq!(bytes_of(&*web, "name").unwrap().unwrap(), b"0123456789");
    let traffic = proxy.traffic();
    assert_eq!(traffic.requests.iter().map(|head| head.contains("no-cache")).collect::<Vec<_>>(), [false, true, true]);
    assert_eq!(traffic.connections, 1);

    proxy.next(&[Answer(302, format!("Location: {}/name\r\n", server.url()), String::new())]);
    assert_eq!(web.get_range("moved", 4..6).unwrap().unwrap(), b"45");

    let signed = storage(&format!("http://ann:hush@{}/?token=hush", proxy.address), &[]);
    proxy.traffic();
    proxy.always(Treatment::status(401));
    refused(bytes_of(&*signed, "name"), &["401"]);
    let head = proxy.traffic().requests.remove(0);
    assert!(head.starts_with("GET /name?token=hush ") && head.contains("authorization: Basic"), "{head}");
}
