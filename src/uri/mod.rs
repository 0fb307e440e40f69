//! Collection URIs: from text to a source and validated options, with no I/O.

mod name_encoding;
mod options;
mod pattern;
mod query;

use std::collections::HashMap;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::{one_line, shell_word};
use collectionfs_common::uri::{file_path, file_uri, redact, resolve, set_query, show_url, spelled};
use collectionfs_xml::Processing;
pub use name_encoding::NameEncoding;
pub use options::{KEYWORDS, Layout, Mtime, OnError, Options, Override, REMOTE_KEYWORDS, parse_flag};
pub use pattern::Pattern;
use query::Query;
use url::Url;

/// A parsed collection URI.
#[derive(Clone, Debug, PartialEq)]
pub struct CollectionUri {
    /// Where the members come from. It may hold credentials: show it through [`show_url`].
    ///
    /// For a server or a resolver, this keeps the parts of the query that are not options.
    pub source: Url,
    /// The whole query as it was written.
    pub query: Option<String>,
    pub options: Options,
    /// A warning for each part of the URI that was ignored.
    pub warnings: Vec<String>,
    /// The whole query is options, because there is no server or resolver to pass any of it to.
    owns_query: bool,
}

impl CollectionUri {
    /// [`CollectionUri::parse_among`], where no scheme has a custom resolver.
    pub fn parse(text: &str, base: Option<&Url>) -> Result<Self> {
        Self::parse_among(text, base, |_| false)
    }

    /// Parses a URI and its options. `is_custom` says which schemes have a custom resolver, whose URIs get no built-in
    /// meaning.
    pub fn parse_among(text: &str, base: Option<&Url>, is_custom: impl Fn(&str) -> bool) -> Result<Self> {
        let mut warnings = Vec::new();
        let (text, fragment) = split(text, '#');
        if let Some(fragment) = fragment {
            let fragment = one_line(fragment);
            if fragment.contains('#') {
                let text = redact(text);
                return Err(Error::invalid(format!("`{text}#{fragment}` has two `#`; write a literal `#` as `%23`")));
            }
            warnings.push(format!("ignoring the fragment `#{fragment}`; write a literal `#` as `%23`"));
        }
        let (location, query) = split(text, '?');
        let mut source = resolve(location, base)?;
        let scheme = source.scheme();
        let owns_query = scheme == "file"
            || (matches!(scheme, "s3" | "snapshot+s3" | "snapshot+file") || is_git(&source)) && !is_custom(scheme);
        if owns_query && scheme == "git+file" {
            let repository = resolve(location.split_once('+').map_or(location, |(_, inner)| inner), base)?;
            let path = file_path(&repository).ok_or_else(|| Error::invalid("`git+file:` needs a local path"))?;
            source = resolve(&format!("git+{}", file_uri(&path)), None)?;
        }
        let mut uri =
            Self { source, owns_query, query: query.map(str::to_owned), options: Options::default(), warnings };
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

    /// The same collection with options that were given apart from the URI, which win over its own.
    pub fn with_overrides(mut self, overrides: &[Override], base: Option<&Url>) -> Result<Self> {
        self.set_options(overrides.iter().map(|Override { keyword, value }| (keyword.as_str(), value.as_str())), base)?;
        Ok(self)
    }

    /// The text that a store files this source's pins under. The query's separators and escapes make no difference to
    /// it. Its form must never change, or pins would be lost.
    pub fn identity(&self) -> String {
        let (text, mut source) = (spelled(&self.source), self.source.clone());
        if let (_, Some(query)) = split(&text, '?') {
            let parts: Vec<&str> = query.split([';', '&']).filter(|part| !part.replace("%20", "").is_empty()).collect();
            source.set_query(Some(&*parts.join("&")).filter(|query| !query.is_empty()));
        }
        show_url(&source)
    }

    /// Whether both give the same collection, however they were written.
    pub fn means_the_same_as(&self, other: &Self) -> bool {
        let built_in = self.owns_query || matches!(self.source.scheme(), "http" | "https");
        self.source == other.source && self.options == other.options && (built_in || self.query == other.query)
    }

    /// `options` as a user would type them for this source: a query, and then `-o` for those that no query can hold.
    pub fn typed(&self, options: &Options) -> String {
        let (mut query, mut flags, mut lists) = (Vec::new(), String::new(), String::new());
        let mut described = options.describe();
        described.sort();
        // Giving `on-error`, even with its default value, asks for members to be parsed.
        described.retain(|(keyword, _)| *keyword != "on-error" || options.processing.checked);
        for (keyword, value) in described {
            if Processing::LISTS.contains(&keyword) && value.contains(' ') {
                // Only a configuration can hold a list, so it is shown in a shell comment.
                lists += &format!(" # {keyword} = {:?}", value.split(' ').collect::<Vec<_>>());
                continue;
            }
            match query::escape(&value).filter(|_| self.keywords().contains(&keyword)) {
                Some(escaped) => query.push(format!("{keyword}={escaped}")),
                None => flags += &format!(" -o {}", shell_word(&format!("{keyword}={value}"))),
            }
        }
        query.join(";") + &flags + &lists
    }

    /// The keywords that are ours in this URI's query.
    fn keywords(&self) -> &'static [&'static str] {
        if self.owns_query || self.source.scheme().starts_with("snapshot+http") { &KEYWORDS } else { REMOTE_KEYWORDS }
    }

