//! Decodes text as editors and other systems save it.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// How bytes become text.
#[derive(Clone, Copy, PartialEq)]
pub enum Charset {
    Standard(&'static Encoding),
    /// XML allows it, but `encoding_rs` lacks it.
    Utf32 {
        big_endian: bool,
    },
}

impl Charset {
    /// The charset that a byte-order mark shows, or the zeros around a first ASCII character.
    pub fn marked(bytes: &[u8]) -> Option<Self> {
        match bytes {
            [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..0x80, ..] => Some(Self::Utf32 { big_endian: true }),
            [0xff, 0xfe, 0, 0, ..] | [1..0x80, 0, 0, 0, ..] => Some(Self::Utf32 { big_endian: false }),
            [0xfe, 0xff, ..] | [0, 1..0x80, ..] => Some(Self::Standard(UTF_16BE)),
            [0xff, 0xfe, ..] | [1..0x80, 0, ..] => Some(Self::Standard(UTF_16LE)),
            [0xef, 0xbb, 0xbf, ..] => Some(Self::Standard(UTF_8)),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Standard(encoding) => encoding.name(),
            Self::Utf32 { .. } => "UTF-32",
        }
    }

    /// The text, with any byte-order mark still in it. An error holds the text before the first bad byte.
    pub fn decode(self, bytes: &[u8]) -> Result<Cow<'_, str>, String> {
        match self {
            Self::Standard(encoding) => {
                let text = encoding.decode_without_bom_handling_and_without_replacement(bytes);
                text.ok_or_else(|| valid_start(encoding, bytes))
            }
            Self::Utf32 { big_endian } => {
                let unit = if big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
                let text: String = bytes.as_chunks().0.iter().map_while(|four| char::from_u32(unit(*four))).collect();
                if text.chars().count() * 4 == bytes.len() { Ok(text.into()) } else { Err(text) }
            }
        }
    }
}

fn valid_start(encoding: &'static Encoding, mut bytes: &[u8]) -> String {
    let (mut decoder, mut text) = (encoding.new_decoder_without_bom_handling(), String::new());
    loop {
        text.reserve(4096);
        match decoder.decode_to_string_without_replacement(bytes, &mut text, true) {
            (DecoderResult::OutputFull, read) => bytes = &bytes[read..],
            _ => return text,
        }
    }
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
