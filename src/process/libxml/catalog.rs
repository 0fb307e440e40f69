//! The system's XML catalog: `$XML_CATALOG_FILES`, or else `/etc/xml/catalog`.

use std::cell::RefCell;
use std::ffi::{CString, c_int};
use std::io::Read;
use std::ptr::{null, null_mut};

use url::Url;

use super::handler::NoLoads;
use super::hooks::{Session, input_buffer, string};
use super::sys::{self, Opaque, Text};
use crate::local::{Witness, open_regular};
use crate::uri::file_path;

thread_local! {
    /// The catalog files that libxml2 holds parsed.
    static READ: RefCell<Vec<Witness>> = const { RefCell::new(Vec::new()) };
}

/// What the catalog maps a resource to, and the catalog files that the answer may depend on.
pub fn resolve(url: &str, public_id: Option<&str>) -> (Option<String>, Vec<Witness>) {
    if !READ.with_borrow(|read| read.iter().all(Witness::still_holds)) {
        READ.take();
        // SAFETY: nothing of the catalog is borrowed, and the next look-up loads it again.
        unsafe { sys::xmlCatalogCleanup() };
    }
    let url = CString::new(url).unwrap_or_default();
    let public_id = public_id.and_then(|id| CString::new(id).ok());
    // SAFETY: the arguments are C strings or null, and each answer is ours to free.
    let mapped = Session::new(&mut NoLoads).run(|| unsafe {
        take(sys::xmlCatalogResolve(public_id.as_ref().map_or(null(), |id| id.as_ptr()), url.as_ptr()))
            .or_else(|| take(sys::xmlCatalogResolveURI(url.as_ptr())))
    });
    (mapped, READ.with_borrow(Vec::clone))
}

/// # Safety
/// `text` is null, or a C string that libxml2 allocated and nothing else holds.
unsafe fn take(text: Text) -> Option<String> {
    // SAFETY: the caller's promise. `xmlMemGet` skips its null arguments.
    unsafe {
        let copy = string(text)?.into_owned();
        let mut free = None;
        sys::xmlMemGet(&raw mut free, null_mut(), null_mut(), null_mut());
        free?(text.cast_mut().cast());
        Some(copy)
    }
}

/// Replaces libxml2's own opening of files and URLs, which only catalogs still reach.
pub(super) unsafe extern "C" fn open(location: Text, _encoding: c_int) -> Opaque {
    // SAFETY: libxml2 passes a C string.
    let location = unsafe { string(location) }.unwrap_or_default();
    read(&location).and_then(|bytes| input_buffer(&bytes).ok()).unwrap_or(null_mut())
}

fn read(location: &str) -> Option<Vec<u8>> {
    let path = match Url::parse(location) {
        Ok(url) => file_path(&url)?,
        Err(_) => std::path::absolute(location).ok()?,
    };
    READ.with_borrow_mut(|read| {
        if !read.iter().any(|witness| witness.path == path) {
            read.push(Witness::take(&path));
        }
    });
    let mut bytes = Vec::new();
    open_regular(&path).ok()?.0.read_to_end(&mut bytes).ok()?;
    Some(bytes)
}
