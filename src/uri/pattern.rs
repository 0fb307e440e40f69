//! The patterns of `select`, `match` and `exclude`.

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::one_line;
use fancy_regex::Regex;
use regex_syntax::ast::ErrorKind;
use regex_syntax::ast::parse::Parser;

/// A test of a whole name.
#[derive(Clone, Debug)]
pub struct Pattern {
    keyword: &'static str,
    written: String,
    regex: Regex,
}

impl Pattern {
    /// Saxon's glob: a regular expression in which `.`, `*` and `?` have their shell-like meanings.
    pub fn glob(keyword: &'static str, written: &str) -> Result<Self> {
        let expression = written.replace('.', r"\.").replace('*', ".*").replace('?', ".?");
        Self::compile(keyword, written, &expression)
    }

    pub fn regex(keyword: &'static str, written: &str) -> Result<Self> {
        Self::compile(keyword, written, written)
    }

    fn compile(keyword: &'static str, written: &str, expression: &str) -> Result<Self> {
        let invalid = |cause: String| {
            let fix = if written.contains('{') && written.contains(',') {
                "; write alternatives as in `*.(xml|xsd)`"
            } else if keyword == "match" && written.starts_with('*') {
                "; for a glob, use `select`"
            } else {
                ""
            };
            let written = one_line(written);
            Error::invalid(format!("`{keyword}={written}` is not a valid pattern: {cause}{fix}"))
        };
        // fancy-regex takes a stray brace literally, where Java refuses it.
        if let Err(error) = Parser::new().parse(expression)
            && !needs_backtracking(error.kind(), expression)
        {
            return Err(invalid(error.kind().to_string()));
        }
        // The expression is parsed alone first, so that `a)(b` cannot escape the anchors.
        fancy_regex::Expr::parse_tree(expression).map_err(|error| invalid(error.to_string()))?;
        let anchored = format!(r"\A(?s:{expression})\z");
        Ok(Self {
            keyword,
            written: written.to_owned(),
            regex: Regex::new(&anchored).map_err(|error| invalid(error.to_string()))?,
        })
    }

    /// Whether the whole name matches. Bytes that are not UTF-8 match as U+FFFD. Fails if the pattern backtracks
    /// without end.
    pub fn matches(&self, name: &[u8]) -> Result<bool> {
        let name = String::from_utf8_lossy(name);
        self.regex.is_match(&*name).map_err(|error| {
            let (keyword, written, name) = (self.keyword, one_line(&self.written), one_line(&name));
            Error::invalid(format!("`{keyword}={written}` cannot be tried on {name}: {error}"))
        })
    }

    /// Whether the pattern asks for a `/`, which no file name has.
    pub fn has_slash(&self) -> bool {
        self.written.replace("[^/", "").contains('/')
    }

    /// The keyword and the value, as the user wrote them.
    pub fn as_option(&self) -> (&'static str, String) {
        (self.keyword, self.written.clone())
    }
}

/// Whether `regex_syntax` refused only a feature that fancy-regex has, such as a back reference.
fn needs_backtracking(error: &ErrorKind, expression: &str) -> bool {
    match error {
        ErrorKind::UnsupportedBackreference | ErrorKind::UnsupportedLookAround => true,
        ErrorKind::FlagUnrecognized => expression.contains("(?>"),
        ErrorKind::EscapeUnrecognized => expression.contains(r"\k<"),
        _ => false,
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        (self.keyword, &self.written) == (other.keyword, &other.written)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn java_back_references_and_look_around_work() {
        let doubled = Pattern::regex("match", r"(.)\1(?!x).*").unwrap();
        assert!(doubled.matches(b"aa.xml").unwrap());
        assert!(!doubled.matches(b"ab.xml").unwrap());
        assert!(!doubled.matches(b"aax").unwrap());
    }

    #[test]
    fn a_pattern_cannot_escape_its_anchors() {
        assert!(Pattern::regex("match", "a)|(b").is_err());
        assert!(Pattern::regex("match", r"(a)\1)|(b").is_err());
    }

    proptest! {
        #![proptest_config(collectionfs_testing::seeded(256))]

        #[test]
        fn a_star_matches_names_of_any_bytes(stem: Vec<u8>) {
            let pattern = Pattern::glob("select", "*.xml").unwrap();
            prop_assert!(pattern.matches(&[&stem[..], b".xml"].concat()).unwrap());
            prop_assert!(!pattern.matches(&[&stem[..], b".xml\n"].concat()).unwrap());
        }

        #[test]
        fn any_pattern_works_or_is_invalid(written in r"[ab.*?+|(){}\[\]\\,1^$<=!-]{0,12}") {
            match Pattern::glob("select", &written) {
                Ok(pattern) => prop_assert!(pattern.matches(b"ab.1").is_ok()),
                Err(error) => prop_assert_eq!(error.kind(), collectionfs_common::error::ErrorKind::Invalid),
            }
        }
    }
}
