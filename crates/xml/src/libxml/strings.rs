//! Strings, arrays and URLs on their way to and from libxml2.

use std::borrow::Cow;
use std::ffi::{CStr, CString, c_int};
use std::slice;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::sys::Text;

/// libxml2 calls `stat` on a `file:` URL before it asks the loader, and that could enter our own
/// mount. It leaves this scheme alone.
pub const MASKED_FILE_SCHEME: &str = "masked-file:";

/// What XML allows in a system identifier, but libxml2's URI parser does not.
const NOT_IN_URIS: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'\\')
    .add(b'[')
    .add(b']')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

/// # Safety
/// `count` items are readable at `start` for as long as the result lives.
pub unsafe fn items<'a, T>(start: *const T, count: c_int) -> &'a [T] {
    // SAFETY: the caller's promise.
    if count > 0 { unsafe { slice::from_raw_parts(start, count as usize) } } else { &[] }
}

/// # Safety
/// `text` is null, or a C string that outlives the result.
pub unsafe fn bytes<'a>(text: Text) -> &'a [u8] {
    // SAFETY: the caller's promise.
    if text.is_null() { &[] } else { unsafe { CStr::from_ptr(text) }.to_bytes() }
}

/// # Safety
/// As for [`bytes`].
pub unsafe fn string<'a>(text: Text) -> Option<Cow<'a, str>> {
    // SAFETY: the caller's promise.
    (!text.is_null()).then(|| String::from_utf8_lossy(unsafe { bytes(text) }))
}

/// `None` unless the bytes are UTF-8. Most that a parser gives are a few ASCII characters, for which this is much
/// faster than `str::from_utf8`.
#[inline]
pub fn utf8(bytes: &[u8]) -> Option<&str> {
    // SAFETY: ASCII is UTF-8.
    if bytes.is_ascii() { Some(unsafe { str::from_utf8_unchecked(bytes) }) } else { str::from_utf8(bytes).ok() }
}

/// A system identifier as a URI reference. A `%` that starts no escape is part of a file's name.
pub fn escape(identifier: &str) -> String {
    let mut parts = identifier.split('%').map(|part| percent_encode(part.as_bytes(), NOT_IN_URIS).to_string());
    let first = parts.next().unwrap_or_default();
    parts.fold(first, |escaped, part| {
        let is_escape = part.as_bytes().first_chunk::<2>().is_some_and(|two| two.iter().all(u8::is_ascii_hexdigit));
        escaped + if is_escape { "%" } else { "%25" } + &part
    })
}

/// A URL or a system identifier as libxml2 is to see it.
pub fn mask(url: &str) -> CString {
    let escaped = escape(url);
    let masked = match escaped.split_at_checked("file:".len()) {
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("file:") => format!("{MASKED_FILE_SCHEME}{rest}"),
        _ => escaped,
    };
    CString::new(masked).unwrap_or_default()
}

pub fn unmask(url: &str) -> String {
    url.strip_prefix(MASKED_FILE_SCHEME).map_or_else(|| url.to_owned(), |rest| format!("file:{rest}"))
}
