//! Which libxml2 the program runs with.

use super::{strings, sys};

/// The version of the library that is loaded, such as `20914`. Any process may ask for it.
pub fn version() -> String {
    // SAFETY: it is a C string that never changes.
    unsafe { strings::string(sys::xmlParserVersion) }.unwrap_or_default().into_owned()
}
