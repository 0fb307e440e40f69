//! What libxml2 tells, and asks of, its caller. Text is UTF-8.

use super::tag::StartTag;

/// An error ends the parse with that message.
pub type Handled<T = ()> = Result<T, String>;

/// The first thing that went wrong.
#[derive(Debug, Default)]
pub struct ParseFailure {
    pub message: String,
    /// Line and column in the document itself.
    pub position: Option<(u32, u32)>,
    /// The URL and line of the DTD, entity or schema that has the error.
    pub within: Option<(String, u32)>,
    /// The invalid element, by its index among its parent's elements at each level.
    pub element: Vec<usize>,
}

impl From<String> for ParseFailure {
    fn from(message: String) -> Self {
        Self { message, ..Self::default() }
    }
}

pub struct Resource {
    /// What references inside it resolve against.
    pub url: String,
    pub bytes: Vec<u8>,
}

impl Resource {
    /// What stands in for a part of a DTD that is not read.
    pub fn blank(url: &str) -> Self {
        Self { url: url.to_owned(), bytes: b" ".to_vec() }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AttributeType {
    Id,
    /// `IDREF` or `IDREFS`.
    IdRefs,
    /// `ENTITY` or `ENTITIES`.
    Entities,
    #[default]
    Other,
}

/// One declaration of a DTD.
pub struct Declaration {
    pub subject: Subject,
    /// The declaration with parameter entities expanded. It is empty for a parameter entity or an external entity.
    pub text: String,
}

/// What a declaration is about.
pub enum Subject {
    /// An element, or one of its attributes.
    Element(String),
    /// A parsed general entity, with its replacement text unless it is external.
    Entity(String, Option<String>),
    UnparsedEntity(String),
    ParameterEntity(String),
    Notation,
}

/// A handler that has nothing to load and ignores every event.
pub struct NoLoads;

impl Handler for NoLoads {}

/// Receives a document's events, with entities expanded and default attributes added.
#[allow(unused_variables)]
pub trait Handler {
    fn load(&mut self, url: &str, public_id: Option<&str>) -> Handled<Resource> {
        Err("nothing may be loaded here".to_owned())
    }

    /// Whether to report text, comments and processing instructions.
    fn wants_content(&self) -> bool {
        false
    }

    /// Whether to validate against the DTD. Then only loads and uses of entities are reported.
    fn validates(&self) -> bool {
        false
    }

    fn dtd_starts(&mut self, root: &str) {}

    /// The next load is that of the external subset.
    fn external_subset_starts(&mut self) {}

    /// Both subsets have been read.
    fn dtd_ends(&mut self) {}

    /// Any declaration, which is written out only if it is asked for.
    fn declared(&mut self, declaration: &dyn Fn() -> Declaration) {}

    fn element_content_declared(&mut self, element: &str) {}

    fn attribute_declared(&mut self, element: &str, attribute: &str, declared: AttributeType) {}

    fn notation_declared(&mut self, name: &str, public_id: Option<&str>, system_id: Option<&str>) {}

    fn unparsed_entity_declared(&mut self, name: &str, public_id: Option<&str>, system_id: &str, notation: &str) {}

    /// A general entity is about to be expanded. `text_of` gives an entity's replacement text,
    /// which is empty if it is external, and `None` if it is not declared.
    fn entity_used(&mut self, name: &[u8], text_of: &dyn Fn(&[u8]) -> Option<Vec<u8>>) -> Handled {
        Ok(())
    }

    fn parameter_entity_used(&mut self, name: &[u8], text: &[u8]) -> Handled {
        Ok(())
    }

    fn parameter_entity_missing(&mut self, name: &str) {}

    fn start_element(&mut self, tag: &StartTag) -> Handled {
        Ok(())
    }

    /// The position is in the file that the tag is written in, which may be an external entity.
    fn end_element(&mut self, position: (u32, u32)) {}

    fn text(&mut self, text: &str) {}

    fn comment(&mut self, text: &str) {}

    fn instruction(&mut self, target: &str, data: &str) {}
}
