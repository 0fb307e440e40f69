//! A start tag as libxml2 reports it.

use std::ffi::c_int;

use super::strings::{bytes, items, string, unmask};
use super::sys::Text;

/// The prefix is empty if there is none.
#[derive(Clone, Copy)]
pub struct RawName<'a> {
    pub prefix: &'a [u8],
    pub local: &'a [u8],
}

pub struct RawAttribute<'a> {
    pub name: RawName<'a>,
    pub value: &'a [u8],
}

/// A start tag, read only as far as it is asked for. Its pointers are valid while it lives.
pub struct StartTag<'a> {
    pub(super) prefix: Text,
    pub(super) local: Text,
    pub(super) namespace: Text,
    pub(super) declarations: &'a [[Text; 2]],
    /// Local name, prefix, namespace, start of the value, end of the value.
    pub(super) attributes: &'a [[Text; 5]],
    pub(super) entity_url: Text,
    /// Line and column in the document itself.
    pub position: (u32, u32),
    /// Line and column in the file that it is written in, which may be an external entity.
    pub position_in_file: (u32, u32),
}

impl StartTag<'_> {
    pub fn name(&self) -> RawName<'_> {
        // SAFETY: see the type.
        unsafe { RawName { prefix: bytes(self.prefix), local: bytes(self.local) } }
    }

    /// Empty if it has none, or if it [is not resolved](Self::is_resolved).
    pub fn namespace(&self) -> &[u8] {
        // SAFETY: see the type.
        unsafe { bytes(self.namespace) }
    }

    /// Each prefix that it declares, with its namespace.
    pub fn declarations(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        // SAFETY: see the type.
        self.declarations.iter().map(|&[prefix, namespace]| unsafe { (bytes(prefix), bytes(namespace)) })
    }

    pub fn attributes(&self) -> impl Iterator<Item = RawAttribute<'_>> {
        // SAFETY: see the type. Both ends of a value lie in one buffer.
        self.attributes.iter().map(|&[local, prefix, _, start, end]| unsafe {
            let value = items(start.cast(), end.offset_from(start) as c_int);
            RawAttribute { name: RawName { prefix: bytes(prefix), local: bytes(local) }, value }
        })
    }

    /// Whether libxml2 found a namespace for every prefix.
    pub fn is_resolved(&self) -> bool {
        let resolved = |prefix: Text, namespace: Text| prefix.is_null() || !namespace.is_null();
        resolved(self.prefix, self.namespace) && self.attributes.iter().all(|fields| resolved(fields[1], fields[2]))
    }

    /// The URL of the external entity that it is written in.
    pub fn entity_url(&self) -> Option<String> {
        // SAFETY: see the type.
        unsafe { string(self.entity_url) }.map(|url| unmask(&url))
    }
}
