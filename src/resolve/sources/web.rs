//! Sources and members at `http:` and `https:` URIs.

use std::sync::Arc;

use collectionfs_common::error::Result;
use collectionfs_transport::http::Referral;
use url::Url;

pub use super::file::list;
use crate::resolve::fetch::scan::{MemberScheme, Scan};
use crate::resolve::member::entry::{Body, Origin, Source, declared_type};
use crate::resolve::member::href;

pub const MEMBERS: MemberScheme = MemberScheme {
    name: href::name_of,
    origin: |scan, url, _, lister| {
        let (scan, url, referral) = (scan.clone(), lister.authorize(url), lister.referral());
        Ok(Origin::Other(Arc::new(HttpMember { uri: href::shown(&url), scan, url, referral })))
    },
    silent: true,
};

/// A member at an `http:` or `https:` URI.
struct HttpMember {
    scan: Arc<Scan>,
    url: Url,
    referral: Referral,
    uri: String,
}

impl HttpMember {
    /// Whether the server's type is worth keeping. A server usually guesses the type from the name, and less well than
    /// we do. So its type counts only if the URL has a query, or has no extension that we know.
    fn is_informative(&self, media_type: &str) -> bool {
        let name_gives_type = self.url.query().is_none() && !mime_guess::from_path(self.url.path()).is_empty();
        !name_gives_type && !matches!(media_type, "text/plain" | "application/octet-stream" | "binary/octet-stream")
    }

    fn has_gzip_name(&self) -> bool {
        let path = self.url.path().to_ascii_lowercase();
        [".gz", ".tgz", ".svgz"].iter().any(|extension| path.ends_with(extension))
    }
}

impl Source for HttpMember {
    fn uri(&self) -> Option<&str> {
        Some(&self.uri)
    }

    fn open(&self, has: Option<&str>) -> Result<Option<Body<'_>>> {
        let Some(response) = self.scan.client.get(&self.url, self.referral, has)? else { return Ok(None) };
        let informative_type = response.media_type.as_deref().filter(|media_type| self.is_informative(media_type));
        let is_gzip_file =
            self.has_gzip_name() || matches!(informative_type, Some("application/gzip" | "application/x-gzip"));
        let is_html = response.media_type.as_deref().is_some_and(|media_type| media_type.contains("html"));
        // Servers label all that they send as UTF-8, so that label is kept only for HTML, where it overrules the
        // document.
        let charset = response.charset.as_deref().filter(|charset| is_html || !charset.eq_ignore_ascii_case("utf-8"));
        // With a content coding, the type describes the unpacked bytes, and not the gzip file that is served.
        let is_described = !(is_gzip_file && response.body.is_compressed());
        Ok(Some(Body {
            media_type: declared_type(informative_type, charset).filter(|_| is_described),
            reader: response.body.decode(is_gzip_file)?,
            version: response.validator,
            modified: response.modified,
            executable: false,
            container: None,
            public: response.referral.public,
        }))
    }
}
