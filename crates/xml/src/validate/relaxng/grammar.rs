//! Compiles a grammar, and validates documents against it.

use std::cell::RefCell;
use std::sync::Arc;

use collectionfs_common::error::Diagnostic;
use teixml::relaxng::{self, CompiledSchema, IdTypes};
use url::Url;

use super::engine::{self, RngElement, ValidatorThread};
use super::sources::GrammarSources;
use super::vocabulary::Vocabulary;
use super::{blame, datatypes, explain, ids};
use crate::validate::files::SchemaFiles;
use crate::xml::reader::ElementError;
use crate::xml::tree::Element;

pub struct Grammar {
    schema: Arc<CompiledSchema>,
    ids: IdTypes,
    /// Why it cannot be told from their names which attributes are ids, so that none is checked.
    pub ids_unchecked: Option<String>,
    vocabulary: Vocabulary,
    stream: RefCell<Option<ValidatorThread>>,
}

impl Grammar {
    pub fn compile(url: &Url, is_compact: bool, files: &mut SchemaFiles) -> Result<Self, Diagnostic> {
        let (wrapper, mut sources) = (engine::wrapper(url), GrammarSources::new(files, is_compact));
        let (schema, ids, ids_unchecked) = match sources.compile(&wrapper) {
            Ok(schema) => (schema.compiled().clone(), schema.id_types().clone(), None),
            // The rules for ids are an addition to RELAX NG, which a good schema may break.
            Err(error) => match relaxng::parse(&wrapper).map(|parsed| relaxng::simplify(&parsed, &sources)) {
                Ok(Ok(schema)) => (schema, IdTypes::default(), Some(error.to_string())),
                _ => return Err(blame::structure(&error, url, sources)),
            },
        };
        let files = &sources.into_files().read;
        engine::run(&schema, &datatypes::registry(None), [])
            .map_err(|error| blame::by_words(error.to_string(), files))?;
        let vocabulary = Vocabulary::of(files);
        Ok(Self { schema: Arc::new(schema), ids, ids_unchecked, vocabulary, stream: RefCell::default() })
    }

    pub fn validate(&self, root: &Element) -> Result<(), ElementError> {
        let item = RngElement::of(root);
        let mut stream = self.stream.borrow_mut();
        if stream.as_ref().is_none_or(ValidatorThread::needs_restart) {
            *stream = ValidatorThread::start(self.schema.clone());
        }
        // Without a stream the verdict is the same, only slower.
        if !stream.as_mut().is_some_and(|stream| stream.accepts(&item)) {
            explain::first_error(&item, &self.schema, &self.vocabulary)?;
        }
        ids::check(root, &self.ids)
    }
}
