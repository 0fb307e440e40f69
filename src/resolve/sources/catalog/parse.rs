//! From a catalog's bytes to the URIs that it lists.

use std::borrow::Cow;

use collectionfs_common::error::Result;
use collectionfs_common::limits::Limits;
use collectionfs_common::text::xml_chars::is_space;
use collectionfs_common::uri::show_url;
use url::Url;

use super::syntax::{CatalogResult, SyntaxError};
use super::xml::{self, CatalogElement};
use crate::resolve::member::href;
use crate::uri::parse_flag;

/// Every member repeats its base, so a long one would multiply the catalog's size.
const MAX_BASE_LEN: usize = 16 << 10;

/// Passes `found` each URI that the catalog at `url` lists, and returns whether the catalog is stable. No I/O is done.
/// `charset` is the one that a server gave.
pub fn parse(
    bytes: &[u8],
    charset: Option<&str>,
    url: &Url,
    limits: &Limits,
    mut found: impl FnMut(Url) -> Result<()>,
) -> Result<bool> {
    let (mut stable, mut base) = (true, url.clone());
    xml::read(bytes, charset, &show_url(url), limits, &mut |mut element| {
        let at = element.at;
        let here = |error| SyntaxError { at, error };
        match element.depth {
            0 => {
                expect(&mut element, "collection", "for single files, write `DIRECTORY?select=NAME`")?;
                if let Some(value) = element.take("stable")? {
                    stable = parse_flag("stable", &value).map_err(here)?;
                }
                base = base_of(&mut element, url)?.into_owned();
                Ok(())
            }
            1 => {
                expect(&mut element, "doc", "list each member as <doc href=\"a.xml\"/>")?;
                let missing = || SyntaxError::invalid(at, "this <doc> has no `href`; write <doc href=\"a.xml\"/>");
                let reference = element.take("href")?.ok_or_else(missing)?;
                let base = base_of(&mut element, &base)?;
                join(&reference, &base).and_then(&mut found).map_err(here)
            }
            _ => Ok(()),
        }
    })?;
    Ok(stable)
}

/// Fails, offering `fix`, unless the element has this name and no namespace.
fn expect(element: &mut CatalogElement<'_>, name: &str, fix: &str) -> CatalogResult {
    let found = element.name;
    let error = match element.take("xmlns")? {
        _ if found != name => format!("a catalog has <{name}> here, not <{found}>; {fix}"),
        Some(namespace) if !namespace.is_empty() => {
            format!("a catalog's <{name}> is in no namespace; remove xmlns=\"{namespace}\"")
        }
        _ => return Ok(()),
    };
    Err(SyntaxError::invalid(element.at, error))
}

/// An element's base URI: its `xml:base` resolved against `outer`, or else `outer`.
fn base_of<'a>(element: &mut CatalogElement<'_>, outer: &'a Url) -> CatalogResult<Cow<'a, Url>> {
    let at = element.at;
    match element.take("xml:base")? {
        None => Ok(Cow::Borrowed(outer)),
        Some(base) if base.len() > MAX_BASE_LEN => {
            Err(SyntaxError::invalid(at, format_args!("this `xml:base` is longer than {MAX_BASE_LEN} bytes")))
        }
        Some(base) => join(&base, outer).map(Cow::Owned).map_err(|error| SyntaxError { at, error }),
    }
}

/// Resolves a reference as people write them in catalogs: padded, or with Windows backslashes.
fn join(reference: &str, base: &Url) -> Result<Url> {
    let reference = reference.trim_matches(is_space);
    let keeps_backslashes = reference.starts_with(r"\\") || href::after_scheme(reference, "data").is_some();
    match reference.contains('\\') && !keeps_backslashes {
        true => href::resolve(&reference.replace('\\', "/"), Some(base)),
        false => href::resolve(reference, Some(base)),
    }
}
