//! A DTD with its modules and parameter entities expanded, from which a document's part can be picked.

use std::collections::{BTreeSet, HashMap, HashSet};

use collectionfs_common::text::{Charset, declared_encoding};

use crate::libxml::{Declaration, Subject};
use crate::xml_names::is_name_char;

#[derive(Default)]
pub struct FlatDtd {
    /// The declarations that every document gets: notations, unparsed entities, and those of non-ASCII names.
    common: String,
    /// The other declarations, keyed by how a use of the element or entity starts, as `<p` or `&nbsp`.
    on_use: HashMap<Vec<u8>, String>,
    /// The replacement text of each entity, by the same key. `None` if it is in a file.
    entities: HashMap<Vec<u8>, Option<String>>,
}

impl FlatDtd {
    pub fn new(declarations: Vec<Declaration>) -> Self {
        let mut flat = Self::default();
        for Declaration { subject, text } in declarations {
            let key = match subject {
                Subject::Element(name) => format!("<{name}"),
                Subject::Entity(name, replacement) => {
                    flat.entities.entry(format!("&{name}").into()).or_insert(replacement);
                    format!("&{name}")
                }
                Subject::UnparsedEntity(name) => {
                    // The first declaration of a name is binding, so a parsed entity of this name must stay ahead.
                    flat.common.extend(flat.on_use.remove(format!("&{name}").as_bytes()));
                    String::new()
                }
                Subject::ParameterEntity(_) | Subject::Notation => String::new(),
            };
            // Only an ASCII name has the same bytes in each encoding that documents use.
            let is_findable = !key.is_empty() && key.is_ascii();
            let place = if is_findable { flat.on_use.entry(key.into()).or_default() } else { &mut flat.common };
            place.push_str(&text);
        }
        flat
    }

    /// The declarations that bear on a document with this internal subset. `None` if that cannot be told without
    /// reading other files.
    pub fn used_by(&self, document: &[u8], internal: &[Declaration]) -> Option<String> {
        if !has_ascii_markup(document) {
            return None;
        }
        let mut unread = vec![document];
        for declaration in internal {
            if let Subject::Entity(_, replacement) = &declaration.subject {
                unread.push(replacement.as_ref()?.as_bytes());
            }
        }
        for (_, replacement) in self.entities.iter().filter(|(key, _)| !key.is_ascii()) {
            unread.push(replacement.as_ref()?.as_bytes());
        }
        let (mut text, mut seen) = (format!(" {}", self.common), HashSet::new());
        while let Some(bytes) = unread.pop() {
            for key in mentions(bytes).filter(|key| seen.insert(*key)) {
                text.extend(self.on_use.get(key).map(String::as_str));
                if let Some(replacement) = self.entities.get(key) {
                    unread.push(replacement.as_ref()?.as_bytes());
                }
            }
        }
        // libxml2 validates an undeclared `<p:a>` by the declaration of `a`.
        let unprefixed: BTreeSet<_> = seen.iter().filter_map(|key| without_prefix(key)).collect();
        let unseen = unprefixed.iter().filter(|key| !seen.contains(key.as_slice()));
        text.extend(unseen.filter_map(|key| self.on_use.get(key)).map(String::as_str));
        Some(text)
    }

    pub fn whole(&self) -> String {
        self.on_use.values().fold(format!(" {}", self.common), |all, one| all + one)
    }
}

/// Whether a document's tags can be found by searching its bytes. In EBCDIC or UTF-7 they cannot.
fn has_ascii_markup(document: &[u8]) -> bool {
    memchr::memmem::find(document, b"<!DOCTYPE").is_some()
        && declared_encoding(document).is_none_or(|label| Charset::labelled(label).is_some())
}

/// `<a` for `<p:a`.
fn without_prefix(key: &[u8]) -> Option<Vec<u8>> {
    let name = key.strip_prefix(b"<")?;
    Some([b"<", &name[memchr::memchr(b':', name)? + 1..]].concat())
}

/// Each `<name` and `&name`. Some may be in comments, which does no harm.
fn mentions(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    memchr::memchr2_iter(b'<', b'&', bytes).map(|start| {
        let is_in_name = |byte: &&u8| **byte == b':' || byte.is_ascii() && is_name_char(char::from(**byte));
        &bytes[start..=start + bytes[start + 1..].iter().take_while(is_in_name).count()]
    })
}
