//! Decodes text as editors and other systems save it.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_16BE, UTF_16LE};

/// An encoding of text: one that browsers know, or UTF-32, which they do not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Charset {
    Whatwg(&'static Encoding),
    Utf32 { big_endian: bool },
}

impl Charset {
    pub const UTF_8: Self = Self::Whatwg(encoding_rs::UTF_8);

    pub fn labelled(label: &str) -> Option<Self> {
        encoding_labelled(label).map(Self::Whatwg)
    }

    /// The encoding that a media type's `charset` parameter names.
    pub fn of_media_type(media_type: &str) -> Option<Self> {
        let mut parameters = media_type.split(';').skip(1).filter_map(|parameter| parameter.split_once('='));
        let (_, label) = parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case("charset"))?;
        Self::labelled(label.trim().trim_matches('"'))
    }

    /// The encoding that a byte-order mark shows, and the bytes after the mark.
    pub fn marked(bytes: &[u8]) -> Option<(Self, &[u8])> {
        match bytes {
            [0xff, 0xfe, 0, 0, rest @ ..] => Some((Self::Utf32 { big_endian: false }, rest)),
            [0, 0, 0xfe, 0xff, rest @ ..] => Some((Self::Utf32 { big_endian: true }, rest)),
            _ => Encoding::for_bom(bytes).map(|(encoding, length)| (Self::Whatwg(encoding), &bytes[length..])),
        }
    }

    /// Recognises UTF-16 or UTF-32 that has no byte-order mark. XML, HTML and JSON start with an ASCII character, whose
    /// zero bytes show the encoding.
    pub fn wide(bytes: &[u8]) -> Option<Self> {
        match bytes {
            [0, 0, 0, 1..0x80, ..] => Some(Self::Utf32 { big_endian: true }),
            [1..0x80, 0, 0, 0, ..] => Some(Self::Utf32 { big_endian: false }),
            [0, 1..0x80, ..] => Some(Self::Whatwg(UTF_16BE)),
            [1..0x80, 0, ..] => Some(Self::Whatwg(UTF_16LE)),
            _ => None,
        }
    }

    /// [`Charset::marked`], or else [`Charset::wide`].
    pub fn evident(bytes: &[u8]) -> Option<Self> {
        Self::marked(bytes).map(|(charset, _)| charset).or_else(|| Self::wide(bytes))
    }

    /// The encoding that an XML file with no byte-order mark declares, for reading it as text.
    pub fn of_xml(bytes: &[u8]) -> Option<Self> {
        let starts_with_tag = bytes.iter().take(4).find(|&&byte| byte != 0) == Some(&b'<');
        Self::wide(bytes).filter(|_| starts_with_tag).or_else(|| Self::labelled_inside(declared_encoding(bytes)?))
    }

    /// The encoding that a label inside the file names. A label of UTF-16 means UTF-8, since it was readable as ASCII.
    pub fn labelled_inside(label: &str) -> Option<Self> {
        encoding_labelled(label).map(|named| Self::Whatwg(named.output_encoding()))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Whatwg(encoding) => encoding.name(),
            Self::Utf32 { .. } => "UTF-32",
        }
    }

    /// Decodes the bytes. If some are not in this encoding, the error holds the text before them.
    pub fn decode(self, bytes: &[u8]) -> Result<Cow<'_, str>, String> {
        match self {
            Self::Whatwg(encoding) => {
                let decoded = encoding.decode_without_bom_handling_and_without_replacement(bytes);
                decoded.ok_or_else(|| valid_prefix(encoding, bytes))
            }
            Self::Utf32 { big_endian } => {
                let number = if big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
                let text: String = bytes.as_chunks().0.iter().map_while(|&unit| char::from_u32(number(unit))).collect();
                if text.chars().count() * 4 == bytes.len() { Ok(text.into()) } else { Err(text) }
            }
        }
    }
}

/// The encoding that browsers mean by a label, or that Windows and Java do by a code page's number.
pub fn encoding_labelled(label: &str) -> Option<&'static Encoding> {
    let label = label.trim().to_ascii_lowercase();
    let number = ["cp", "ms", "windows-", "x-windows-"].iter().find_map(|start| label.strip_prefix(start));
    let known = match (number, label.as_str()) {
        (Some("874"), _) | (_, "tis620") => "windows-874",
        (Some("932"), _) | (_, "shiftjis") => "shift_jis",
        (Some("51932"), _) | (_, "eucjp") => "euc-jp",
        (Some("936"), _) | (_, "euc-cn" | "euccn") => "gbk",
        (Some("949"), _) | (_, "uhc" | "euckr") => "euc-kr",
        (Some("950"), _) => "big5",
        (_, other) => other,
    };
    Encoding::for_label_no_replacement(known.as_bytes())
}

/// The text before the first bytes that are not valid in `encoding`.
fn valid_prefix(encoding: &'static Encoding, bytes: &[u8]) -> String {
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let (mut text, mut rest) = (String::new(), bytes);
    loop {
        text.reserve(4096);
        match decoder.decode_to_string_without_replacement(rest, &mut text, true) {
            (DecoderResult::OutputFull, read) => rest = &rest[read..],
            _ => return text,
        }
    }
}

/// The `encoding` of an XML declaration at the start of ASCII-compatible bytes.
pub fn declared_encoding(bytes: &[u8]) -> Option<&str> {
    let rest = bytes.strip_prefix(b"<?xml").filter(|rest| rest.first().is_some_and(u8::is_ascii_whitespace))?;
    let declaration = str::from_utf8(&rest[..rest.iter().position(|&byte| byte == b'>')?]).ok()?;
    declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)
}

/// The text without a byte-order mark, and with each line ended by a line feed alone.
pub fn normalized(text: Cow<'_, str>) -> Cow<'_, str> {
    const MARK: char = '\u{feff}';
    match text {
        _ if text.contains('\r') => text.trim_start_matches(MARK).replace("\r\n", "\n").replace('\r', "\n").into(),
        Cow::Borrowed(text) => text.trim_start_matches(MARK).into(),
        Cow::Owned(mut text) => {
            text.drain(..text.len() - text.trim_start_matches(MARK).len());
            text.into()
        }
    }
}
