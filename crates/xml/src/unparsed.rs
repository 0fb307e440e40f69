//! Members and includes as plain text.

use std::borrow::Cow;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::text::Charset;

use super::decode::decode;
use super::xml_names::is_xml_char;

/// Decodes text that XML can hold. `setting` is where the user would name another encoding.
pub fn text<'a>(bytes: &'a [u8], unmarked: Charset, setting: &str) -> Result<Cow<'a, str>, Diagnostic> {
    let text = decode(bytes, unmarked, &format!("name its encoding, such as windows-1252, with {setting}"))?;
    match text.char_indices().find(|&(_, character)| !is_xml_char(character)) {
        None => Ok(text),
        Some((offset, character)) => {
            let fix = match (character, Charset::wide(bytes)) {
                ('\0', Some(wide @ Charset::Whatwg(_))) => format!("; if it is {}, say so with {setting}", wide.name()),
                _ => String::new(),
            };
            let message = format!("XML forbids the character U+{:04X}{fix}", u32::from(character));
            Err(Diagnostic::error_at_offset(&text, offset, message))
        }
    }
}
