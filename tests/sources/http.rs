//! Catalogs, archives and members on servers.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::server::{Reply, Server, ok, redirect, reply, tagged};
use crate::support::{Sandbox, assert_has, eventually};
use crate::{UNAVAILABLE, catalog_of};

/// Serves the sandbox's `www` directory.
fn serve_files(sandbox: &Sandbox) -> Server {
    let top = sandbox.path("www");
    Server::http(move |request| match fs::read(top.join(&request.path[1..])) {
        Ok(bytes) => tagged(request, bytes),
        Err(_) => reply(404, &[], ""),
    })
}

#[test]
fn pythons_server_serves_catalogs_and_archives_that_read_with_it_gone() {
    let sandbox = Sandbox::with(&[("www/é b.xml", "b"), ("www/d/z.xml", "z")]);
    sandbox.sh("cd www; zip -q z.zip d/z.xml; cp z.zip download").ok();
    sandbox.write("www/c.xml", catalog_of(&["é b.xml", "jar:z.zip!/d/z.xml"]));
    let mut python = sandbox.command("python3");
    python.args(["-u", "-m", "http.server", "-b", "127.0.0.1", "-d", "www", "0"]);
    let mut python = python.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let greeting = BufReader::new(python.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
    let top = greeting.split(['(', ')']).nth(1).unwrap();
    assert_eq!(sandbox.run(&["list", &format!("{top}z.zip"), "--uris"]).ok(), format!("jar:{top}z.zip!/d/z.xml\n"));
    assert_eq!(sandbox.members_of(&format!("{top}download")), ["d/z.xml=z"]);
    sandbox.mount(&format!("{top}c.xml"));
    python.kill().and_then(|()| python.wait()).unwrap();
    sandbox.run(&["refresh", "mnt"]).fails(UNAVAILABLE, &["c.xml", "Connection refused"]);
    assert_eq!(sandbox.members("mnt"), ["é b.xml=b", "z.xml=z"]);
}

#[test]
fn hrefs_follow_the_final_url_and_list_fetches_no_member() {
    let server = Server::http(|request| match request.path.as_str() {
        "/latest?v=a%2Bb" => redirect("v2/c.xml?signature=1"),
        "/v2/c.xml?signature=1" => ok(catalog_of(&["a.xml", "skipped.txt"])),
        "/v2/a.xml" => ok("a"),
        _ => reply(404, &[], ""),
    });
    let (sandbox, uri) = (Sandbox::new(), server.url("/latest?select=*.xml&v=a%2Bb"));
    assert_eq!(sandbox.run(&["list", &uri, "--uris"]).ok(), server.url("/v2/a.xml\n"));
    assert_eq!(server.paths().len(), 2);
    assert_eq!(sandbox.members_of(&uri), ["a.xml=a"]);
}

#[test]
fn codings_and_charsets_are_undone_and_types_fill_in_for_names() {
    let sandbox = Sandbox::new();
    let gzipped = sandbox.sh("printf '<a/>' | gzip").bytes;
    let server = Server::http(move |request| match request.path.as_str() {
        "/c" => reply(
            200,
            &["Content-Type: text/xml; charset=KOI8-R"],
            b"<collection><doc href='\xd1'/><doc href='a.xml'/></collection>",
        ),
        "/a.xml" => reply(200, &["Content-Encoding: gzip", "Content-Type: text/html"], &gzipped),
        _ => reply(200, &["Content-Type: application/json"], "1"),
    });
    sandbox.mount(&server.url("/c"));
    assert_eq!(sandbox.members("mnt"), ["я=1", "a.xml=<a/>"]);
    let kind = |line: &str| serde_json::from_str::<serde_json::Value>(line).unwrap()["kind"].clone();
    assert_eq!(sandbox.read("mnt/.collection/manifest.jsonl").lines().map(kind).collect::<Vec<_>>(), ["json", "xml"]);
}

type Fault = (fn() -> Reply, &'static str);

const FAULTS: &[Fault] = &[
    (|| reply(404, &[], "<collection/>"), "404 Not Found"),
    (|| reply(500, &[], ""), "500 Internal Server Error"),
    (|| reply(206, &[], "<collection/>"), "206 Partial Content"),
    (|| reply(304, &[], ""), "304 Not Modified"),
    (|| reply(429, &["Retry-After: 3600"], ""), "asks for a wait of 1h"),
    (|| reply(200, &["Content-Encoding: br"], "x"), "`br`"),
    (|| reply(200, &["Content-Encoding: gzip"], b"\x1f\x8b\x08\0\0\0\0\0\0\x03\x4b"), "gzip"),
    (|| redirect("faulty"), "more than 10 times"),
    (|| redirect("file:///c.xml"), "no `http(s):` URI"),
    (|| Reply::ThenStall(""), "`http-timeout`"),
    (|| Reply::ThenStall("HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n<collection/>"), "`http-timeout`"),
    (|| Reply::ThenClose("HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n<collection/>"), "before the whole answer"),
    (
        || Reply::ThenClose("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nd\r\n<collection/>\r\n"),
        "before the whole answer",
    ),
    (|| Reply::ThenReset("HTTP/1.1 200 OK\r\n\r\n<collection/>"), "before the whole answer"),
    (|| Reply::ThenClose("nonsense\r\n\r\n"), "not valid HTTP"),
];

#[test]
fn each_fault_gives_its_cause_obeys_on_error_and_leaves_the_last_snapshot() {
    let current: Arc<Mutex<fn() -> Reply>> = Arc::new(Mutex::new(|| ok(catalog_of(&["good"]))));
    let served = current.clone();
    let server = Server::http(move |request| if request.path == "/good" { ok("g") } else { served.lock().unwrap()() });
    let faulty = server.url("/faulty");
    let sandbox = Sandbox::with(&[("c.xml", &catalog_of(&[&server.url("/good"), &faulty]))]);
    sandbox.mount_config(&format!(
        "[limits]\nhttp-timeout = 2\n[collections]\nremote.uri = '{faulty}'\nstrict.uri = 'c.xml'\nlenient.uri = 'c.xml?on-error=ignore'"
    ));
    let strict = sandbox.members("mnt/strict");
    assert_eq!(sandbox.members("mnt/remote"), ["good=g"]);
    for (fault, cause) in FAULTS {
        *current.lock().unwrap() = *fault;
        std::thread::scope(|scope| {
            for collection in ["mnt/remote", "mnt/strict"] {
                scope.spawn(|| sandbox.run(&["refresh", collection]).fails(UNAVAILABLE, &["FODC0002", &faulty, cause]));
            }
            sandbox.run(&["refresh", "mnt/lenient"]).ok();
        });
        assert_eq!(sandbox.members("mnt/remote"), ["good=g"]);
        assert_eq!(sandbox.members("mnt/strict"), strict);
        assert_eq!(sandbox.members("mnt/lenient"), ["good=g"]);
        assert_has(&sandbox.read("mnt/lenient/.collection/errors"), &[cause]);
    }
}

#[test]
fn passing_faults_are_retried_a_few_times_and_no_sooner_than_asked() {
    let times = Arc::new(Mutex::new(Vec::new()));
    let noted = times.clone();
    let server = Server::http(move |request| {
        let mut times = noted.lock().unwrap();
        times.push(Instant::now());
        match (request.path.as_str(), times.len()) {
            ("/c", 1) => reply(503, &["Retry-After: 1"], ""),
            ("/c", 2) => Reply::ThenClose(""),
            ("/c", _) => ok(catalog_of(&["a"])),
            (status, _) => reply(status[1..].parse().unwrap(), &[], ""),
        }
    });
    let sandbox = Sandbox::new();
    assert_eq!(sandbox.run(&["list", &server.url("/c")]).ok(), "a\n");
    let times = times.lock().unwrap().clone();
    assert!(times[1] - times[0] >= Duration::from_secs(1));
    assert_eq!(server.paths().len(), 3);
    for (status, tries) in [("503", 4), ("404", 1)] {
        sandbox.run(&["list", &server.url(&format!("/{status}"))]).fails(UNAVAILABLE, &[&format!("answered {status}")]);
        assert_eq!(server.paths().len(), tries);
    }
}

#[test]
fn a_body_that_breaks_off_or_stalls_goes_on_unless_it_has_changed() {
    const HALF: &str = "HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\nhalf";
    const TAGGED_HALF: &str = "HTTP/1.1 200 OK\r\nETag: \"1\"\r\nContent-Length: 8\r\n\r\nhalf";
    let asked = Mutex::new(std::collections::HashSet::new());
    let server = Server::http(move |request| {
        let is_first = asked.lock().unwrap().insert(request.path.clone());
        match (request.path.as_str(), is_first) {
            ("/silent", true) => Reply::ThenStall(""),
            ("/stalled", true) => Reply::ThenStall(HALF),
            ("/ranged" | "/retagged", true) => Reply::ThenClose(TAGGED_HALF),
            (_, true) => Reply::ThenClose(HALF),
            ("/ranged", _) if request.header("range").is_some_and(|range| range.starts_with("bytes=3-")) => {
                reply(206, &["ETag: \"1\"", "Content-Range: bytes 3-7/8"], "fdone")
            }
            ("/ranged" | "/retagged" | "/changed", _) => reply(200, &["ETag: \"2\""], "HALFDONE"),
            _ => ok("halfdone"),
        }
    });
    let urls = ["/silent", "/stalled", "/cut", "/ranged", "/changed", "/retagged"].map(|path| server.url(path));
    let sandbox = Sandbox::with(&[("c.xml", &catalog_of(&urls.each_ref().map(String::as_str)))]);
    sandbox.mount_config("[limits]\nhttp-timeout = 2\n[collections]\nc.uri = 'c.xml?on-error=ignore'");
    assert_eq!(sandbox.members("mnt/c"), ["silent", "stalled", "cut", "ranged"].map(|name| format!("{name}=halfdone")));
    assert_eq!(sandbox.read("mnt/c/.collection/errors").matches("changed while").count(), 2);
}

#[test]
fn members_come_over_a_few_reused_connections_at_once() {
    let arrived = AtomicUsize::new(0);
    let server = Server::http(move |_| {
        arrived.fetch_add(1, SeqCst);
        eventually("a second request comes while the first waits", || arrived.load(SeqCst) > 1);
        ok("x")
    });
    let urls: Vec<String> = (0..200).map(|n| server.url(&format!("/{n}"))).collect();
    let sandbox = Sandbox::with(&[("c.xml", &catalog_of(&urls.iter().map(String::as_str).collect::<Vec<_>>()))]);
    assert_eq!(sandbox.members_of("c.xml").len(), 200);
    assert_eq!(server.paths().len(), 200);
    assert!((2..=6).contains(&server.connections()), "{} connections", server.connections());
}

#[test]
fn a_refresh_asks_whether_each_thing_changed() {
    let sandbox = Sandbox::with(&[("www/a", "1"), ("www/y", "y"), ("www/z", "z")]);
    sandbox.sh("cd www; zip -q z.zip y z").ok();
    sandbox.write("www/c.xml", catalog_of(&["a", "jar:z.zip!/y", "jar:z.zip!/z"]));
    let server = serve_files(&sandbox);
    sandbox.mount(&server.url("/c.xml"));
    assert_eq!(server.paths().len(), 3);
    for (change, expected) in
        [(":", ["a=1", "y=y", "z=z"]), ("cd www; printf 2 | tee a z; zip -q z.zip z", ["a=2", "y=y", "z=2"])]
    {
        sandbox.sh(change).ok();
        sandbox.run(&["refresh", "mnt"]).ok();
        assert_eq!(sandbox.members("mnt"), expected);
        let conditional: Vec<bool> =
            server.requests().iter().map(|request| request.header("if-none-match").is_some()).collect();
        assert_eq!(conditional, [true; 3]);
    }
}

#[test]
fn a_date_is_trusted_only_for_its_own_url_and_once_its_second_is_over() {
    const DATE: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
    let round = Arc::new(AtomicUsize::new(1));
    let served = round.clone();
    let server = Server::http(move |request| {
        let (round, modified) = (served.load(SeqCst).to_string(), format!("Last-Modified: {DATE}"));
        match request.path.as_str() {
            "/c" => ok(catalog_of(&["old", "moving", "fresh"])),
            "/moving" => redirect(&round),
            _ if request.header("if-modified-since") == Some(DATE) => reply(304, &[], ""),
            "/fresh" => reply(200, &[&modified, &format!("Date: {DATE}")], round),
            _ => reply(200, &[&modified], round),
        }
    });
    let sandbox = Sandbox::new();
    sandbox.mount(&server.url("/c"));
    round.store(2, SeqCst);
    sandbox.run(&["refresh", "mnt"]).ok();
    assert_eq!(sandbox.members("mnt"), ["old=1", "moving=2", "fresh=2"]);
    assert_eq!(sandbox.sh("stat -c %Y mnt/old").ok(), "784111777\n");
}

#[test]
fn downloads_that_are_no_longer_listed_are_let_go() {
    let sandbox = Sandbox::new();
    let archive = sandbox.sh("head -c 1M /dev/urandom > a; zip -q - a").bytes;
    let round = AtomicUsize::new(0);
    let server = Server::http(move |request| match request.path.as_str() {
        "/c" => ok(catalog_of(&[&format!("jar:{}!/a", round.fetch_add(1, SeqCst))])),
        _ => tagged(request, &archive),
    });
    sandbox.sh(&format!("mkdir downloads; TMPDIR=$PWD/downloads collectionfs mount {} mnt", server.url("/c"))).ok();
    sandbox.sh("for round in 1 2 3 4 5 6 7 8; do collectionfs refresh mnt; done").ok();
    let is_download =
        |path: &std::path::PathBuf| fs::read_link(path).is_ok_and(|file| file.starts_with(sandbox.path("downloads")));
    eventually("only the archives of the last two scans are kept", || {
        let descriptors =
            sandbox.processes().into_iter().flat_map(|pid| fs::read_dir(format!("/proc/{pid}/fd"))).flatten();
        let files = descriptors.flatten().map(|descriptor| descriptor.path()).filter(is_download);
        files.flat_map(fs::metadata).map(|file| file.blocks() * 512).sum::<u64>() >> 20 == 2
    });
}

#[test]
fn a_live_collection_polls_its_remote_members() {
    let sandbox = Sandbox::with(&[("www/a", "1")]);
    let server = serve_files(&sandbox);
    sandbox.write("c.xml", catalog_of(&[&server.url("/a")]));
    sandbox.mount_config(
        "[collections]\nusual.uri = 'c.xml?stable=no'\neager = { uri = 'c.xml?stable=no', poll = '100ms' }",
    );
    assert_eq!([sandbox.read("mnt/usual/a"), sandbox.read("mnt/eager/a")], ["1", "1"]);
    eventually("it polls unasked", || sandbox.run(&["status", "mnt"]).ok().contains("its source sends no events"));
    sandbox.write("www/a", "2");
    sandbox.becomes("mnt/eager/a", "2");
}

#[test]
fn a_remote_catalog_cannot_name_local_files() {
    let sandbox = Sandbox::with(&[("private", "x")]);
    sandbox.sh("zip -q private.zip private").ok();
    let (server, root) = (serve_files(&sandbox), sandbox.root.display());
    for (attributes, cause) in [
        (format!("href='file://{root}/private'"), "cannot name a local file"),
        (format!("href=' FILE:{root}/private'"), "cannot name a local file"),
        (format!("xml:base='file://{root}/' href='private'"), "cannot name a local file"),
        (format!("href='jar:file:{root}/private.zip!/private'"), "cannot name a local file"),
        (format!("xml:base='jar:file:{root}/private.zip!/' href='private'"), "cannot name a local file"),
        (format!("href='{root}/private'"), "404"),
        ("href='file:private'".into(), "404"),
        ("href='db:private'".into(), "scheme `db:`"),
    ] {
        sandbox.write("www/c.xml", format!("<collection><doc {attributes}/></collection>"));
        sandbox.check_with("[resolvers.db]\ncommand = ['true']", &server.url("/c.xml")).finds(&[cause]);
    }
}

#[test]
fn each_limit_is_reached_but_not_passed() {
    let sandbox = Sandbox::with(&[("www/c.xml", "<collection/>"), ("a", "a")]);
    sandbox.sh("zip -q www/z.zip a").ok();
    let server = serve_files(&sandbox);
    sandbox.needs_limit("", &server.url("/c.xml"), "parsed-size", "<collection/>".len());
    sandbox.needs_limit(
        "",
        &server.url("/z.zip"),
        "archive-expansion",
        fs::read(sandbox.path("www/z.zip")).unwrap().len(),
    );
    let slow = Server::http(|_| {
        std::thread::sleep(Duration::from_secs(1));
        ok("<collection/>")
    });
    let silent = Server::http(|_| Reply::ThenStall(""));
    let within = |timeout: &str, server: &Server| {
        sandbox.check_with(&format!("[limits]\nhttp-timeout = '{timeout}'"), &server.url("/c"))
    };
    within("500ms", &silent).fails(UNAVAILABLE, &["silent for 500ms", "`http-timeout`"]);
    within("30s", &slow).ok();
}

#[test]
fn a_large_download_leaves_the_disks_reserve_alone() {
    let server = Server::http(|_| ok(vec![0; 64 << 20]));
    let output = Sandbox::new().check_with("[limits]\nmin-free = '1000 TiB'", &server.url("/z.zip"));
    output.fails(1, &["TMPDIR", "`min-free`"]);
}
