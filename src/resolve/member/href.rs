//! References to members: resolves them, `jar:` URIs included, and derives names from them.

use std::fmt::{self, Display};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::uri;
use collectionfs_common::uri::redact;
use percent_encoding::percent_decode_str;
use url::Url;

use super::path::{Name, contained};

/// The suffix of a `jar:` URI that tells apart entries with the same name.
const OCCURRENCE: &str = "?occurrence=";

/// What follows `scheme:`, if the reference starts so.
pub fn after_scheme<'a>(reference: &'a str, scheme: &str) -> Option<&'a str> {
    let (first, rest) = reference.split_once(':')?;
    first.eq_ignore_ascii_case(scheme).then_some(rest)
}

/// Resolves a reference to a member. A fragment is dropped, since a member is a whole document.
pub fn resolve(reference: &str, base: Option<&Url>) -> Result<Url> {
    let reference = reference.split('#').next().unwrap_or_default();
    if let Some(inner) = after_scheme(reference, "jar") {
        return Jar::parse(inner, base)?.url();
    }
    match base {
        Some(base) if uri::is_relative(reference) && base.scheme() == "jar" => Jar::of(base)?.join(reference)?.url(),
        _ => uri::resolve(reference, base),
    }
}

/// A member's URI in its canonical spelling, without credentials.
pub fn shown(url: &Url) -> String {
    match uri::file_path(url) {
        Some(path) => uri::file_uri(&path),
        None if url.scheme() == "jar" => Jar::of(url).map_or_else(|_| redact(url.as_str()), |jar| jar.to_string()),
        None => uri::spelled(url),
    }
}

/// The parts of `jar:ARCHIVE!/ENTRY`. It displays without credentials.
pub struct Jar {
    pub archive: Url,
    pub entry: Vec<u8>,
    /// Which of the entries with this name is meant, from 1.
    pub occurrence: usize,
}

impl Jar {
    pub fn of(url: &Url) -> Result<Self> {
        Self::parse(after_scheme(url.as_str(), "jar").unwrap_or_default(), None)
    }

    fn parse(inner: &str, base: Option<&Url>) -> Result<Self> {
        let shown = || redact(inner);
        let Some((archive, entry)) = inner.split_once("!/") else {
            return Err(Error::invalid(format!("`jar:{}` names no entry; add `!/` and the entry's path", shown())));
        };
        if after_scheme(archive, "jar").is_some() {
            return Err(Error::invalid(format!("`jar:{}` names an archive in an archive; unpack the outer", shown())));
        }
        let numbered = entry.rsplit_once(OCCURRENCE).and_then(|(entry, number)| Some((entry, number.parse().ok()?)));
        let (entry, occurrence) = numbered.unwrap_or((entry, 1));
        Ok(Self { archive: uri::resolve(archive, base)?, entry: percent_decode_str(entry).collect(), occurrence })
    }

    /// Resolves a relative reference against this entry, inside the same archive.
    fn join(self, reference: &str) -> Result<Self> {
        let inside = uri::resolve(&format!("file:///{}", uri::encode_path(&self.entry)), None)?;
        let joined = uri::resolve(reference, Some(&inside))?;
        Ok(Self { entry: percent_decode_str(joined.path().trim_start_matches('/')).collect(), occurrence: 1, ..self })
    }

    fn url(&self) -> Result<Url> {
        let text = jar_uri(self.archive.as_str(), &self.entry, self.occurrence);
        Url::parse(&text).map_err(|error| Error::invalid(format!("`{self}` is not a valid URI: {error}")))
    }
}

impl Display for Jar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&jar_uri(&shown(&self.archive), &self.entry, self.occurrence))
    }
}

pub fn jar_uri(archive: &str, entry: &[u8], occurrence: usize) -> String {
    let uri = format!("jar:{}!/{}", archive.replace("!/", "%21/"), uri::encode_path(entry));
    if occurrence == 1 { uri } else { format!("{uri}{OCCURRENCE}{occurrence}") }
}

/// A member's path in its archive, or below the nearest directory that it shares with the catalog
/// that lists it. With no catalog, it is the file name.
pub fn name_of(member: &Url, catalog: Option<&Url>) -> Name {
    let path = match (member.scheme(), catalog) {
        ("jar", _) => Jar::of(member).map(|jar| jar.entry).unwrap_or_default(),
        (scheme, Some(catalog)) if scheme == catalog.scheme() && member.host() == catalog.host() => {
            let [mut ours, theirs] = [member, catalog].map(decoded_path);
            let shared = ours.iter().zip(&theirs).take_while(|(ours, theirs)| ours == theirs).count();
            ours.drain(..ours[..shared].iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1));
            ours
        }
        _ => decoded_path(member),
    };
    catalog.and_then(|_| contained(&path).ok()).unwrap_or_else(|| file_name(&path))
}

/// A URL's path, percent-decoded and without the slashes around it.
fn decoded_path(url: &Url) -> Vec<u8> {
    percent_decode_str(url.path().trim_matches('/')).collect()
}

/// The last part of a path as a name, or `member` if that part cannot be one.
pub fn file_name(path: &[u8]) -> Name {
    let last = path.rsplit(|&byte| byte == b'/').find(|part| !part.is_empty());
    last.and_then(|last| contained(last).ok()).unwrap_or_else(|| b"member"[..].into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_keep_the_path_from_the_catalog() {
        let catalog = Url::parse("file:///top/k/c.xml").unwrap();
        for (reference, expected) in [
            ("s/a%20b.xml", "s/a b.xml"),
            ("c.xml", "c.xml"),
            ("../kk/a.xml", "kk/a.xml"),
            ("/usr/a.xml", "usr/a.xml"),
            ("x%2F..%2F..%2Fa.xml", "a.xml"),
            ("https://host/top/k/a.xml?v=1", "top/k/a.xml"),
            ("https://host/", "member"),
            ("jar:file:z.zip!/s/a.xml?occurrence=2", "s/a.xml"),
            ("jar:file:z.zip!/../a.xml", "a.xml"),
        ] {
            let name = name_of(&resolve(reference, Some(&catalog)).unwrap(), Some(&catalog));
            assert_eq!(&*name, expected.as_bytes(), "{reference}");
        }
    }

    #[test]
    fn a_jar_uri_keeps_its_parts_and_hides_its_credentials() {
        let url = resolve("JAR:https://ann:secret@host/z.zip?v=1!/a b!/c%3F?occurrence=3", None).unwrap();
        assert_eq!(shown(&url), "jar:https://host/z.zip?v=1!/a%20b!/c%3F?occurrence=3");
        let jar = Jar::of(&url).unwrap();
        assert_eq!((jar.archive.password(), &jar.entry[..], jar.occurrence), (Some("secret"), &b"a b!/c?"[..], 3));
    }
}
