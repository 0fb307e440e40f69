//! Members at `s3:` URIs, which a catalog or a resolver names.

use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_transport::s3::S3Fetched;
use url::Url;

use super::bucket::S3Location;
use crate::resolve::fetch::lister::Lister;
use crate::resolve::fetch::scan::{MemberScheme, Scan};
use crate::resolve::member::entry::{Body, Origin, Source};
use crate::resolve::member::href;
use crate::resolve::member::path::Name;

pub const MEMBERS: MemberScheme = MemberScheme { name: href::name_of, origin, silent: true };

fn origin(scan: &Arc<Scan>, url: &Url, _: &Name, lister: &Lister) -> Result<Origin> {
    let location = S3Location::of(url, scan)?;
    if location.key.is_empty() || location.key.ends_with('/') {
        return Err(Error::unavailable("it is a prefix, and a member must be one object"));
    }
    Ok(Origin::Other(Arc::new(S3Member {
        uri: location.uri_of(b""),
        location,
        is_listed_openly: lister.referral().public,
    })))
}

struct S3Member {
    location: S3Location,
    /// Whoever listed the member needed no secret to learn its URI.
    is_listed_openly: bool,
    uri: String,
}

impl Source for S3Member {
    fn uri(&self) -> Option<&str> {
        Some(&self.uri)
    }

    fn open(&self, has: Option<&str>) -> Result<Option<Body<'_>>> {
        let public = self.is_listed_openly && self.location.client.is_anonymous()?;
        let audience = if public { "public " } else { "private " };
        match self.location.client.fetch(&self.location.key, has.and_then(|has| has.strip_prefix(audience)))? {
            S3Fetched::Unchanged => Ok(None),
            S3Fetched::Missing => Err(Error::unavailable("the bucket has no such key")),
            S3Fetched::Denied(error) => Err(error),
            S3Fetched::Object { reader, etag, modified } => Ok(Some(Body {
                reader,
                version: etag.map(|etag| format!("{audience}{etag}")),
                media_type: None,
                modified: modified.and_then(Timestamp::of),
                executable: false,
                container: None,
                public,
            })),
        }
    }
}