    /// If an option is given twice, the last value counts. For an option that takes a list, such as `schema`, that gets a
    /// warning, since the user may have meant both.
    fn set_options<'a>(&mut self, options: impl Iterator<Item = (&'a str, &'a str)>, base: Option<&Url>) -> Result<()> {
        let mut given = HashMap::new();
        for (keyword, value) in options {
            self.options.set(keyword, value, base)?;
            let Some(earlier) = given.insert(keyword, value).filter(|earlier| *earlier != value) else { continue };
            let warning = format!(
                "ignoring `{keyword}={}`, since `{keyword}` is given again; to obey both, list them in a configuration",
                one_line(&redact(earlier))
            );
            if Processing::LISTS.contains(&keyword) && !self.warnings.contains(&warning) {
                self.warnings.push(warning);
            }
        }
        Ok(())
    }

    fn read_query(&mut self, query: &str, base: Option<&Url>) -> Result<()> {
        let Query { options, foreign, warnings } = Query::parse(query, self.keywords(), self.owns_query)?;
        self.warnings.extend(warnings);
        self.set_options(options.iter().map(|(keyword, value)| (*keyword, value.as_str())), base)?;
        if !foreign.is_empty() {
            let all = self.source.query().map_or(foreign.clone(), |own| format!("{own}&{foreign}"));
            set_query(&mut self.source, &all);
        }
        Ok(())
    }
}

pub fn is_git(url: &Url) -> bool {
    url.scheme().starts_with("git+")
}

fn split(text: &str, separator: char) -> (&str, Option<&str>) {
    text.split_once(separator).map_or((text, None), |(before, after)| (before, Some(after)))
}

#[cfg(test)]
mod tests {
    use collectionfs_common::error::ErrorKind;
    use proptest::prelude::*;

    use super::*;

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
        for (written, sent) in [
            ("a=1;b=2&&c='%27|%zz&", Some("a=1;b=2&&c='%27|%zz&")),
            ("a=1;recurse=yes;b=2", Some("a=1;b=2")),
            ("a=1;recurse=yes&b=2", Some("a=1&b=2")),
            ("recurse=yes&a=1&amp;b;copy=yes;", Some("a=1&b")),
            ("name-encoding=x;snapshot=3", Some("name-encoding=x;snapshot=3")),
            ("recurse=yes;;", None),
        ] {
            let url = spelled(&parse(&format!("https://host/c.xml?{written}")).unwrap().source);
            assert_eq!(url.split_once('?').map(|(_, query)| query), sent);
        }
    }

    #[test]
    fn a_built_in_scheme_takes_every_option_unless_a_resolver_has_it() {
        let git = parse("git+file:a b/?rev=v1;decompress=yes").unwrap();
        assert_eq!((git.source.as_str(), git.options.rev.as_deref()), ("git+file:///base/a%20b", Some("v1")));
        assert!(parse("s3://b/p/?decompress=yes").unwrap().options.processing.decompress);
        for text in ["git+file:a?rev=-1", "s3://b/p/?decompress=9"] {
            assert_eq!(CollectionUri::parse_among(text, None, |_| true).unwrap().source.as_str(), text);
        }
    }

    #[test]
    fn a_sources_identity_is_the_one_that_existing_stores_have() {
        for (written, identity) in [
            ("d?recurse=yes", "/base/d"),
            ("https://ann:secret@host/c?a='1';;select=x;b&", "https://host/c?a=%271%27&b"),
            ("db:books?a='1';b", "db:books?a='1'&b"),
            ("db:books?;", "db:books"),
        ] {
            assert_eq!(parse(written).unwrap().identity(), identity);
        }
    }

    #[test]
    fn bad_values_are_invalid() {
        for query in ["recurse=maybe", "layout=", "encoding=klingon", "content-type=xml", "metadata=2", "select=%"] {
            assert_eq!(parse(&format!("d?{query}")).unwrap_err().kind(), ErrorKind::Invalid, "{query}");
        }
    }

    proptest! {
        #![proptest_config(collectionfs_testing::seeded(1024))]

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
