//! Where an element is written, which may be in an included file or an external entity.

use collectionfs_common::error::Position;
use collectionfs_common::uri::show_url;
use url::Url;

use crate::tree::{Node, Tag, XmlTree, elements};

/// Where an element is written. The default is the top of the member, and [`Location::enter`] leads down from there.
#[derive(Clone, Copy, Default)]
pub struct Location<'a> {
    /// The included file that the element is in, with the position of the outermost include, which is in the member.
    included: Option<(&'a Url, Position)>,
    /// The same for the external entity that the element is in. If both are set, this one is reported.
    entity: Option<(&'a Url, Position)>,
    position: Option<Position>,
}

impl<'a> Location<'a> {
    /// A location with no position, in a file to which the member leads at `reference`.
    pub fn in_file(file: &'a Url, reference: Position) -> Self {
        Self { included: Some((file, reference)), ..Self::default() }
    }

    pub fn position(self) -> Option<Position> {
        self.position
    }

    #[must_use]
    pub fn at(self, position: Position) -> Self {
        Self { position: Some(position), ..self }
    }

    /// The file that the element is in, and the position in the member that leads there. `None` for the member itself.
    pub(super) fn other_file(self) -> Option<(&'a Url, Position)> {
        self.entity.or(self.included)
    }

    fn file(self) -> Option<&'a Url> {
        self.other_file().map(|(file, _)| file)
    }

    /// The end of a message about a duplicate at `self`, which says where the `first` is.
    pub fn pointing_to_first(self, first: Location) -> String {
        // HTML has no positions.
        let Some((line @ 1.., _)) = first.position else { return String::new() };
        match first.file() {
            file if file == self.file() => format!("; the first is on line {line}"),
            Some(file) => format!("; the first is on line {line} of {}", show_url(file)),
            None => format!("; the first is on line {line} of the member itself"),
        }
    }

    /// The location of the first element among or below `nodes` that is wanted. Their parent is at `self`.
    pub fn find(self, nodes: &'a [Node], is_wanted: &impl Fn(&Tag) -> bool) -> Option<Self> {
        elements(nodes).find_map(|element| match self.enter(&element.tag) {
            location if is_wanted(&element.tag) => Some(location),
            location => location.find(&element.children, is_wanted),
        })
    }

    /// The location of a child of the element that is at `self`.
    #[must_use]
    pub fn enter(self, child: &'a Tag) -> Self {
        let included = match child.included_from.as_deref() {
            Some((file, include)) => Some((file, self.included.map_or(*include, |(_, outermost)| outermost))),
            None => self.included,
        };
        let reference = included.map(|(_, outermost)| outermost).or(child.position);
        match child.written_in.as_ref().zip(reference) {
            Some(((file, position), reference)) => {
                Self { included, entity: Some((file, reference)), position: Some(*position) }
            }
            None => Self { included, entity: None, position: child.position },
        }
    }

    /// The location of an element that is given by its index among its parent's elements at each level.
    pub fn of_path(document: &'a XmlTree, path: &[usize]) -> Self {
        let (mut location, mut nodes) = (Self::default(), &document.children);
        for &index in path {
            let Some(element) = elements(nodes).nth(index) else { break };
            (location, nodes) = (location.enter(&element.tag), &element.children);
        }
        location
    }
}
