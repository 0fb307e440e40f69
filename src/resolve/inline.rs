//! Members whose bytes come with the listing.

use super::member::{Body, Source};
use crate::error::Result;

pub struct Bytes {
    bytes: Vec<u8>,
    public: bool,
}

impl Bytes {
    pub fn new(bytes: Vec<u8>, public: bool) -> Self {
        Self { bytes, public }
    }
}

impl Source for Bytes {
    fn uri(&self) -> Option<&str> {
        None
    }

    fn open(&self, has: Option<&str>) -> Result<Option<Body<'_>>> {
        let version = blake3::hash(&self.bytes).to_string();
        Ok((has != Some(&version)).then(|| Body {
            reader: Box::new(&self.bytes[..]),
            version: Some(version),
            media_type: None,
            modified: None,
            container: None,
            public: self.public,
        }))
    }
}
