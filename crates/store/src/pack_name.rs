//! The names of packs.

use std::io;

use rustix::rand::{GetRandomFlags, getrandom};
use serde::{Deserialize, Serialize};

use super::frame::PackMark;

/// A random number, so that no name is ever used for two packs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PackName([u8; 16]);

impl PackName {
    pub fn random() -> io::Result<Self> {
        let mut bytes = [0; 16];
        getrandom(&mut bytes, GetRandomFlags::empty())?;
        Ok(Self(bytes))
    }

    pub fn parse(file_name: &str) -> Option<Self> {
        let name = Self(u128::from_str_radix(file_name.strip_suffix(".pack")?, 16).ok()?.to_be_bytes());
        (name.file_name() == file_name).then_some(name)
    }

    pub fn file_name(self) -> String {
        format!("{:032x}.pack", u128::from_be_bytes(self.0))
    }

    pub fn mark(self) -> PackMark {
        self.0.as_chunks().0[0]
    }

    /// Another name for the same bytes, which can be read only under a name with the same mark.
    pub fn with_same_mark(self) -> io::Result<Self> {
        let mut name = Self::random()?;
        name.0[..8].copy_from_slice(&self.mark());
        Ok(name)
    }
}
