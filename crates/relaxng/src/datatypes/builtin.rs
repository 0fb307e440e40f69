//! The built-in types of XSD 1.0: how their values are written, and how they compare.

use std::borrow::Cow;
use std::cmp::Ordering;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::decimal::Decimal;
use super::time::{Duration, Moment};
use super::uri;
use crate::chars::{is_name_char, is_name_start, is_ncname, is_space, split_qname, tokens, trim};

/// What the meaning of a value may depend on.
pub trait Context {
    /// The namespace of a prefix, or `None` if it is not declared. No prefix and no namespace are both empty.
    fn namespace(&self, prefix: &str) -> Option<&str>;

    /// Whether the document's DTD declares an unparsed entity of this name.
    fn is_unparsed_entity(&self, name: &str) -> bool;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Builtin {
    String,
    NormalizedString,
    Token,
    Word(Word),
    /// One word or more.
    List(Word),
    Uri,
    QName,
    Boolean,
    Decimal,
    /// With its least and greatest value.
    Integer(i128, i128),
    Float,
    Double,
    Duration,
    /// With its format.
    Moment(&'static str),
    Hex,
    Base64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Word {
    Language,
    Name,
    NcName,
    NmToken,
    Entity,
}

/// Two values of one type are the same if they are equal, or if both are NaN.
#[derive(Clone, Debug, PartialEq)]
pub enum Value<'a> {
    Text(Cow<'a, str>),
    /// The namespace and the local part.
    Name(String, String),
    Boolean(bool),
    Decimal(Decimal),
    Float(f64),
    NaN,
    Duration(Duration),
    Moment(Moment),
    Bytes(Vec<u8>),
}

impl Builtin {
    pub fn named(name: &str) -> Option<Self> {
        let signed = |bits: u32| Self::Integer(-(1 << (bits - 1)), (1 << (bits - 1)) - 1);
        let unsigned = |bits: u32| Self::Integer(0, (1 << bits) - 1);
        Some(match name {
            // The last two are XPath's, and jing has them.
            "string" | "untypedAtomic" | "anyAtomicType" => Self::String,
            "normalizedString" => Self::NormalizedString,
            "token" => Self::Token,
            "language" => Self::Word(Word::Language),
            "Name" => Self::Word(Word::Name),
            "NCName" | "ID" | "IDREF" => Self::Word(Word::NcName),
            "NMTOKEN" => Self::Word(Word::NmToken),
            "ENTITY" => Self::Word(Word::Entity),
            "IDREFS" => Self::List(Word::NcName),
            "NMTOKENS" => Self::List(Word::NmToken),
            "ENTITIES" => Self::List(Word::Entity),
            "anyURI" => Self::Uri,
            "QName" | "NOTATION" => Self::QName,
            "boolean" => Self::Boolean,
            "decimal" => Self::Decimal,
            "integer" => Self::Integer(i128::MIN, i128::MAX),
            "nonPositiveInteger" => Self::Integer(i128::MIN, 0),
            "negativeInteger" => Self::Integer(i128::MIN, -1),
            "nonNegativeInteger" => Self::Integer(0, i128::MAX),
            "positiveInteger" => Self::Integer(1, i128::MAX),
            "long" => signed(64),
            "int" => signed(32),
            "short" => signed(16),
            "byte" => signed(8),
            "unsignedLong" => unsigned(64),
            "unsignedInt" => unsigned(32),
            "unsignedShort" => unsigned(16),
            "unsignedByte" => unsigned(8),
            "float" => Self::Float,
            "double" => Self::Double,
            "duration" => Self::Duration,
            "dateTime" => Self::Moment("Y-M-DTh:m:s"),
            "date" => Self::Moment("Y-M-D"),
            "time" => Self::Moment("h:m:s"),
            "gYearMonth" => Self::Moment("Y-M"),
            "gYear" => Self::Moment("Y"),
            "gMonthDay" => Self::Moment("--M-D"),
            "gMonth" => Self::Moment("--M"),
            "gDay" => Self::Moment("---D"),
            "hexBinary" => Self::Hex,
            "base64Binary" => Self::Base64,
            _ => return None,
        })
    }

    pub fn is_decimal(self) -> bool {
        matches!(self, Self::Decimal | Self::Integer(..))
    }

    pub fn is_ordered(self) -> bool {
        self.is_decimal() || matches!(self, Self::Float | Self::Double | Self::Duration | Self::Moment(_))
    }

    pub fn has_length(self) -> bool {
        !self.is_ordered() && self != Self::Boolean
    }

    /// Treats white space as the type says.
    pub fn normalize(self, text: &str) -> Cow<'_, str> {
        match self {
            Self::String => text.into(),
            Self::NormalizedString if text.contains(['\t', '\n', '\r']) => text.replace(is_space, " ").into(),
            Self::NormalizedString => text.into(),
            _ => {
                let (text, mut previous) = (trim(text), 0);
                let is_odd = |byte| byte < b' ' || std::mem::replace(&mut previous, byte) == b' ' && byte == b' ';
                if !text.bytes().any(is_odd) {
                    return text.into();
                }
                let mut collapsed = String::with_capacity(text.len() + 1);
                collapsed.extend(tokens(text).flat_map(|token| [token, " "]));
                collapsed.pop();
                collapsed.into()
            }
        }
    }

    /// The text has been normalized.
    pub fn parse<'a>(self, text: Cow<'a, str>, context: &dyn Context) -> Option<Value<'a>> {
        match self {
            Self::String | Self::NormalizedString | Self::Token => Some(Value::Text(text)),
            Self::Word(word) => word.allows(&text, context).then_some(Value::Text(text)),
            Self::List(word) => text.split(' ').all(|item| word.allows(item, context)).then_some(Value::Text(text)),
            Self::Uri => uri::is_uri(&text).then_some(Value::Text(text)),
            Self::QName => {
                let (prefix, local) = split_qname(&text)?;
                Some(Value::Name(context.namespace(prefix)?.to_owned(), local.to_owned()))
            }
            Self::Boolean => match &*text {
                "true" | "1" => Some(Value::Boolean(true)),
                "false" | "0" => Some(Value::Boolean(false)),
                _ => None,
            },
            Self::Decimal => Decimal::parse(&text).map(Value::Decimal),
            Self::Integer(least, greatest) => Decimal::parse(&text)
                .filter(|number| !text.contains('.') && (least..=greatest).contains(&number.saturated()))
                .map(Value::Decimal),
            Self::Float | Self::Double => match &*text {
                "NaN" => Some(Value::NaN),
                "INF" => Some(Value::Float(f64::INFINITY)),
                "-INF" => Some(Value::Float(f64::NEG_INFINITY)),
                // Rust would read `inf` and `nan` too.
                _ if text.contains(['n', 'N']) => None,
                _ if self == Self::Float => text.parse::<f32>().ok().map(|number| Value::Float(number.into())),
                _ => text.parse().ok().map(Value::Float),
            },
            Self::Duration => Duration::parse(&text).map(Value::Duration),
            Self::Moment(format) => Moment::parse(&text, format).map(Value::Moment),
            Self::Hex => {
                let digit = |byte: u8| char::from(byte).to_digit(16);
                let (pairs, []) = text.as_bytes().as_chunks() else { return None };
                let bytes = pairs.iter().map(|&[high, low]| Some((digit(high)? * 16 + digit(low)?) as u8));
                bytes.collect::<Option<_>>().map(Value::Bytes)
            }
            Self::Base64 => STANDARD.decode(text.replace(' ', "")).ok().map(Value::Bytes),
        }
    }

