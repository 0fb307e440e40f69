//! Helpers for putting names and suggestions into messages and line formats.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// A name as one line of harmless text. Backslashes are doubled, so the escaping can be undone.
pub fn show(name: impl AsRef<[u8]>) -> String {
    let mut shown = String::new();
    for chunk in name.as_ref().utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\\' => shown.push_str("\\\\"),
                _ => push_harmless(&mut shown, character),
            }
        }
        push_hex(&mut shown, chunk.invalid());
    }
    shown
}

/// Undoes [`show`].
pub fn unshow(shown: &str) -> Vec<u8> {
    let (mut name, mut rest) = (Vec::new(), shown.as_bytes());
    let hex = |digits: &[u8]| u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
    loop {
        let (byte, length) = match rest {
            [] => return name,
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', b'x', high, low, ..] => hex(&[*high, *low]).map_or((b'\\', 1), |byte| (byte, 4)),
            [byte, ..] => (*byte, 1),
        };
        name.push(byte);
        rest = &rest[length..];
    }
}

/// [`show`] for a path.
pub fn show_path(path: &Path) -> String {
    show(path.as_os_str().as_bytes())
}

/// A finished message as one line that cannot drive a terminal. Applying it twice changes nothing.
pub fn one_line(message: &str) -> String {
    let mut line = String::new();
    message.chars().for_each(|c| push_harmless(&mut line, c));
    line
}

fn push_harmless(text: &mut String, character: char) {
    let reorders_or_breaks = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    match character {
        '\n' => text.push_str("\\n"),
        '\r' => text.push_str("\\r"),
        '\t' => text.push_str("\\t"),
        _ if character.is_control() || reorders_or_breaks => {
            push_hex(text, character.encode_utf8(&mut [0; 4]).as_bytes());
        }
        _ => text.push(character),
    }
}

fn push_hex(text: &mut String, bytes: &[u8]) {
    for byte in bytes {
        let _ = write!(text, "\\x{byte:02x}");
    }
}

/// The known word most like `word`, with how alike they are from 0 to 1.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<(&'a str, f64)> {
    let word = word.to_lowercase();
    known
        .into_iter()
        .map(|candidate| (candidate, strsim::jaro_winkler(&word, candidate)))
        .max_by(|a, b| a.1.total_cmp(&b.1))
}

/// "; did you mean `x`?" if a known word is close to `word`, and otherwise nothing.
pub fn suggestion<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    match nearest(word, known) {
        Some((candidate, likeness)) if likeness > 0.75 => format!("; did you mean `{candidate}`?"),
        _ => String::new(),
    }
}

/// A word as it must be typed to a shell.
pub fn shell_word(word: &str) -> String {
    let is_plain = !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "/._-+:@%,=".contains(c));
    if is_plain { word.to_owned() } else { format!("'{}'", one_line(word).replace('\'', r"'\''")) }
}

/// "1 member", "2 members".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// The line and column, both from 1, of a byte offset.
pub fn line_and_column(text: &str, offset: usize) -> (usize, usize) {
    let before = &text[..text.floor_char_boundary(offset)];
    let line_start = before.rfind('\n').map_or(0, |newline| newline + 1);
    let line = before.matches('\n').count() + 1;
    (line, before[line_start..].chars().count() + 1)
}

/// An age in the largest unit that gives a number of at least 2, such as `90 min` or `3 d`.
pub fn show_age(seconds: u64) -> String {
    let units = [(86_400, "d"), (3600, "h"), (60, "min")];
    let (length, unit) = units.into_iter().find(|(length, _)| seconds >= 2 * length).unwrap_or((1, "s"));
    format!("{} {unit}", seconds / length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_become_one_harmless_line() {
        assert_eq!(show(b"a\n\x1b[1m\\\xff\xc3\xa9"), r"a\n\x1b[1m\\\xffé");
        assert_eq!(show("a\u{202e}b"), r"a\xe2\x80\xaeb");
        assert_eq!(unshow(&show(b"a\n\\n\x1b\\x41\t\r\xff\xc3\xa9")), b"a\n\\n\x1b\\x41\t\r\xff\xc3\xa9");
        assert_eq!(one_line(&show("a\n\\")), show("a\n\\"));
    }

    #[test]
    fn columns_count_characters() {
        assert_eq!(line_and_column("a\néx", 4), (2, 2));
    }
}
