//! Options that take one of a few words.

use crate::error::{Error, Result};
use crate::text::one_line;

/// An option with a fixed set of values. The first word for a value is the one shown.
pub trait Choice: Copy + PartialEq + 'static {
    const WORDS: &[(&str, Self)];
    /// How many of the words an error message offers.
    const OFFERED: usize = Self::WORDS.len();

    fn parse(keyword: &str, value: &str) -> Result<Self> {
        let same = |(word, _): &&(&str, Self)| word.eq_ignore_ascii_case(value.trim());
        let found = Self::WORDS.iter().find(same).map(|(_, choice)| *choice);
        found.ok_or_else(|| {
            let offered: Vec<&str> = Self::WORDS[..Self::OFFERED].iter().map(|w| w.0).collect();
            bad_value(keyword, value, &format!("one of {}", offered.join(", ")))
        })
    }

    fn word(self) -> String {
        let found = Self::WORDS.iter().find(|(_, choice)| *choice == self);
        found.map_or("", |(word, _)| word).to_owned()
    }
}

/// The error for an option whose value is not what was `expected`.
pub fn bad_value(keyword: &str, value: &str, expected: &str) -> Error {
    let value = one_line(value);
    Error::invalid(format!("`{keyword}={value}` is not valid; use {expected}"))
}

impl Choice for bool {
    const WORDS: &[(&str, Self)] =
        &[("yes", true), ("no", false), ("true", true), ("false", false), ("1", true), ("0", false)];
    const OFFERED: usize = 2;
}
