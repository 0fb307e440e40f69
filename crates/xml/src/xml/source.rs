//! A document that is about to be parsed.

use collectionfs_common::text::Charset;
use url::Url;

/// The bytes of a member, an included document or a schema, with what a parser must know about them.
pub struct XmlSource<'a> {
    pub bytes: &'a [u8],
    pub url: &'a Url,
    /// The encoding that came with it, for a document that does not name its own.
    pub charset: Option<Charset>,
    /// Its DTD must be readable even if no entity is needed from it.
    pub needs_dtd: bool,
}
