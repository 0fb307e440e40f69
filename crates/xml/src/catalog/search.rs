//! Looks an identifier up in a list of catalogs, in the standard's order.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::rc::Rc;

use collectionfs_common::uri::encode_path;
use percent_encoding::percent_decode_str;
use url::Url;

use super::entries::{CatalogEntry, IdentifierKind, Rule};

/// Gives a catalog's entries.
type OpenCatalog<'a> = dyn FnMut(&Url) -> Rc<[CatalogEntry]> + 'a;

/// Tries the reference as an external identifier and then as a URI, since catalogs use either kind of entry for both.
pub fn resolve(catalogs: &[Url], reference: &str, public_id: Option<&str>, open: &mut OpenCatalog) -> Option<Url> {
    let public = |id: &str| {
        (IdentifierKind::Public, IdentifierKind::Public.key(&unwrapped(id).unwrap_or_else(|| id.to_owned())))
    };
    let external: Vec<_> = match unwrapped(reference) {
        Some(_) => public_id.into_iter().chain([reference]).map(public).collect(),
        None => [(IdentifierKind::System, IdentifierKind::System.key(reference))]
            .into_iter()
            .chain(public_id.map(public))
            .collect(),
    };
    search(catalogs, external, open)
        .or_else(|| search(catalogs, vec![(IdentifierKind::Uri, IdentifierKind::Uri.key(reference))], open))
}

fn search(catalogs: &[Url], mut identifiers: Vec<(IdentifierKind, Vec<u8>)>, open: &mut OpenCatalog) -> Option<Url> {
    // A stack: the catalog to search next is at the end.
    let mut pending: Vec<Url> = catalogs.iter().rev().cloned().collect();
    let mut seen = HashSet::new();
    'catalogs: while let Some(catalog) = pending.pop() {
        // Catalogs may name each other in a circle.
        if !seen.insert((catalog.clone(), identifiers.len())) {
            continue;
        }
        let entries = open(&catalog);
        for (kind, key) in &identifiers {
            if let Some(found) = mapped(&entries, *kind, key) {
                return Some(found);
            }
            let delegates = longest_first(&entries, Rule::Delegate(*kind), |start| key.starts_with(start));
            if !delegates.is_empty() {
                // Only the delegates are searched from here on, and only for this identifier.
                pending = delegates.iter().rev().map(|entry| entry.target.clone()).collect();
                identifiers = vec![(*kind, key.clone())];
                continue 'catalogs;
            }
        }
        pending.extend(entries.iter().rev().filter(|entry| entry.rule == Rule::Next).map(|entry| entry.target.clone()));
    }
    None
}

fn mapped(entries: &[CatalogEntry], kind: IdentifierKind, key: &[u8]) -> Option<Url> {
    let best = |rule, matches: &dyn Fn(&[u8]) -> bool| longest_first(entries, rule, matches).first().copied();
    if let Some(entry) = best(Rule::Exact(kind), &|whole| key == whole) {
        Some(entry.target.clone())
    } else if let Some(entry) = best(Rule::Rewrite(kind), &|start| key.starts_with(start)) {
        let path = key[entry.key.len()..].split(|&byte| byte == b'?').next()?;
        Url::parse(&format!("{}{}", entry.target, encode_path(path))).ok()
    } else {
        best(Rule::Suffix(kind), &|end| key.ends_with(end)).map(|entry| entry.target.clone())
    }
}

fn longest_first(entries: &[CatalogEntry], rule: Rule, matches: impl Fn(&[u8]) -> bool) -> Vec<&CatalogEntry> {
    let mut found: Vec<_> = entries.iter().filter(|entry| entry.rule == rule && matches(&entry.key)).collect();
    found.sort_by_key(|entry| Reverse(entry.key.len()));
    found
}

/// The public identifier that a `urn:publicid:` stands for (RFC 3151).
fn unwrapped(urn: &str) -> Option<String> {
    let id = urn.strip_prefix("urn:publicid:")?.replace('+', " ").replace(':', "//").replace(';', "::");
    Some(percent_decode_str(&id).decode_utf8_lossy().into_owned())
}
