//! Members at `data:` URIs.

use std::io::Cursor;
use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::FileDependency;
use data_url::DataUrl;
use url::Url;

use crate::resolve::fetch::lister::Lister;
use crate::resolve::fetch::scan::MemberScheme;
use crate::resolve::member::entry::{Body, Origin, Source, declared_type};
use crate::resolve::member::path::Name;

pub const MEMBERS: MemberScheme = MemberScheme {
    name: |url, _| name_of(url),
    origin: |_, url, _, lister| Ok(Origin::Other(Arc::new(DataMember::new(url, lister)))),
    silent: false,
};

struct DataMember {
    uri: String,
    /// The local catalog that holds the URI, and so the bytes.
    container: Option<FileDependency>,
    public: bool,
}

impl DataMember {
    fn new(url: &Url, lister: &Lister) -> Self {
        let container = match lister {
            Lister::Catalog { container, .. } => container.dependency.clone(),
            Lister::User { .. } => None,
        };
        Self { uri: url.to_string(), container, public: lister.referral().public }
    }
}

impl Source for DataMember {
    fn uri(&self) -> Option<&str> {
        Some(&self.uri)
    }

    /// The member has no version, because decoding it again is as cheap as comparing one.
    fn open(&self, _has: Option<&str>) -> Result<Option<Body<'_>>> {
        let invalid = |reason: &dyn std::fmt::Display| Error::unavailable(format!("invalid `data:` URI: {reason}"));
        let parsed = DataUrl::process(&self.uri).map_err(|error| invalid(&error))?;
        let (bytes, _) = parsed.decode_to_vec().map_err(|error| invalid(&format_args!("bad base64: {error}")))?;
        // Neither of these charsets is kept: US-ASCII is the default of a `data:` URI, and every kind falls back on
        // UTF-8.
        let is_informative =
            |charset: &&str| !["us-ascii", "utf-8"].iter().any(|usual| usual.eq_ignore_ascii_case(charset));
        let charset = parsed.mime_type().get_parameter("charset").filter(is_informative);
        Ok(Some(Body {
            reader: Box::new(Cursor::new(bytes)),
            version: None,
            media_type: declared_type(media_type(&self.uri).as_deref(), charset),
            modified: None,
            executable: false,
            container: self.container.clone(),
            public: self.public,
        }))
    }
}

/// The type that the URI spells out. The implied default, `text/plain`, is left out, since the bytes say more.
fn media_type(uri: &str) -> Option<String> {
    let parsed = DataUrl::process(uri).ok().filter(|_| !uri.starts_with("data:,") && !uri.starts_with("data:;"))?;
    Some(format!("{}/{}", parsed.mime_type().type_, parsed.mime_type().subtype))
}

/// The member's name: `data`, with the extension of its type.
fn name_of(url: &Url) -> Name {
    let media_type = media_type(url.as_str()).unwrap_or_default();
    let mut words = media_type.split(['/', '+']).skip(1).map(|word| if word == "plain" { "txt" } else { word });
    match words.find(|word| !mime_guess::from_ext(word).is_empty()) {
        Some(extension) => format!("data.{extension}").as_bytes().into(),
        None => b"data"[..].into(),
    }
}
