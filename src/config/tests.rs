//! Whole configuration files, read as users save them.

use std::path::Path;

use collectionfs_common::error::{ErrorKind, Result};

use super::settings::Config;
use crate::uri;

const SAMPLE: &str = r#"default = "http://example.org/é"
allow = ["dtd"]

[collections.plays]
uri = "plays?recurse=no;layout=flat"
alias = "http://example.org/é"
recurse = true

[limits]
parsed-size = "1 MiB"
members = 1_000
http-timeout = 0.5
"#;

fn parse(bytes: impl AsRef<[u8]>) -> Result<Config> {
    Config::parse(bytes.as_ref(), Path::new("/etc/c.toml"), None)
}

#[test]
fn files_as_windows_saves_them_read_the_same() {
    let crlf = SAMPLE.replace('\n', "\r\n");
    let marked = format!("\u{feff}{crlf}");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let forms = [
        SAMPLE.into(),
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&crlf, u16::to_le_bytes),
    ];
    for bytes in forms {
        let config = parse(bytes).unwrap();
        assert_eq!(config.default.as_deref(), Some("plays"));
        assert_eq!(config.allow, [Path::new("/etc/dtd")]);
        let limits = &config.limits;
        assert_eq!((limits.parsed_size, limits.members, limits.http_timeout.as_millis()), (1 << 20, 1000, 500));
        let uri = config.select(None).unwrap().1.uri.unwrap();
        assert_eq!(uri.source.as_str(), "file:///etc/plays");
        assert!(uri.options.recurse, "keys win over the query");
    }
}

#[test]
fn errors_name_their_place_and_fix() {
    let cases: [(&[u8], &str); 9] = [
        ("base =\u{a0}'x'".as_bytes(), "no-break space"),
        (
            b"[collections.a]\nuri = 'a'\nrecursive = true",
            "c.toml:3:1: unknown key `recursive`; the nearest known key is `recurse`",
        ),
        (b"[collections.a]\nselect = 'a'", "c.toml:1:14: `a`: this collection has no `uri`"),
        (b"default = 'play'\n[collections.plays]\nuri = ''", "did you mean `plays`?"),
        (b"[collections.'a/b']\nuri = ''", "`a/b` cannot be a name"),
        (b"[limits]\nmin-free = 'lots'", "c.toml:2:1: `min-free`: expected a number of bytes"),
        (b"\nbase = '\xe9'", "c.toml:2:9: this is not UTF-8"),
        (br#"store = "C:\data""#, "'single quotes'"),
        (br"store = 'C:\data'", "Windows path"),
    ];
    for (text, message) in cases {
        let error = parse(text).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Usage);
        assert!(error.message().contains(message), "{error}");
    }
}

#[test]
fn numbers_may_be_quoted() {
    let limits = parse("[limits]\nmembers = '7'\nmin-free = '8'\nprocess-time = '9'").unwrap().limits;
    assert_eq!((limits.members, limits.min_free, limits.process_time.as_secs()), (7, 8, 9));
}

#[test]
fn a_bad_option_fails_only_its_collection() {
    let config = parse("[collections.a]\nuri = 'a'\nlayout = 'round'\n[collections.b]\nuri = 'b'").unwrap();
    let error = config.collections["a"].uri.clone().unwrap_err();
    assert_eq!(
        error.to_string(),
        "FODC0004: /etc/c.toml:3:1: `layout=round` is not valid; use one of tree, flat, ordered"
    );
    assert!(config.collections["b"].uri.is_ok());
}

#[test]
fn a_query_after_a_name_adds_to_its_options() {
    let (name, definition) = parse(SAMPLE).unwrap().select(Some("plays?layout=tree")).unwrap();
    let options = definition.uri.unwrap().options;
    assert_eq!((name.as_str(), options.recurse, options.layout), ("plays", true, Some(uri::Layout::Tree)));
}
