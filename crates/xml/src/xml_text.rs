//! Decodes the XML that libxml2 would misread or refuse.
//!
//! libxml2 takes a label for the standard of that name. Windows and browsers take it for a superset, and
//! write files in that. Here the superset is accepted, and the standard's own characters keep their meaning.

use std::borrow::Cow;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::text::{Charset, declared_encoding};
use encoding_rs::{EUC_JP, Encoding};

use super::decode::decode;

pub const DECLARE_ENCODING: &str = r#"declare its encoding, as in <?xml version="1.0" encoding="windows-1252"?>"#;

/// Pairs of what a superset decodes some bytes as, and what the standard does.
type Differences = &'static [(char, char)];

const JIS: Differences = &[
    ('\u{ff5e}', '\u{301c}'),
    ('\u{2225}', '\u{2016}'),
    ('\u{ff0d}', '\u{2212}'),
    ('\u{ffe0}', '\u{a2}'),
    ('\u{ffe1}', '\u{a3}'),
    ('\u{ffe2}', '\u{ac}'),
];
const GB_2312: Differences = &[('\u{b7}', '\u{30fb}'), ('\u{2014}', '\u{2015}')];
const BIG_5: Differences = &[('\u{ffed}', '\u{2593}')];

/// JIS X 0212's tilde in EUC-JP, which a browser's decoder does not tell from the wave dash.
const EUC_TILDE: &[u8] = b"\x8f\xa2\xb7";

/// The bytes for libxml2: as they are if it reads them rightly, or else as UTF-8 that says so.
/// `given` is used if the bytes name no encoding themselves.
pub fn prepare(bytes: &[u8], given: Option<Charset>) -> Result<Cow<'_, [u8]>, Diagnostic> {
    Ok(match decode_unless_plain(bytes, given)?.map(declare_utf8) {
        None => bytes.into(),
        Some(Cow::Borrowed(text)) => text.as_bytes().into(),
        Some(Cow::Owned(text)) => text.into_bytes().into(),
    })
}

/// Makes the XML declaration say UTF-8. libxml2's option to ignore it would also apply to each DTD and entity.
fn declare_utf8(text: Cow<'_, str>) -> Cow<'_, str> {
    // A malformed name stays, for libxml2 to refuse.
    let is_name = |label: &&str| {
        label.starts_with(|first: char| first.is_ascii_alphabetic())
            && label.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
    };
    match declared_encoding(text.as_bytes()).filter(is_name) {
        Some(label) if !label.eq_ignore_ascii_case("UTF-8") => {
            let start = label.as_ptr().addr() - text.as_ptr().addr();
            let (before, quote) = text[..start].split_at(start - 1);
            // Spaces keep the columns of the first line.
            let padding = " ".repeat(label.len().saturating_sub("UTF-8".len()));
            [before, &padding, quote, "UTF-8", &text[start + label.len()..]].concat().into()
        }
        _ => text,
    }
}

fn decode_unless_plain(bytes: &[u8], given: Option<Charset>) -> Result<Option<Cow<'_, str>>, Diagnostic> {
    let charset = match (Charset::marked(bytes), declared_encoding(bytes)) {
        (Some((charset, rest)), _) if charset == Charset::UTF_8 => match declared_encoding(rest) {
            Some(label) if Charset::labelled_inside(label) != Some(charset) && !rest.is_ascii() => {
                let message = format!("it has a UTF-8 byte-order mark but declares `{label}`; correct one of them");
                return Err(Diagnostic::error(message).at((1, 1)));
            }
            _ => Some(charset),
        },
        (Some((charset, _)), _) => Some(charset),
        (None, Some(label)) => return as_declared(bytes, &label.to_ascii_lowercase()),
        (None, None) => Charset::wide(bytes).or(given),
    };
    charset.map(|charset| decode(bytes, charset, DECLARE_ENCODING)).transpose()
}

fn as_declared<'a>(bytes: &'a [u8], label: &str) -> Result<Option<Cow<'a, str>>, Diagnostic> {
    let Some((encoding, differences)) = superset(label) else { return Ok(None) };
    if (label.ends_with("ascii") || label.starts_with("ansi_")) && looks_like_utf8(bytes) {
        return Err(Diagnostic::error(format_args!("it declares `{label}` but is UTF-8; declare that")).at((1, 1)));
    }
    match decode(bytes, Charset::Whatwg(encoding), DECLARE_ENCODING) {
        // These standards have a few rare sequences that browsers refuse, such as two escapes in a row.
        Err(_) if matches!(label, "iso-2022-jp" | "euc-jp" | "euc-kr" | "big5") => Ok(None),
        Ok(_) if encoding == EUC_JP && memchr::memmem::find(bytes, EUC_TILDE).is_some() => Ok(None),
        Ok(text) if !differences.is_empty() => {
            let standard = |found| differences.iter().find(|pair| pair.0 == found).map_or(found, |pair| pair.1);
            Ok(Some(text.chars().map(standard).collect()))
        }
        decoded => decoded.map(Some),
    }
}

/// The superset that a label in lower case stands for, if it adds anything.
fn superset(label: &str) -> Option<(&'static Encoding, Differences)> {
    let Charset::Whatwg(encoding) = Charset::labelled(label)? else { return None };
    let is_windows = ["windows", "cp", "ms9", "x-cp", "dos"].iter().any(|start| label.starts_with(start));
    let differences = match encoding.name() {
        "Shift_JIS" | "EUC-JP" | "ISO-2022-JP" if !is_windows => JIS,
        "GBK" if !is_windows && !label.contains("gbk") => GB_2312,
        "Shift_JIS" | "EUC-JP" | "GBK" | "EUC-KR" => &[],
        "Big5" if label != "big5-hkscs" => BIG_5,
        // libxml2 joins the accents of these two to their letters.
        "windows-1255" | "windows-1258" => return None,
        name if name.starts_with("windows-") && !is_iso_8859(label) => &[],
        _ => return None,
    };
    Some((encoding, differences))
}

/// In ISO 8859, 0x80 to 0x9F are control characters that XML allows, so they must not become Windows' punctuation.
fn is_iso_8859(label: &str) -> bool {
    ["iso", "csiso", "l"].iter().any(|start| label.starts_with(start)) || label.ends_with("819")
}

fn looks_like_utf8(bytes: &[u8]) -> bool {
    !bytes.is_ascii() && str::from_utf8(bytes).is_ok()
}

/// The reason to doubt a single-byte encoding, if the bytes are also valid UTF-8. Any bytes are valid in such an
/// encoding, but few are valid UTF-8 by chance.
pub fn looks_like_utf8_but_is(named: Charset, bytes: &[u8]) -> Option<&'static str> {
    let is_single_byte = matches!(named, Charset::Whatwg(encoding) if encoding.is_single_byte());
    (is_single_byte && looks_like_utf8(bytes)).then_some("the bytes look like UTF-8")
}

/// Why XML that decodes without error is probably not in the encoding that it declares.
pub fn doubt(bytes: &[u8]) -> Option<&'static str> {
    let label = declared_encoding(bytes)?;
    looks_like_utf8_but_is(Charset::labelled(label)?, bytes).or_else(|| {
        let has_controls = || bytes.iter().any(|byte| (0x80..0xa0).contains(byte));
        (is_iso_8859(&label.to_ascii_lowercase()) && has_controls())
            .then_some("some control characters look like the punctuation of a code page such as windows-1252")
    })
}
