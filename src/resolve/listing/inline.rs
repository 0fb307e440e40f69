//! Members whose bytes come with the listing.

use std::io::Read;

use collectionfs_common::error::{IoContext, Result};

use crate::resolve::fetch::spool::Window;
use crate::resolve::member::entry::{Body, Source};

/// A member that a resolver gave as bytes. Its version is their hash.
pub struct Inline {
    pub content: InlineBytes,
    pub public: bool,
}

pub enum InlineBytes {
    Held(Vec<u8>),
    Spooled(Window),
}

impl Source for Inline {
    fn uri(&self) -> Option<&str> {
        None
    }

    fn open(&self, has: Option<&str>) -> Result<Option<Body<'_>>> {
        let mut hasher = blake3::Hasher::new();
        let reader: Box<dyn Read> = match &self.content {
            InlineBytes::Held(bytes) => {
                hasher.update(bytes);
                Box::new(&bytes[..])
            }
            InlineBytes::Spooled(window) => {
                hasher.update_reader(window.clone()).cannot("read from", &std::env::temp_dir())?;
                Box::new(window.clone())
            }
        };
        let version = format!("{}{}", hasher.finalize(), if self.public { " public" } else { "" });
        Ok((has != Some(&version)).then(|| Body::of_bytes(reader, version, self.public)))
    }
}
