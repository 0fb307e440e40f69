//! Puts libxml2's messages in words that name the file and the fix.

use collectionfs_common::error::Diagnostic;
use collectionfs_common::uri::show_url;
use url::Url;

use crate::libxml::ParseFailure;
use crate::xml_names::is_ncname;
use crate::xml_text::DECLARE_ENCODING;

/// Adds the file that has the error, and the fix, to libxml2's message.
pub fn explain(ParseFailure { message, position, within, .. }: ParseFailure) -> Diagnostic {
    let has = |words: &str| message.contains(words);
    let message = if has("not proper UTF-8") || has("Invalid bytes in character encoding") {
        format!("the bytes here are not in its encoding (UTF-8 unless it names one); {DECLARE_ENCODING}")
    } else if has("input conversion failed") {
        format!("some bytes after this are not in the encoding that it declares; {DECLARE_ENCODING}")
    } else if has("xmlParseEntityRef: no name") || has("EntityRef: expecting ';'") {
        "`&` starts no entity reference here; write it as `&amp;`".to_owned()
    } else if has("declaration allowed only at the start") {
        "the XML declaration must come first; remove what stands before it".to_owned()
    } else if has("error detected in Markup declaration") {
        "this is not a declaration that a DTD may hold".to_owned()
    } else {
        without_function_name(&message).to_owned()
    };
    match within.and_then(|(url, line)| Some((Url::parse(&url).ok()?, line))) {
        Some((url, line)) => Diagnostic::error(message).inside(&format!("{}:{line}", show_url(&url)), position),
        None => Diagnostic::error(message).at(position),
    }
}

/// Many of libxml2's messages start with the likes of `xmlParsePI :`.
fn without_function_name(message: &str) -> &str {
    let named = message.split_once(':').filter(|(name, _)| name.starts_with("xmlParse") && is_ncname(name.trim()));
    named.map_or(message, |(_, cause)| cause.trim_start())
}