    /// `None` for a `QName`, which XSD lets have any length.
    pub fn length(self, value: &Value) -> Option<usize> {
        match (self, value) {
            (Self::List(_), Value::Text(text)) => Some(tokens(text).count()),
            (_, Value::Text(text)) => Some(text.chars().count()),
            (_, Value::Bytes(bytes)) => Some(bytes.len()),
            _ => None,
        }
    }
}

impl Word {
    fn allows(self, text: &str, context: &dyn Context) -> bool {
        let is_nmtoken = || !text.is_empty() && text.chars().all(|next| next == ':' || is_name_char(next));
        match self {
            Self::Language => text.split('-').enumerate().all(|(index, part)| {
                let fits = |byte: u8| byte.is_ascii_alphabetic() || index > 0 && byte.is_ascii_digit();
                (1..=8).contains(&part.len()) && part.bytes().all(fits)
            }),
            Self::Name => text.starts_with(|first| first == ':' || is_name_start(first)) && is_nmtoken(),
            Self::NcName => is_ncname(text),
            Self::NmToken => is_nmtoken(),
            Self::Entity => is_ncname(text) && context.is_unparsed_entity(text),
        }
    }
}

impl Value<'_> {
    pub fn compare(&self, other: &Value) -> Option<Ordering> {
        match (self, other) {
            (Self::Decimal(one), Value::Decimal(other)) => Some(one.compare(other)),
            (Self::Float(one), Value::Float(other)) => one.partial_cmp(other),
            (Self::NaN, Value::NaN) => Some(Ordering::Equal),
            (Self::Duration(one), Value::Duration(other)) => one.compare(other),
            (Self::Moment(one), Value::Moment(other)) => one.compare(other),
            _ => None,
        }
    }
}
