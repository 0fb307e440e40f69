//! Splits the compact syntax into tokens.

use std::fmt::{self, Display};

use crate::chars::{is_name_char, is_name_start, is_xml_char};
use crate::document::Position;

pub type Parsed<T> = Result<T, (Position, String)>;

/// Stands for the end of a line. A line feed cannot, because the escape `\x{A}` gives one, and that must not end a
/// comment or a literal.
const NEWLINE: char = '\0';

const KEYWORDS: [&str; 19] = [
    "attribute",
    "default",
    "datatypes",
    "div",
    "element",
    "empty",
    "external",
    "grammar",
    "include",
    "inherit",
    "list",
    "mixed",
    "namespace",
    "notAllowed",
    "parent",
    "start",
    "string",
    "text",
    "token",
];

const OPERATORS: [&str; 18] =
    ["|=", "&=", ">>", "=", "{", "}", "(", ")", "[", "]", ",", "&", "|", "?", "*", "+", "-", "~"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Token {
    Keyword(&'static str),
    Operator(&'static str),
    Identifier(String),
    /// `prefix:local`.
    Prefixed(String, String),
    /// `prefix:*`.
    AnyIn(String),
    Literal(String),
    End,
}

impl Token {
    pub fn is(&self, text: &str) -> bool {
        matches!(self, Self::Keyword(own) | Self::Operator(own) if *own == text)
    }
}

impl Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Keyword(text) => write!(f, "the keyword `{text}`"),
            Self::Operator(text) => write!(f, "`{text}`"),
            Self::Identifier(name) => write!(f, "`{name}`"),
            Self::Prefixed(prefix, local) => write!(f, "`{prefix}:{local}`"),
            Self::AnyIn(prefix) => write!(f, "`{prefix}:*`"),
            Self::Literal(_) => f.write_str("a literal"),
            Self::End => f.write_str("the end of the file"),
        }
    }
}

/// The tokens of a file, of which the last is [`Token::End`]. Documentation is left out, like any other comment.
pub fn tokens(text: &str) -> Parsed<Vec<(Token, Position)>> {
    let (characters, positions) = unescaped(text)?;
    let (mut rest, mut tokens) = (&characters[..], Vec::new());
    loop {
        let position = positions[characters.len() - rest.len()];
        match rest {
            [] => {
                tokens.push((Token::End, position));
                return Ok(tokens);
            }
            [' ' | '\t' | '\n' | NEWLINE, after @ ..] => rest = after,
            ['#', ..] => rest = &rest[rest.iter().take_while(|next| **next != NEWLINE).count()..],
            [first, ..] => tokens.push((token(*first, &mut rest).map_err(|why| (position, why))?, position)),
        }
    }
}

fn token(first: char, rest: &mut &[char]) -> Result<Token, String> {
    if matches!(first, '"' | '\'') {
        return literal(first, rest).map(Token::Literal);
    }
    let is_quoted = first == '\\';
    *rest = &rest[usize::from(is_quoted)..];
    if let Some(name) = take_name(rest) {
        return Ok(match *rest {
            _ if is_quoted => Token::Identifier(name),
            [':', '*', after @ ..] => {
                *rest = after;
                Token::AnyIn(name)
            }
            [':', after @ ..] => {
                *rest = after;
                let local = take_name(rest).ok_or_else(|| format!("expected a name or `*` after `{name}:`"))?;
                Token::Prefixed(name, local)
            }
            _ => KEYWORDS.into_iter().find(|word| *word == name).map_or(Token::Identifier(name), Token::Keyword),
        });
    }
    let is_next = |text: &&str| !is_quoted && rest.iter().copied().take(text.len()).eq(text.chars());
    let operator = OPERATORS.into_iter().find(is_next).ok_or_else(|| match first {
        '<' => "unexpected `<`; this file is read as the compact syntax, not as XML".to_owned(),
        _ => format!("unexpected `{}`", first.escape_debug()),
    })?;
    *rest = &rest[operator.len()..];
    Ok(Token::Operator(operator))
}

fn take_name(rest: &mut &[char]) -> Option<String> {
    rest.first().filter(|first| is_name_start(**first))?;
    let name;
    (name, *rest) = rest.split_at(rest.iter().take_while(|next| is_name_char(**next)).count());
    Some(name.iter().collect())
}

fn literal(quote: char, rest: &mut &[char]) -> Result<String, String> {
    let triple = [quote; 3];
    let delimiter = if rest.starts_with(&triple) { &triple[..] } else { &triple[..1] };
    let inside = &rest[delimiter.len()..];
    let length = inside.windows(delimiter.len()).position(|window| window == delimiter);
    let length = length.filter(|length| delimiter.len() == 3 || !inside[..*length].contains(&NEWLINE));
    let length = length.ok_or("this literal has no closing quote")?;
    *rest = &inside[length + delimiter.len()..];
    Ok(inside[..length].iter().map(|&next| if next == NEWLINE { '\n' } else { next }).collect())
}

/// The characters with each `\x{...}` replaced, and the position of each and of the end.
fn unescaped(text: &str) -> Parsed<(Vec<char>, Vec<Position>)> {
    let mut rest = text.strip_prefix('\u{feff}').unwrap_or(text);
    let (mut characters, mut positions) = (Vec::with_capacity(rest.len()), Vec::with_capacity(rest.len() + 1));
    let mut position: Position = (1, 1);
    while let Some(mut next) = rest.chars().next() {
        positions.push(position);
        let (mut after, mut width) = (&rest[next.len_utf8()..], 1);
        if matches!(next, '\r' | '\n') {
            characters.push(NEWLINE);
            (rest, position) = (rest.strip_prefix("\r\n").unwrap_or(after), (position.0.saturating_add(1), 1));
            continue;
        }
        if next == '\\'
            && after.starts_with('x')
            && let Some(code) = after.trim_start_matches('x').strip_prefix('{')
        {
            let escape = code.split_once('}').filter(|(digits, _)| digits.bytes().all(|byte| byte.is_ascii_hexdigit()));
            let escape = escape
                .and_then(|(digits, after)| Some((char::from_u32(u32::from_str_radix(digits, 16).ok()?)?, after)));
            (next, after) = escape.ok_or((position, "`\\x{...}` must hold a character's code, in hex".to_owned()))?;
            width = (rest.len() - after.len()) as u32;
        }
        if !is_xml_char(next) {
            return Err((position, format!("XML has no character U+{:04X}", u32::from(next))));
        }
        characters.push(next);
        (rest, position.1) = (after, position.1.saturating_add(width));
    }
    positions.push(position);
    Ok((characters, positions))
}
