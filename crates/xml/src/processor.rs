//! Takes a member through the steps that its collection's options ask for, and then through its filters.

use std::path::PathBuf;
use std::sync::Arc;

use collectionfs_common::error::{Diagnostic, Error, Result};
use collectionfs_common::files::ExcludedPaths;
use collectionfs_common::limits::Limits;
use collectionfs_common::text::Charset;

use super::filter::{FilterChain, FilterProcesses};
use super::findings::Findings;
use super::kind::{Kind, essence, may_be_meant_as_xml};
use super::member::{Input, Outcome, Transformed};
use super::source_files::{SourceFileServer, decoded_place};
use super::warning::Warning;
use super::worker::{Job, Pool, SentPath, Verdict, WorkerSetup};
use super::{catalog, json, unparsed};
use crate::options::{Parser, Processing};

/// Where DTDs, entities, includes and schemas may load from, besides the member's own directory
/// and the system's XML catalog.
#[derive(Clone, Debug, Default)]
pub struct Confinement {
    /// The collection's directory and the `allow` directories.
    pub allowed: Vec<PathBuf>,
    pub excluded_paths: ExcludedPaths,
    pub copies: catalog::LocalCopies,
}

/// Processes the members of one collection, from any number of threads. Its workers end when it is dropped.
pub struct Processor {
    pool: Pool,
    filters: FilterChain,
}

impl Processor {
    /// Starts no worker and does no I/O: a capture may find nothing to process.
    pub fn new(options: &Processing, confinement: Confinement, limits: &Limits) -> Self {
        let filters = FilterChain::new(&options.filters, confinement.excluded_paths.clone());
        let [allowed, closed] = [confinement.allowed, confinement.excluded_paths.closed]
            .map(|paths| paths.into_iter().map(SentPath).collect());
        let catalogs = catalog::CatalogSetting::from_environment();
        Self {
            pool: Pool::new(WorkerSetup {
                options: options.clone(),
                limits: limits.clone(),
                allowed,
                closed,
                catalogs,
                copies: confinement.copies,
            }),
            filters,
        }
    }

    /// Uses persistent filters' processes that outlive this processor.
    #[must_use]
    pub fn with_filter_processes(mut self, processes: Arc<FilterProcesses>) -> Self {
        self.filters.processes = processes;
        self
    }

    /// Whether members of this kind must go through [`Processor::process`].
    pub fn handles(&self, kind: Kind) -> bool {
        !self.options().filters.is_empty() || self.has_steps_for(kind)
    }

    /// The warning for a member that escapes validation because it was not taken for XML, though it may be meant as XML.
    /// `head` is its first bytes, if they are at hand.
    pub fn warning_if_not_validated(
        &self,
        (kind, media_type): (Kind, &str),
        name: &[u8],
        head: &[u8],
        place: impl FnOnce() -> String,
    ) -> Option<Diagnostic> {
        let options = self.options();
        let is_kind_given = options.parser.is_some() || options.content_type.is_some() || options.unparsed;
        let escapes = options.checks_validity() && kind != Kind::Xml && !is_kind_given;
        (escapes && may_be_meant_as_xml(name, media_type, head))
            .then(|| Diagnostic::warning(Warning::NotTakenForXml.message()).with_example(decoded_place(&place())))
    }

    pub(super) fn options(&self) -> &Processing {
        &self.pool.setup.options
    }

    fn has_steps_for(&self, kind: Kind) -> bool {
        let options = self.options();
        match kind {
            _ if options.unparsed => true,
            Kind::Xml | Kind::Json => options.parses(),
            Kind::Html => options.parser == Some(Parser::Html),
            Kind::Text | Kind::Binary => false,
        }
    }

    /// Fails only for an error of the whole collection, such as a bad `schema`,
    /// or for one that [may pass](Error::may_pass), such as a lease on a DTD.
    pub fn process(&self, input: &Input) -> Result<Outcome> {
        let mut outcome = self.built_in_steps(input)?;
        self.filters.apply(input, &mut outcome, &self.pool.setup.limits)?;
        Ok(outcome)
    }

    fn built_in_steps(&self, input: &Input) -> Result<Outcome> {
        let WorkerSetup { options, limits, .. } = &self.pool.setup;
        let (mut inputs, mut repeatable, mut findings) = (Vec::new(), true, Findings::default());
        let (server, mut source_files) = (SourceFileServer::new(input.source_files, limits.parsed_size), Vec::new());
        let result = if !self.has_steps_for(input.kind) {
            Ok(None)
        } else if options.unparsed {
            as_text(input, options).map(Some)
        } else if input.kind == Kind::Json {
            json::check(input.bytes, Charset::of_media_type(input.media_type), limits).map(|()| None)
        } else {
            let is_html = input.kind == Kind::Html;
            let job = Job {
                uri: input.uri.map(str::to_owned),
                base: server.base(),
                media_type: input.media_type.to_owned(),
                is_html,
            };
            let (reply, bytes) = self.pool.run(&job, input.bytes, input.place, &server)?;
            server.transient_error.take().map_or(Ok(()), |error| Err(error.at(input.place)))?;
            source_files.extend(reply.source_files.iter().filter_map(|url| server.path_of(url)));
            (inputs, repeatable, findings) = (reply.inputs, reply.repeatable, reply.findings);
            let bad_option = |keyword: &str, mut message| {
                server.reword(&mut message);
                Error::invalid(message).at(format_args!("the option `{keyword}`"))
            };
            match reply.verdict {
                Verdict::Unchanged => Ok(None),
                Verdict::Transformed => {
                    let media_type = if is_html { "application/xhtml+xml" } else { essence(input.media_type) };
                    Ok(Some(Transformed { bytes, kind: Kind::Xml, media_type: media_type.to_owned().into() }))
                }
                Verdict::BadSchematron(message) => return Err(bad_option("schematron", message)),
                Verdict::BadSchema(message) => return Err(bad_option("schema", message)),
                Verdict::TransientError(transient_error) => return Err(transient_error.into_error().at(input.place)),
            }
        };
        let transformed = result.unwrap_or_else(|error| {
            findings.add(error);
            None
        });
        let (mut refusal, mut diagnostics) = findings.finish(input.place);
        for Diagnostic { place, message, example, .. } in refusal.iter_mut().chain(&mut diagnostics) {
            [place, message, example].into_iter().for_each(|text| server.reword(text));
        }
        Ok(Outcome { result: refusal.map_or(Ok(transformed), Err), inputs, source_files, repeatable, diagnostics })
    }
}

fn as_text(input: &Input, options: &Processing) -> Result<Transformed, Diagnostic> {
    let given = options.encoding.as_deref().and_then(Charset::labelled);
    let charset = given.or_else(|| Charset::of_media_type(input.media_type)).unwrap_or(Charset::UTF_8);
    let bytes = unparsed::text(input.bytes, charset, "the option `encoding`")?.into_owned().into_bytes();
    Ok(match input.kind == Kind::Text || options.content_type.is_some() {
        true => Transformed { bytes, kind: input.kind, media_type: essence(input.media_type).to_owned().into() },
        false => Transformed { bytes, kind: Kind::Text, media_type: "text/plain".into() },
    })
}
