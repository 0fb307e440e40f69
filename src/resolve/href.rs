//! References to members: resolves them, `jar:` URIs included, and derives names from them.

use percent_encoding::percent_decode_str;
use url::Url;

use super::listing::contained;
use super::member::Name;
use crate::error::{Error, Result};
use crate::uri::{self, redact};

/// The name of a member whose URI suggests none.
pub const NAMELESS: &str = "member";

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
    let is_relative = !reference.split_once(':').is_some_and(|(scheme, _)| uri::is_scheme(scheme));
    match base {
        Some(base) if is_relative && base.scheme() == "jar" => Jar::of(base)?.join(reference)?.url(),
        _ => uri::resolve(reference, base),
    }
}

/// The two parts of `jar:ARCHIVE!/ENTRY`.
pub struct Jar {
    pub archive: Url,
    pub entry: Vec<u8>,
}

impl Jar {
    pub fn of(url: &Url) -> Result<Self> {
        Self::parse(after_scheme(url.as_str(), "jar").unwrap_or_default(), None)
    }

    fn parse(inner: &str, base: Option<&Url>) -> Result<Self> {
        let Some((archive, entry)) = inner.split_once("!/") else {
            let shown = redact(inner);
            return Err(Error::invalid(format!("`jar:{shown}` names no entry; write `jar:{shown}!/ENTRY`")));
        };
        Ok(Self { archive: uri::resolve(archive, base)?, entry: percent_decode_str(entry).collect() })
    }

    fn join(self, reference: &str) -> Result<Self> {
        let inside = uri::resolve(&format!("file:///{}", uri::encode_path(&self.entry)), None)?;
        let joined = uri::resolve(reference, Some(&inside))?;
        Ok(Self { entry: percent_decode_str(joined.path().trim_start_matches('/')).collect(), ..self })
    }

    fn url(&self) -> Result<Url> {
        uri::resolve(&jar_uri(&self.archive, &self.entry), None)
    }
}

pub fn jar_uri(archive: &Url, entry: &[u8]) -> String {
    let archive = uri::file_path(archive).map_or_else(|| archive.to_string(), |path| uri::file_uri(&path));
    format!("jar:{}!/{}", archive.replace("!/", "%21/"), uri::encode_path(entry))
}

/// A member's path below the nearest directory that it shares with the catalog that lists it.
/// With no catalog, it is the file name.
pub fn name_of(member: &Url, catalog: Option<&Url>) -> Name {
    let mut path = member.path();
    if let Some(catalog) =
        catalog.filter(|catalog| catalog.scheme() == member.scheme() && catalog.host() == member.host())
    {
        let shared = path.bytes().zip(catalog.path().bytes()).take_while(|(ours, theirs)| ours == theirs).count();
        let directory_end = path.as_bytes()[..shared].iter().rposition(|&byte| byte == b'/');
        path = &path[directory_end.unwrap_or(0)..];
    }
    let decoded: Vec<u8> = percent_decode_str(path.trim_start_matches('/')).collect();
    let whole = catalog.and_then(|_| contained(&decoded).ok());
    whole.unwrap_or_else(|| file_name(&decoded))
}

/// The last part of a path, whatever the rest holds.
pub fn file_name(path: &[u8]) -> Name {
    let last = path.rsplit(|&byte| byte == b'/').find(|part| !part.is_empty());
    last.and_then(|last| contained(last).ok()).unwrap_or_else(|| NAMELESS.as_bytes().into())
}
