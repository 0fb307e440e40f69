//! A worker's life: it caps itself, then takes one member at a time through every step.

use std::cell::RefCell;
use std::io;
use std::os::unix::net::UnixStream;
use std::rc::Rc;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::files::ExcludedPaths;
use collectionfs_common::text::Charset;
use rustix::process::{Resource, getrlimit, setrlimit};
use url::Url;

use super::protocol::{Channel, Job, JobReply, SentPath, Verdict, WorkerMessage, WorkerSetup};
use crate::catalog::Catalogs;
use crate::dependencies::Dependencies;
use crate::loader::{Loader, LoaderSettings, NO_BASE};
use crate::options::{Processing, StripSpace};
use crate::reach::Reach;
use crate::validate::dtd::MemberDtd;
use crate::validate::{Schemas, Validator};
use crate::xml::source::XmlSource;
use crate::xml::{read, write, xinclude};
use crate::{html, validate};

/// Trees are walked by recursion. Linux leaves a stack at least this much room to grow.
const STACK: u64 = 120 << 20;

/// A larger member that names its own schemas is parsed once more to find them, since that may spare its tree.
const MAX_PARSED_ONCE: usize = 1 << 20;

pub fn serve(socket: UnixStream) -> io::Result<()> {
    // Otherwise `top` would call it `exe`.
    rustix::thread::set_name(c"collectionfs-wk")?;
    let mut channel = Channel::new(socket)?;
    let (WorkerSetup { options, limits, allowed, closed, catalogs, copies }, _) = channel.receive(u64::MAX)?;
    let memory = limits.process_memory;
    let paths = |directories: Vec<SentPath>| directories.into_iter().map(|directory| directory.0).collect::<Vec<_>>();
    let channel = Rc::new(RefCell::new(channel));
    let line = channel.clone();
    let ask = Box::new(move |url: &str| {
        let mut line = line.borrow_mut();
        line.send(&WorkerMessage::Wants(url.into()), &[]).and_then(|()| line.receive(u64::MAX))
    });
    let rules = LoaderSettings::new(
        &paths(allowed),
        ExcludedPaths { closed: paths(closed) },
        Catalogs::new(catalogs, copies),
        limits,
        ask,
    );
    channel.borrow_mut().send(&(), &[])?;
    for (resource, cap) in [(Resource::Core, 0), (Resource::Stack, STACK), (Resource::Data, memory)] {
        let mut limit = getrlimit(resource);
        limit.current = Some(cap.min(limit.maximum.unwrap_or(u64::MAX)));
        setrlimit(resource, limit)?;
    }
    let shared = channel.clone();
    // If the parent has gone, the reply will fail too.
    let announce = Box::new(move |schema| _ = shared.borrow_mut().send(&WorkerMessage::Compiling(schema), &[]));
    let validator = Validator::new(&options, announce);
    let mut worker = Worker { options, validator };
    loop {
        let (job, bytes) = match channel.borrow_mut().receive(u64::MAX) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(()),
            received => received?,
        };
        let (reply, body) = worker.answer(&job, &bytes, &rules)?;
        channel.borrow_mut().send(&WorkerMessage::Done(reply), body.as_bytes())?;
    }
}

struct Worker {
    options: Processing,
    validator: Validator,
}

impl Worker {
    fn answer(&mut self, job: &Job, bytes: &[u8], rules: &LoaderSettings) -> io::Result<(JobReply, String)> {
        let uri = job.uri.as_deref();
        let url =
            job.base.as_deref().or(uri).and_then(|uri| Url::parse(uri).ok()).filter(|url| !url.cannot_be_a_base());
        let url = url.map_or_else(|| Url::parse(NO_BASE), Ok).map_err(io::Error::other)?;
        let mut loader = Loader::new(rules, Reach::of(&url, uri));
        let charset = Charset::of_media_type(&job.media_type);
        let source =
            XmlSource { bytes, url: &url, charset, needs_dtd: self.options.strip_space == StripSpace::Ignorable };

        let (verdict, body) = match self.named_schemas(&url, &mut loader) {
            Err(verdict) => (verdict, String::new()),
            Ok((schemas, rules)) => match self.process(&source, job.is_html, schemas, rules, &mut loader) {
                Ok(Some(text)) => (Verdict::Transformed, text),
                Ok(None) => (Verdict::Unchanged, String::new()),
                Err(error) => {
                    loader.findings.add_fatal(error);
                    (Verdict::Unchanged, String::new())
                }
            },
        };
        let Dependencies { inputs, source_files, incomplete, transient_error, .. } = loader.dependencies;
        if matches!(verdict, Verdict::Unchanged) {
            loader.findings.drop_warnings_about_parsing();
        }
        let verdict = transient_error.map_or(verdict, Verdict::TransientError);
        Ok((JobReply { verdict, inputs, source_files, repeatable: !incomplete, findings: loader.findings }, body))
    }

