//! `anyURI`: a URI reference of RFC 2396 and RFC 2732, once spaces and other foreign characters are escaped.

use std::net::Ipv6Addr;

use collectionfs_common::uri::is_scheme;

use super::decimal::is_digits;

/// Whether the text is a value of `xsd:anyURI`.
pub fn is_uri(text: &str) -> bool {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    let (reference, fragment) = text.split_once('#').unwrap_or((text, ""));
    if fragment.contains('#') || !text.split('%').skip(1).all(is_escape) {
        return false;
    }
    let hierarchical = match split_scheme(reference) {
        Some((scheme, rest)) if !is_scheme(scheme) || rest.is_empty() => return false,
        Some((_, rest)) if !rest.starts_with('/') => return true,
        Some((_, rest)) => rest,
        None => reference,
    };
    let before_query = hierarchical.split_once('?').map_or(hierarchical, |(before, _)| before);
    match before_query.strip_prefix("//") {
        Some("") => before_query != hierarchical || reference != text,
        Some(rest) => {
            let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
            !has_bracket(path) && (!has_bracket(authority) || is_ipv6_authority(authority))
        }
        None => !has_bracket(before_query),
    }
}

pub fn check_library(uri: &str) -> Result<(), String> {
    if uri.is_empty() || is_uri(uri) && split_scheme(uri).is_some() && !uri.contains('#') {
        return Ok(());
    }
    Err(format!("the datatype library `{uri}` must be an absolute URI without a fragment"))
}

fn split_scheme(reference: &str) -> Option<(&str, &str)> {
    reference.split_once(':').filter(|(scheme, _)| !scheme.contains(['/', '?', '#']))
}

fn has_bracket(text: &str) -> bool {
    text.contains(['[', ']'])
}

fn is_ipv6_authority(authority: &str) -> bool {
    let (user, host) = authority.split_once('@').unwrap_or(("", authority));
    let Some((address, port)) = host.strip_prefix('[').and_then(|rest| rest.split_once(']')) else { return false };
    let address = address.split_once('%').map_or(address, |(address, _zone)| address);
    !has_bracket(user)
        && address.parse::<Ipv6Addr>().is_ok()
        && (port.is_empty() || port.strip_prefix(':').is_some_and(is_digits))
}
