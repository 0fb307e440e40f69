//! Splits a query into our options and what is for the server or the resolver.

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::{one_line, suggestion};
use collectionfs_common::uri::check_escapes;
use percent_encoding::{percent_decode_str, percent_encode_byte};

use super::options::KEYWORDS;

const SEPARATORS: [char; 2] = [';', '&'];

#[derive(Default)]
pub struct Query {
    /// Keywords with their decoded values, in order.
    pub options: Vec<(&'static str, String)>,
    /// The rest, with the bytes and separators that it was written with. Empty if the whole query is ours.
    pub foreign: String,
    /// A warning for each part that was ignored.
    pub warnings: Vec<String>,
}

impl Query {
    /// Takes the options with these `keywords` out of a query. If it `is_all_ours`, any other part is a mistake.
    pub fn parse(text: &str, keywords: &[&'static str], is_all_ours: bool) -> Result<Self> {
        let (mut query, text) = (Self::default(), text.replace("&amp;", "&"));
        if is_all_ours {
            query.add_options(&text, keywords)?;
            return Ok(query);
        }
        // The separator to write before the next foreign part.
        let mut separator = "";
        let mut follows_option = false;
        for part in text.split_inclusive(SEPARATORS) {
            let (token, after) = part.split_at(part.trim_end_matches(SEPARATORS).len());
            follows_option = option_in(token, keywords).is_some() || follows_option && token.trim().is_empty();
            if !follows_option {
                query.foreign.extend([separator, token]);
                separator = after;
                continue;
            }
            query.add_options(token, keywords)?;
            // Of the two separators around an option, keep the one that every server splits on.
            if after == "&" && !separator.is_empty() {
                separator = after;
            }
        }
        if !follows_option {
            query.foreign.push_str(separator);
        }
        Ok(query)
    }

    fn add_options(&mut self, written: &str, keywords: &[&'static str]) -> Result<()> {
        check_escapes(written)?;
        let not_text = |_| Error::invalid(format!("the query `{}` does not decode to UTF-8", one_line(written)));
        let decoded = percent_decode_str(written).decode_utf8().map_err(not_text)?.replace("&amp;", "&");
        for token in decoded.split(SEPARATORS).filter(|token| !token.trim().is_empty()) {
            match option_in(token, keywords) {
                Some((keyword, value)) => self.options.push((keyword, value.to_owned())),
                None => self.warnings.push(ignored(token)),
            }
        }
        Ok(())
    }
}

/// A value as a query must write it. `None` if it has a separator, since a query is decoded before it is split.
pub fn escape(value: &str) -> Option<String> {
    let escape = |c: char| match c.is_control() || c.is_whitespace() || matches!(c, '%' | '#') {
        true => c.to_string().bytes().map(percent_encode_byte).collect(),
        false => c.to_string(),
    };
    (!value.contains(SEPARATORS)).then(|| value.chars().map(escape).collect())
}

fn option_in<'a>(token: &'a str, keywords: &[&'static str]) -> Option<(&'static str, &'a str)> {
    let (keyword, value) = token.split_once('=')?;
    Some((keywords.iter().find(|known| known.eq_ignore_ascii_case(keyword.trim()))?, value))
}

/// The warning for a part of a query that is no option.
fn ignored(token: &str) -> String {
    let token = one_line(token.trim());
    match token.split_once('=') {
        Some((keyword, _)) => {
            format!("ignoring the unknown option `{keyword}`{}", suggestion(keyword.trim(), KEYWORDS))
        }
        None if KEYWORDS.contains(&token.as_str()) => {
            format!("ignoring `{token}`, which has no value; did you mean `{token}=yes`?")
        }
        None => format!("ignoring `{token}`, which has no `=`; did you mean `select={token}`?"),
    }
}
