//! XML's names and white space.

pub use collectionfs_common::text::xml_chars::{
    XML_NAMESPACE, is_name_char, is_name_start, is_ncname, is_space, is_xml_char,
};

/// The namespace of declarations, as RELAX NG spells it, without the final slash.
pub const XMLNS_NAMESPACE: &str = "http://www.w3.org/2000/xmlns";

/// The prefix, which is empty if there is none, and the local part.
pub fn split_qname(text: &str) -> Option<(&str, &str)> {
    match text.split_once(':') {
        Some((prefix, local)) => (is_ncname(prefix) && is_ncname(local)).then_some((prefix, local)),
        None => is_ncname(text).then_some(("", text)),
    }
}

pub fn trim(text: &str) -> &str {
    text.trim_matches(is_space)
}

pub fn tokens(text: &str) -> impl Iterator<Item = &str> {
    text.split(is_space).filter(|token| !token.is_empty())
}
