//! An archive's item that has been chosen as a member.

use collectionfs_common::error::Error;

use crate::resolve::member::path::Name;

pub struct ChosenItem {
    /// The position in the index of the item that holds the member's bytes.
    pub position: usize,
    pub occurrence: usize,
    /// For a name that cannot be a member's: the name as written, and the reason.
    pub refusal: Option<Box<(Name, Error)>>,
}