    /// The schemas of the option `schema`, if that is given, and those of the option `schematron`.
    fn named_schemas(&mut self, member: &Url, loader: &mut Loader) -> Result<(Option<Schemas>, Schemas), Verdict> {
        let is_given = !self.options.schemas.is_empty() && self.options.validates();
        let schemas = is_given.then(|| self.validator.named(member, loader)).transpose();
        let schemas = schemas.map_err(|error| Verdict::BadSchema(error.message))?;
        let rules = self.validator.named_rules(schemas.as_ref(), member, loader);
        Ok((schemas, rules.map_err(|error| Verdict::BadSchematron(error.message))?))
    }

    /// The text to serve, if it is not the member's own. An error that ends the work is returned, and the others are
    /// added to the loader's findings.
    fn process(
        &mut self,
        source: &XmlSource,
        is_html: bool,
        mut schemas: Option<Schemas>,
        named_rules: Schemas,
        loader: &mut Loader,
    ) -> Result<Option<String>, Diagnostic> {
        let options = &self.options;
        let transforms = is_html || options.xinclude || options.strip_space != StripSpace::No;
        let obeys_models =
            options.xml_model && ((options.validates() && schemas.is_none()) || options.schematron.obeys_implied());
        if !(is_html || options.xinclude || options.dtd_validation || options.runs_schematron()) {
            if obeys_models && source.bytes.len() > MAX_PARSED_ONCE {
                let outline = validate::outline(source, loader)?;
                let models = validate::models(&outline, source)?;
                schemas = Some(self.validator.chosen_by(&outline, source.url, &models, loader)?);
            }
            let is_validated = schemas.as_ref().map_or(Ok(false), |it| self.validator.stream(source, it, loader))?;
            match (is_validated, transforms && !loader.findings.has_errors()) {
                (false, _) if options.validates() => {}
                (false, false) => return read::check(source, loader).map(|()| None),
                (true, false) => return Ok(None),
                (_, true) => return read::rewrite(source, loader, options.strip_space).map(Some),
            }
        }
        let (written, dtd) = if is_html {
            let given = options.encoding.as_deref().and_then(Charset::labelled).or(source.charset);
            (html::parse(source, given, &loader.settings.limits, &mut loader.findings)?, None)
        } else if options.dtd_validation {
            MemberDtd::parse(source, loader).map(|(document, dtd)| (document, Some(dtd)))?
        } else {
            (read::parse(source, loader)?, None)
        };
        let models = if obeys_models { validate::models(&written, source)? } else { Vec::new() };
        let is_expanded = options.xinclude && written.root().is_some_and(|root| root.mentions_xinclude());
        let document = if options.xinclude { xinclude::expand(written, source, loader)? } else { written };
        match dtd {
            Some(dtd) if is_expanded => dtd.validate_expanded(source, &document, loader),
            Some(dtd) => dtd.validate(source, &document, loader),
            None => {}
        }
        let mut schemas = match schemas {
            None if options.validates() => self.validator.chosen_by(&document, source.url, &models, loader)?,
            schemas => schemas.unwrap_or_default(),
        };
        self.validator.add_rules_of(&models, &mut schemas, loader);
        schemas.extend(named_rules);
        self.validator.validate(&document, source.url, &schemas, loader);
        Ok((transforms && !loader.findings.has_errors()).then(|| write::document(&document, options.strip_space)))
    }
}
