//! XML Schema 1.0.

use std::ptr::{null, null_mut};

use super::handler::{Failure, Handler, NoLoads};
use super::hooks::{Session, allocated, length, mask, report};
use super::sys::{self, Opaque};

/// A compiled schema.
pub struct Schema(Opaque);

impl Schema {
    /// An absolute URL as the `schemaLocation` that [`Schema::compile`] needs for it.
    pub fn location(url: &str) -> String {
        mask(url).to_string_lossy().into_owned()
    }

    /// Compiles a schema document, whose imports come from `handler`.
    pub fn compile(text: &str, handler: &mut dyn Handler) -> Result<Self, Failure> {
        let length = length(text.as_bytes())?;
        let mut session = Session::new(handler);
        // SAFETY: the text outlives the parser, and the schema does not depend on either.
        let compiled = session.run(|| unsafe {
            let parser = allocated(sys::xmlSchemaNewMemParserCtxt(text.as_ptr().cast(), length));
            sys::xmlSchemaSetParserStructuredErrors(parser, report, null_mut());
            let schema = sys::xmlSchemaParse(parser);
            sys::xmlSchemaFreeParserCtxt(parser);
            (!schema.is_null()).then(|| Self(schema))
        });
        match session.failure {
            Some(failure) => Err(failure),
            None => compiled.ok_or_else(|| "it is not a valid schema".to_owned().into()),
        }
    }

    /// Validates a self-contained document.
    pub fn validate(&self, document: &str) -> Result<(), Failure> {
        let length = length(document.as_bytes())?;
        let options = sys::PARSE_NOENT | sys::PARSE_NONET | sys::PARSE_HUGE;
        let mut handler = NoLoads;
        let mut session = Session::new(&mut handler);
        // SAFETY: the text outlives the parse, and the tree and the schema outlive the validator.
        let valid = session.run(|| unsafe {
            let tree = sys::xmlReadMemory(document.as_ptr().cast(), length, null(), null(), options);
            let validator = allocated(sys::xmlSchemaNewValidCtxt(self.0));
            sys::xmlSchemaSetValidStructuredErrors(validator, report, null_mut());
            let valid = !tree.is_null() && sys::xmlSchemaValidateDoc(validator, tree) == 0;
            sys::xmlSchemaFreeValidCtxt(validator);
            sys::xmlFreeDoc(tree);
            valid
        });
        if !valid {
            session.fail("it is not valid".to_owned());
        }
        session.failure.map_or(Ok(()), Err)
    }
}

impl Drop for Schema {
    fn drop(&mut self) {
        // SAFETY: the schema is ours, and no validator outlives `validate`.
        unsafe { sys::xmlSchemaFree(self.0) };
    }
}
