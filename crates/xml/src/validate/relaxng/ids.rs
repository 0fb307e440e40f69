//! Ids are unique and references lead to one, as RELAX NG DTD Compatibility asks. The crate works out
//! which attributes those are, but checks them only in trees of its own parser.

use std::collections::HashSet;

use teixml::relaxng::{IdType, IdTypes};

use crate::xml::reader::ElementError;
use crate::xml::tree::{Element, elements};
use collectionfs_common::error::Diagnostic;

pub fn check(root: &Element, types: &IdTypes) -> Result<(), ElementError> {
    if types.is_empty() {
        return Ok(());
    }
    let mut ids = HashSet::new();
    each_token(root, types, &mut vec![0], &mut |is_id, token| {
        (is_id && !ids.insert(token)).then_some("is already the id of another element")
    })?;
    each_token(root, types, &mut vec![0], &mut |is_id, token| {
        (!is_id && !ids.contains(token)).then_some("is the id of no element")
    })
}

/// Asks what is wrong with each id and each reference.
fn each_token<'a>(
    element: &'a Element,
    types: &IdTypes,
    path: &mut Vec<usize>,
    wrong: &mut impl FnMut(bool, &'a str) -> Option<&'static str>,
) -> Result<(), ElementError> {
    let owner = &element.tag.name;
    for attribute in &element.tag.attributes {
        let name = &attribute.name;
        let Some(kind) = types.get((&owner.namespace, &owner.local), (&name.namespace, &name.local)) else { continue };
        for token in attribute.value.split_ascii_whitespace() {
            if let Some(why) = wrong(kind == IdType::Id, token) {
                let message = format!("the attribute `{name}` of `{owner}`: `{token}` {why}");
                return Err((Diagnostic::error(message), path.clone()));
            }
        }
    }
    for (index, child) in elements(&element.children).enumerate() {
        path.push(index);
        each_token(child, types, path, wrong)?;
        path.pop();
    }
    Ok(())
}
