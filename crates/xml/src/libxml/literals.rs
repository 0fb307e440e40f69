//! Escapes the system identifiers of parameter entities before libxml2 sees them.
//!
//! libxml2 drops the declaration of a parameter entity whose identifier has a space or an accent, and
//! tells no callback. Other identifiers do reach a callback, which escapes them.

use std::borrow::Cow;
use std::ops::Range;

use collectionfs_common::text::Charset;

use super::strings::escape;

/// Takes a DTD or a document.
pub fn escape_parameter_entities(bytes: &[u8]) -> Cow<'_, [u8]> {
    let (mut result, mut copied, mut at) = (Vec::new(), 0, 0);
    while let Some(start) = find(bytes, at, b"<") {
        let (end, literal) = match &bytes[start + 1..] {
            [b'!', b'-', b'-', ..] => (find(bytes, start + 4, b"-->"), None),
            [b'?', ..] => (find(bytes, start, b"?>"), None),
            [b'!', b'[', ..] => (Some(start + 1), None),
            [b'!', ..] => declaration(bytes, start),
            // The root element: no declaration can follow.
            _ => break,
        };
        if let Some(literal) = literal {
            let charset = Charset::of_xml(bytes).unwrap_or(Charset::UTF_8);
            let escaped = charset.decode(&bytes[literal.clone()]).map(|text| escape(&text));
            if let Some(escaped) = escaped.ok().filter(|escaped| escaped.as_bytes() != &bytes[literal.clone()]) {
                result.extend_from_slice(&bytes[copied..literal.start]);
                result.extend_from_slice(escaped.as_bytes());
                copied = literal.end;
            }
        }
        at = end.unwrap_or(bytes.len());
    }
    if copied == 0 { bytes.into() } else { [&result, &bytes[copied..]].concat().into() }
}

fn find(bytes: &[u8], from: usize, wanted: &[u8]) -> Option<usize> {
    memchr::memmem::find(&bytes[from..], wanted).map(|offset| from + offset)
}

/// Where a declaration ends, or a DOCTYPE's subset starts, and the system literal if it is a parameter entity's.
fn declaration(bytes: &[u8], start: usize) -> (Option<usize>, Option<Range<usize>>) {
    let (mut at, mut first, mut last, mut count) = (start, None, None, 0);
    while let Some(offset) = bytes[at..].iter().position(|byte| matches!(byte, b'>' | b'[' | b'"' | b'\'')) {
        at += offset;
        if matches!(bytes[at], b'>' | b'[') {
            let mut words = bytes[start..first.unwrap_or(at)].split(u8::is_ascii_whitespace).filter(|w| !w.is_empty());
            let is_external = matches!(
                (words.next(), words.next(), words.nth(1), count),
                (Some(b"<!ENTITY"), Some(b"%"), Some(b"SYSTEM"), 1)
                    | (Some(b"<!ENTITY"), Some(b"%"), Some(b"PUBLIC"), 2)
            );
            return (Some(at), last.filter(|_| is_external));
        }
        let Some(close) = find(bytes, at + 1, &bytes[at..=at]) else { break };
        (first, last, count) = (first.or(Some(at)), Some(at + 1..close), count + 1);
        at = close + 1;
    }
    (None, None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_else_is_touched() {
        let declaration = "<!ENTITY % e SYSTEM 'a b'>";
        for text in [
            format!("<!--{declaration}-->"),
            format!("<?p {declaration}?>"),
            format!("<!ENTITY v \"{declaration}\">"),
            format!("<a><![CDATA[{declaration}]]></a>"),
            "<!ENTITY % e 'a b'><!ENTITY % f PUBLIC 'a b'><!ENTITY % SYSTEM 'a b'>".to_owned(),
        ] {
            (0..=text.len()).map(|end| &text.as_bytes()[..end]).for_each(|cut| {
                assert_eq!(escape_parameter_entities(cut), cut);
            });
        }
    }
}
