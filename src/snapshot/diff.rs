//! What differs between two snapshots.

use std::sync::Arc;

use blake3::Hash;
use triomphe::Arc as SlimArc;

use super::{Child, Member, Snapshot};
use crate::resolve::Name;

/// A path that is another inode than it was. The hashes are equal if only its attributes changed.
#[derive(Clone)]
pub struct Change {
    pub path: Name,
    pub before: Option<Hash>,
    pub after: Option<Hash>,
}

/// Sorted by path. Most members stand in both in the same order, so they are walked side by side.
pub fn changes<'a>(old: &'a Snapshot, new: &'a Snapshot) -> Vec<Change> {
    let counterpart = |snapshot: &'a Snapshot, member: Member| match snapshot.find(member.path) {
        Some(Child::File(found)) => Some(found),
        _ => None,
    };
    let mut changes = Vec::new();
    let mut note = |path: &Name, before: Option<Member>, after: Option<Member>| {
        if before.map(|member| member.document.serial) != after.map(|member| member.document.serial) {
            let [before, after] = [before, after].map(|member| member.map(|member| *member.document.content.hash()));
            changes.push(Change { path: path.clone(), before, after });
        }
    };
    let (mut olds, mut news) = (old.members().peekable(), new.members().peekable());
    loop {
        let (was, is) = (olds.peek().copied(), news.peek().copied());
        if let (Some(was), Some(is)) = (was, is)
            && (Arc::ptr_eq(was.path, is.path) || was.path == is.path)
        {
            if !SlimArc::ptr_eq(was.document, is.document) {
                note(was.path, Some(was), Some(is));
            }
            olds.next();
            news.next();
        } else if let Some(is) = is.filter(|&is| was.is_none() || counterpart(old, is).is_none()) {
            note(is.path, counterpart(old, is), news.next());
        } else if let Some(was) = was {
            note(was.path, olds.next(), counterpart(new, was));
        } else {
            break;
        }
    }
    changes.sort_unstable_by(|a, b| a.path.cmp(&b.path));
    changes.dedup_by(|a, b| a.path == b.path);
    changes
}
