//! Members that a custom resolver reads only when their stamp is new.

use std::io::Cursor;

use collectionfs_common::error::Result;

use crate::resolve::member::entry::{Body, Source};

/// A member whose version is the resolver's stamp.
pub struct StampedSource {
    version: String,
    read: Box<dyn Fn() -> Result<Vec<u8>> + Send + Sync>,
}

impl StampedSource {
    pub fn new(stamp: &str, read: impl Fn() -> Result<Vec<u8>> + Send + Sync + 'static) -> Self {
        // The version of inline bytes is their hash. The prefix keeps a stamp from ever being equal to one of those.
        Self { version: format!("stamp {stamp}"), read: Box::new(read) }
    }
}

impl Source for StampedSource {
    fn uri(&self) -> Option<&str> {
        None
    }

    fn open(&self, has: Option<&str>) -> Result<Option<Body<'_>>> {
        if has == Some(&self.version) {
            return Ok(None);
        }
        Ok(Some(Body::of_bytes(Box::new(Cursor::new((self.read)()?)), self.version.clone(), false)))
    }
}
