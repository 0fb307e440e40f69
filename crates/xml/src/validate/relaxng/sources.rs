//! Hands the validator the files that a grammar refers to.

use std::cell::RefCell;
use std::rc::Rc;

use collectionfs_common::error::Diagnostic;
use teixml::relaxng::{CompileError, ResolveError, Schema, SchemaResolver, SchemaSource, SchemaSyntax};
use url::Url;

use crate::reference::join;
use crate::validate::files::{SchemaFile, SchemaFiles, Syntax, one_tag_a_line};
use crate::xml::write::escape;
use crate::xml_names::RELAX_NG_NAMESPACE;

pub struct GrammarSources<'a, 'b> {
    files: RefCell<&'a mut SchemaFiles<'b>>,
    is_compact: bool,
    /// The base and `href` of the latest reference.
    latest: RefCell<(String, String)>,
    /// The same of each `externalRef` that is known to lead to a `grammar`.
    external_grammars: Vec<(String, String)>,
    /// The first reference that could not be followed, as it was written, and why.
    pub failure: RefCell<Option<(String, Diagnostic)>>,
}

impl<'a, 'b> GrammarSources<'a, 'b> {
    pub fn new(files: &'a mut SchemaFiles<'b>, is_compact: bool) -> Self {
        Self {
            files: RefCell::new(files),
            is_compact,
            latest: RefCell::default(),
            external_grammars: Vec::new(),
            failure: RefCell::default(),
        }
    }

    /// The crate refuses an `externalRef` to a `grammar`, and does not tell a resolver which kind of reference it
    /// follows. So each one that it refuses is noted, and answered with a pattern that includes the grammar.
    pub fn compile(&mut self, source: &SchemaSource) -> Result<Schema, CompileError> {
        loop {
            let compiled = Schema::compile(source, self);
            let is_refused =
                compiled.as_ref().is_err_and(|error| error.to_string().contains("must resolve to a pattern"));
            let latest = self.latest.take();
            if !is_refused || self.external_grammars.contains(&latest) {
                return compiled;
            }
            self.external_grammars.push(latest);
        }
    }

    pub fn into_files(self) -> &'a mut SchemaFiles<'b> {
        self.files.into_inner()
    }

    pub fn read(&self, url: &str) -> Result<Rc<SchemaFile>, Diagnostic> {
        self.files.borrow_mut().read(url, self.is_compact)?.map_err(Diagnostic::error)
    }
}

impl SchemaResolver for GrammarSources<'_, '_> {
    fn resolve(&self, href: &str, base: &str) -> Result<SchemaSource, ResolveError> {
        let url = Url::parse(base).ok().and_then(|base| join(&base, href));
        let (url, reference) = (url.as_ref().map_or(href, Url::as_str), (base.to_owned(), href.to_owned()));
        if self.external_grammars.contains(&reference) {
            let mut text = format!(r#"<r:group xmlns:r="{RELAX_NG_NAMESPACE}"><r:grammar><r:include href=""#);
            escape(&mut text, url, true);
            return Ok(SchemaSource::new(text + r#""/></r:grammar></r:group>"#, "external:", SchemaSyntax::Xml));
        }
        self.latest.replace(reference);
        self.read(url).map(|file| source(&file)).map_err(|error| {
            let refusal = ResolveError::new(&error.message);
            self.failure.borrow_mut().get_or_insert((href.to_owned(), error));
            refusal
        })
    }
}

pub fn source(file: &SchemaFile) -> SchemaSource {
    match &file.syntax {
        Syntax::Xml(root) => SchemaSource::new(one_tag_a_line(root.clone()), file.url.as_str(), SchemaSyntax::Xml),
        Syntax::Compact(text) => SchemaSource::new(text, file.url.as_str(), SchemaSyntax::Compact),
    }
}
