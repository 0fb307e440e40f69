//! URI references as people write them, made into absolute URLs.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode, utf8_percent_encode};
use url::Url;

use crate::error::{Error, Result};
use crate::text::one_line;

/// What `Url` would drop, or take for a slash or a drive letter, though it is part of a file's name.
const LITERAL: &AsciiSet = &CONTROLS.add(b' ').add(b'\\').add(b'|');

/// What must be escaped in the path of a URI.
const PATH: &AsciiSet = &LITERAL
    .add(b'"')
    .add(b'#')
    .add(b'%')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'[')
    .add(b']')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'}');

/// Stands for `'` in a query until [`spelled`] writes the URL out. `Url` would turn `'` into `%27`, and so
/// spoil a signature that covers the query's bytes. No valid URI holds this text.
const RAW_APOSTROPHE: &str = "%%27";

/// Resolves a URI or a plain path against `base`.
pub fn resolve(reference: &str, base: Option<&Url>) -> Result<Url> {
    let shown = || redact(reference);
    if is_windows_path(reference) {
        return Err(Error::invalid(format!(
            "{} is a Windows path; give the path as Linux sees it, such as /mnt/c/data",
            shown()
        )));
    }
    let scheme = scheme_of(reference).map(str::to_ascii_lowercase);
    if scheme.as_deref() != Some("data") {
        check_escapes(reference.split(['?', '#']).next().unwrap_or_default())?;
    }
    let literal = |text: &str| utf8_percent_encode(text, LITERAL).to_string();
    let parsed = match (scheme.as_deref(), base) {
        (Some("file"), _) if reference[5..].starts_with('/') => {
            let rest = &reference[5..];
            let path = rest.strip_prefix("//localhost/").unwrap_or(rest);
            Url::parse(&format!("file:///{}", literal(path.trim_start_matches('/'))))
        }
        (Some("file"), _) => return resolve(&format!("./{}", &reference[5..]), base),
        (Some(_), _) => Url::parse(reference),
        (None, Some(base)) if base.scheme() != "file" => base.join(&literal(reference)),
        (None, _) if reference.starts_with('/') => return resolve(&format!("file:/{reference}"), None),
        (None, Some(base)) => base.join(&literal(reference)),
        (None, None) => {
            return Err(Error::unavailable(format!(
                "`{}` is relative and there is no base URI; set a base or make it absolute",
                shown()
            )));
        }
    };
    let url = parsed.map_err(|error| Error::invalid(format!("`{}` is not a valid URI: {error}", shown())))?;
    Ok(keep_query(url, reference))
}

/// Gives an `http(s):` URL the query of the `reference` that it was made from, byte for byte.
pub fn keep_query(mut url: Url, reference: &str) -> Url {
    let query = reference.split('#').next().and_then(|reference| reference.split_once('?'));
    if let (Some((_, query)), "http" | "https") = (query, url.scheme()) {
        set_query(&mut url, query.trim_ascii_end());
    }
    url
}

/// Sets a query so that [`spelled`] gives its apostrophes back unescaped.
pub fn set_query(url: &mut Url, query: &str) {
    url.set_query(Some(&query.replace('\'', RAW_APOSTROPHE)));
}

fn scheme_of(reference: &str) -> Option<&str> {
    let (scheme, _) = reference.split_once(':')?;
    is_scheme(scheme).then_some(scheme)
}

/// Whether a reference has no scheme of its own, and so needs a base.
pub fn is_relative(reference: &str) -> bool {
    scheme_of(reference).is_none()
}

pub fn is_scheme(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c))
}

pub fn is_windows_path(reference: &str) -> bool {
    match reference.as_bytes() {
        [drive, b':', b'\\' | b'/', ..] => drive.is_ascii_alphabetic(),
        other => other.starts_with(br"\\"),
    }
}

/// Refuses a `%` that two hexadecimal digits do not follow.
pub fn check_escapes(text: &str) -> Result<()> {
    let is_escape =
        |rest: &str| rest.as_bytes().first_chunk::<2>().is_some_and(|two| two.iter().all(u8::is_ascii_hexdigit));
    if text.split('%').skip(1).all(is_escape) {
        return Ok(());
    }
    Err(Error::invalid(format!("`{}` has a `%` that starts no escape; write a literal `%` as `%25`", redact(text))))
}

/// Text that may be a URI, fit for a message: on one line and without `user:password@`.
pub fn redact(text: &str) -> String {
    let hidden = text.split_once("://").and_then(|(scheme, rest)| {
        // A URI that failed to parse may have any character in its password.
        let (_, host) = rest.rsplit_once('@')?;
        (!rest.starts_with('/')).then(|| format!("{scheme}://{host}"))
    });
    one_line(hidden.as_deref().unwrap_or(text))
}

