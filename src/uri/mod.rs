//! Collection URIs: from text to a source and validated options, with no I/O.

mod options;
mod pattern;
mod reference;

use percent_encoding::percent_decode_str;
use url::Url;

pub use options::{KEYWORDS, Layout, OnError, Options, Parser, Processing, StripSpace, Validation, parse_flag};
pub use reference::{
    encode_path, file_path, file_uri, is_scheme, is_windows_path, redact, resolve, show_url, without_credentials,
};

use crate::error::{Error, Result};
use crate::text::{one_line, suggestion};

/// A parsed collection URI.
#[derive(Clone, Debug, PartialEq)]
pub struct CollectionUri {
    /// Where the members come from. It may hold credentials: show it through [`show_url`].
    ///
    /// Unless it is a `file:` URL, it keeps the parts of the query that are not options, since
    /// those are for the server or the resolver.
    pub source: Url,
    /// The whole query as it was written.
    pub query: Option<String>,
    pub options: Options,
    /// What was ignored.
    pub warnings: Vec<String>,
}

impl CollectionUri {
    pub fn parse(text: &str, base: Option<&Url>) -> Result<Self> {
        let mut warnings = Vec::new();
        let (text, fragment) = split(text, '#');
        if let Some(fragment) = fragment {
            let fragment = one_line(fragment);
            warnings.push(format!("ignoring the fragment `#{fragment}`; write a literal `#` as `%23`"));
        }
        let (location, query) = split(text, '?');
        let mut uri = Self {
            source: resolve(location, base)?,
            query: query.map(str::to_owned),
            options: Options::default(),
            warnings,
        };
        if let Some(query) = query {
            uri.read_query(query, base)?;
        }
        Ok(uri)
    }

    /// The same collection with further options, which win over its own.
    pub fn with_query(mut self, query: &str, base: Option<&Url>) -> Result<Self> {
        self.read_query(query, base)?;
        self.query = Some(self.query.map_or_else(|| query.to_owned(), |own| format!("{own};{query}")));
        Ok(self)
    }

    /// Whether both give the same collection, however they were written.
    pub fn means_the_same_as(&self, other: &Self) -> bool {
        let built_in = matches!(self.source.scheme(), "file" | "http" | "https");
        self.source == other.source && self.options == other.options && (built_in || self.query == other.query)
    }

    fn read_query(&mut self, query: &str, base: Option<&Url>) -> Result<()> {
        let local = self.source.scheme() == "file";
        let mut foreign = Vec::new();
        let mut given: Vec<(&str, String)> = Vec::new();
        let query = query.replace("&amp;", "&");
        // A server's own parameters must reach it as written, so only ours are decoded.
        let written: Vec<&str> = if local { vec![&query] } else { tokens(&query).collect() };
        for written in written {
            if !local && option_in(written).is_none() {
                foreign.push(written);
                continue;
            }
            for token in tokens(&decode(written)?.replace("&amp;", "&")) {
                match option_in(token) {
                    Some((keyword, value)) => given.push((keyword, value.to_owned())),
                    None => self.warnings.push(ignored(token)),
                }
            }
        }
        for (keyword, value) in given {
            self.options.set(keyword, &value, base)?;
        }
        if !foreign.is_empty() {
            let all: Vec<&str> = self.source.query().into_iter().chain(foreign).collect();
            self.source.set_query(Some(&all.join("&")));
        }
        Ok(())
    }
}

fn split(text: &str, separator: char) -> (&str, Option<&str>) {
    text.split_once(separator).map_or((text, None), |(before, after)| (before, Some(after)))
}

fn decode(query: &str) -> Result<String> {
    reference::check_escapes(query)?;
    let decoded = percent_decode_str(query).decode_utf8();
    let not_text = |_| Error::invalid(format!("the query `{}` does not decode to UTF-8", one_line(query)));
    Ok(decoded.map_err(not_text)?.into_owned())
}

fn tokens(query: &str) -> impl Iterator<Item = &str> {
    query.split([';', '&']).filter(|token| !token.trim().is_empty())
}

fn option_in(token: &str) -> Option<(&'static str, &str)> {
    let (keyword, value) = token.split_once('=')?;
    let known = KEYWORDS.into_iter().find(|known| known.eq_ignore_ascii_case(keyword.trim()));
    Some((known?, value))
}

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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::ErrorKind;

    fn parse(text: &str) -> Result<CollectionUri> {
        CollectionUri::parse(text, Some(&Url::parse("file:///base/").unwrap()))
    }

    #[test]
    fn keywords_and_values_ignore_case_and_spaces() {
        let options = parse("d? Recurse = TRUE &amp;layout=flat;LAYOUT=Ordered").unwrap().options;
        assert!(options.recurse);
        assert_eq!(options.layout, Some(Layout::Ordered));
    }

    #[test]
    fn what_is_ignored_gets_a_suggestion() {
        let warnings = parse("d?recursive=yes;*.xml#top").unwrap().warnings;
        assert!(warnings[0].contains("`#top`"));
        assert!(warnings[1].ends_with("did you mean `recurse`?"));
        assert!(warnings[2].ends_with("did you mean `select=*.xml`?"));
    }

    #[test]
    fn a_server_gets_its_own_parameters_as_written() {
        let uri = parse("https://host/c.xml?sig=a%3Bb%26c&select=*.xml;page=2").unwrap();
        assert_eq!(uri.source.as_str(), "https://host/c.xml?sig=a%3Bb%26c&page=2");
        assert!(uri.options.select.is_some() && uri.warnings.is_empty());
    }

    #[test]
    fn bad_values_are_invalid() {
        for query in ["recurse=maybe", "layout=", "encoding=klingon", "content-type=xml", "metadata=2", "select=%"] {
            assert_eq!(parse(&format!("d?{query}")).unwrap_err().kind(), ErrorKind::Invalid, "{query}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(1024))]

        #[test]
        fn any_text_parses_or_is_invalid(text in "(file:|http://|db:)?(\\PC|[/?;&=%#\n]|select|recurse){0,12}") {
            match parse(&text) {
                Ok(uri) => prop_assert!(uri.source.fragment().is_none()),
                Err(error) => {
                    prop_assert_eq!(error.kind(), ErrorKind::Invalid);
                    prop_assert!(!error.message().contains('\n'));
                }
            }
        }
    }
}
