//! From bytes to text. A byte-order mark outranks every label, as it does in browsers.

use std::borrow::Cow;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::text::Charset;

/// Decodes by the byte-order mark, or else as `unmarked`. `fix` is the advice to give if that encoding is wrong.
pub fn decode<'a>(bytes: &'a [u8], unmarked: Charset, fix: &str) -> Result<Cow<'a, str>, Diagnostic> {
    let (charset, rest, fix) = match Charset::marked(bytes) {
        Some((charset, rest)) => (charset, rest, "its byte-order mark says that they are, so the file is damaged"),
        None => (unmarked, bytes, fix),
    };
    charset.decode(rest).map_err(|start| {
        Diagnostic::error_at_offset(
            &start,
            start.len(),
            format_args!("the bytes here are not {}; {fix}", charset.name()),
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_outrank_labels() {
        let latin = Charset::labelled("latin1").unwrap();
        for bytes in [&b"\xe9"[..], b"\xef\xbb\xbf\xc3\xa9", b"\xff\xfe\xe9\0", b"\0\0\xfe\xff\0\0\0\xe9"] {
            assert_eq!(decode(bytes, latin, "").unwrap(), "é");
        }
    }

    #[test]
    fn wrong_bytes_are_located() {
        let error = decode(b"a\n\xc3\xa9\xe9", Charset::UTF_8, "do this").unwrap_err();
        assert_eq!(error, Diagnostic::error("the bytes here are not UTF-8; do this").at((2, 2)));
    }
}
