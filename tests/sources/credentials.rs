//! Where credentials go, and where they must not.

use crate::server::{Reply, Request, Server, ok, redirect, reply, tagged};
use crate::support::{Sandbox, assert_has};
use crate::{UNAVAILABLE, catalog_of};

/// `ann:s3/cret` as HTTP sends it.
const BASIC: &str = "Basic YW5uOnMzL2NyZXQ=";

/// Each way to give 127.0.0.1 the header [`BASIC`]: a shell command, configuration, and the URI's user part.
const WAYS: [(&str, &str, &str); 5] = [
    (":", "", "ann:s3%2Fcret@"),
    ("echo 'machine 127.0.0.1 login ann password s3/cret default login any password any' > .netrc", "", ""),
    (
        "echo 'machine 127.0.0.1 login bob machine 127.0.0.1 login ann password s3/cret' > n; export NETRC=$PWD/n",
        "",
        "ann@",
    ),
    ("export KEY='Basic YW5uOnMzL2NyZXQ='", "[hosts.'127.0.0.1']\nheaders-from-env = { Authorization = 'KEY' }", ""),
    ("export KEY='Basic YW5uOnMzL2NyZXQ='", "[hosts.'ADDRESS']\nheaders-from-env = { Authorization = 'KEY' }", ""),
];

/// Needs credentials, and leads the client `elsewhere` both by an `href` and by a redirect.
fn guarded(elsewhere: String) -> impl Fn(&Request) -> Reply {
    move |request| match request.path.as_str() {
        _ if request.header("authorization") != Some(BASIC) => reply(401, &[], ""),
        "/start" => redirect("/c.xml"),
        "/c.xml" => {
            let absolute = format!("https://{}/b", request.header("host").unwrap());
            ok(catalog_of(&["a", &absolute, "leaving", &elsewhere, "gone", "jar:gone!/x"]))
        }
        "/leaving" => redirect(&elsewhere),
        "/gone" => reply(404, &[], ""),
        _ => tagged(request, "1"),
    }
}

#[test]
fn credentials_reach_their_server_alone_and_are_never_shown_or_stored() {
    for (preparation, hosts, user) in WAYS {
        let sandbox = Sandbox::new();
        // The same host without TLS.
        let plain = Server::http(|_| ok("2"));
        let server = Server::https(&sandbox, guarded(plain.url("/plain")));
        let (uri, hosts) =
            (format!("https://{user}{}/start", server.address), hosts.replace("ADDRESS", &server.address.to_string()));
        sandbox.write("c.toml", format!("{hosts}\n[collections.c]\nuri = '{uri}?on-error=warning'"));
        let shown = sandbox.sh(&format!(
            "{preparation}; export SSL_CERT_FILE=$PWD/ca.pem; exec 2>&1
            collectionfs mount --config c.toml mnt; ls mnt/c
            collectionfs pin mnt/c kept; collectionfs refresh mnt/c; collectionfs status mnt; collectionfs status mnt --json
            collectionfs list --config c.toml c --json; collectionfs check --config c.toml || :
            cat mnt/c/.collection/{{uris,errors,manifest.jsonl}} /proc/self/mountinfo; find state -type f -exec cat {{}} +"
        ));
        let shown = shown.ok();
        assert_eq!(sandbox.members("mnt/c"), ["a=1", "b=1", "leaving=2", "plain=2"], "{preparation}");
        assert_has(&shown, &[&server.url("/gone"), "404"]);
        assert!(!shown.contains("cret") && !shown.contains(&BASIC[6..]), "{shown}");
        assert!(plain.requests().iter().all(|request| request.header("authorization").is_none()), "{preparation}");
    }
}

#[test]
fn credentials_do_not_follow_to_another_host() {
    for (preparation, hosts, user) in WAYS {
        let other = Server::http(|_| ok("<collection/>"));
        let elsewhere = other.url("/c.xml").replace("127.0.0.1", "localhost");
        let server = Server::http(guarded(elsewhere));
        let sandbox = Sandbox::with(&[("c.toml", &hosts.replace("ADDRESS", &server.address.to_string()))]);
        sandbox
            .sh(&format!("{preparation}; collectionfs list --config c.toml http://{user}{}/leaving", server.address))
            .ok();
        assert_eq!(other.requests()[0].header("authorization"), None, "{preparation}");
    }
}

#[test]
fn missing_credentials_get_a_fix() {
    let (sandbox, server) = (Sandbox::new(), Server::http(|_| reply(401, &[], "")));
    sandbox.run(&["list", &server.url("/c")]).fails(UNAVAILABLE, &["401 Unauthorized", ".netrc"]);
    sandbox.write(".netrc", b"machine 127.0.0.1 login ann password s\xe9cret");
    sandbox.run(&["list", &server.url("/c")]).fails(UNAVAILABLE, &[".netrc is not UTF-8"]);
    let unset = "[hosts.'127.0.0.1']\nheaders-from-env = { X-Key = 'UNSET_KEY' }";
    sandbox.check_with(unset, &server.url("/c")).fails(UNAVAILABLE, &["X-Key", "$UNSET_KEY", "not set"]);
}

#[test]
fn what_took_a_secret_to_fetch_is_kept_from_other_users() {
    let server = Server::http(|_| ok("x"));
    let with_password = format!("http://ann:secret@{}/password", server.address);
    let sandbox =
        Sandbox::with(&[("c.xml", &catalog_of(&[&server.url("/open"), &with_password, &server.url("/token?t=1")]))]);
    let modes = sandbox.isolated("collectionfs mount --allow-other c.xml mnt; stat -c %a mnt/{open,password,token}");
    assert_eq!(modes, "444\n400\n400\n");
}