/// Replaces a URL's `secret` with `***` in another program's message, whether it is percent-encoded there or not.
pub fn hide_secret(message: &str, secret: Option<&str>) -> String {
    let Some(secret) = secret else { return message.to_owned() };
    let decoded = one_line(&percent_decode_str(secret).decode_utf8_lossy());
    message.replace(secret, "***").replace(&decoded, "***")
}

/// Removes the first `user:password@` from the text of a URL.
fn strip_credentials(url: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else { return url.into() };
    let authority = rest.split(['/', '?']).next().unwrap_or_default();
    format!("{scheme}://{}", &rest[authority.rfind('@').map_or(0, |at| at + 1)..])
}

pub fn without_credentials(url: &Url) -> Url {
    if url.cannot_be_a_base() && url.scheme() != "data" {
        // Another URL may be inside, as in `jar:https://user:password@host/...` and `jdbc:...`.
        return Url::parse(&strip_credentials(url.as_str())).unwrap_or_else(|_| url.clone());
    }
    let mut url = url.clone();
    // These fail only for URLs that cannot hold credentials.
    let _ = url.set_password(None);
    let _ = url.set_username("");
    url
}

/// A URL as it is sent and shown: without credentials, and with its query as it was written.
pub fn spelled(url: &Url) -> String {
    let text = without_credentials(url).to_string();
    if url.query().is_some() { text.replace(RAW_APOSTROPHE, "'") } else { text }
}

/// Percent-encodes a path for use in a URI.
pub fn encode_path(path: &[u8]) -> String {
    percent_encode(path, PATH).to_string()
}

/// The `file:` URI of an absolute path.
pub fn file_uri(path: &Path) -> String {
    format!("file://{}", encode_path(path.as_os_str().as_bytes()))
}

/// The path that a `file:` URL names, without a trailing slash.
pub fn file_path(url: &Url) -> Option<PathBuf> {
    (url.scheme() == "file").then(|| {
        let path = OsString::from_vec(percent_decode_str(url.path()).collect());
        Path::new(&path).components().collect()
    })
}

/// A URL as messages name it: a local one by its path, any other without its credentials.
pub fn show_url(url: &Url) -> String {
    match file_path(url) {
        Some(path) => crate::text::show_path(&path),
        None => one_line(&spelled(url)),
    }
}

/// [`show_url`] without the query, which is often a signature.
pub fn show_without_query(url: &Url) -> String {
    let mut url = url.clone();
    url.set_query(None);
    show_url(&url)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn path_of(reference: &str) -> PathBuf {
        let base = Url::parse("file:///base/").unwrap();
        file_path(&resolve(reference, Some(&base)).unwrap()).unwrap()
    }

    #[test]
    fn every_spelling_of_a_local_path_agrees() {
        for spelling in [
            "a b",
            "a%20b",
            "./a b/",
            "x/../a b",
            "/base/a b",
            "//base/a b",
            "file:a b",
            "file:/base/a b",
            "file://base/a b",
            "FILE:///base/a%20b",
            "file:////base/a b",
            "file://localhost/base/a b",
        ] {
            assert_eq!(path_of(spelling), Path::new("/base/a b"), "{spelling}");
        }
        assert_eq!(path_of(" a\\b\t"), Path::new("/base/ a\\b\t"));
    }

    #[test]
    fn messages_hide_credentials() {
        let error = resolve("http://ann:se/cret@host:port/", None).unwrap_err();
        assert!(error.message().starts_with("`http://host:port/`"), "{error}");
        assert_eq!(
            show_url(&resolve("jar:http://ann:secret@host/z.zip!/a@b", None).unwrap()),
            "jar:http://host/z.zip!/a@b"
        );
    }

    #[test]
    fn a_secret_is_hidden_in_both_spellings() {
        assert_eq!(hide_secret("a%40b, then a@b", Some("a%40b")), "***, then ***");
        assert_eq!(hide_secret("a@b", None), "a@b");
    }

    proptest! {
        #![proptest_config(collectionfs_testing::seeded(1024))]

        #[test]
        fn any_file_name_survives_its_uri(name in prop::collection::vec(1..=255u8, 1..20)) {
            prop_assume!(!name.contains(&b'/') && name != b"." && name != b"..");
            let path = Path::new("/d").join(OsString::from_vec(name));
            prop_assert_eq!(path_of(&file_uri(&path)), path);
        }
    }
}
