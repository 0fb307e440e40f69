//! The names that users give to collections and snapshots.

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::{one_line, suggestion};

/// Refuses a name that could not be a directory beside `.default`, or a file in the store.
pub fn check_name(name: &str) -> Result<()> {
    if name.is_empty()
        || name.len() > 200
        || name.starts_with('.')
        || name.contains(|c: char| c == '/' || c.is_control())
    {
        return Err(Error::usage(format!(
            "`{}` cannot be a name: use 1 to 200 bytes, with no `/`, no control character and no `.` in front",
            one_line(name)
        )));
    }
    Ok(())
}

/// Whether some text may be a snapshot's id, or the start of one. Fewer than six digits are more likely a mistyped name.
pub fn may_be_id(text: &str) -> bool {
    text.len() >= 6 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// The message for an unknown collection, with the nearest known name if one is close.
pub fn no_such_collection<'a>(name: &str, known: impl IntoIterator<Item = &'a String>) -> String {
    let suggestion = suggestion(name, known.into_iter().map(String::as_str));
    format!("there is no collection `{}`{suggestion}", one_line(name))
}
