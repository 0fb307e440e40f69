//! The resolver-command source: a program that prints a collection's members as JSON Lines.

pub mod output;

use std::io::BufReader;

use collectionfs_common::error::{Error, ErrorKind, Result};
use collectionfs_common::program::{Running, configured_command};
use collectionfs_common::text::one_line;
use collectionfs_common::uri::{hide_secret, show_url, show_without_query};
use output::Printed;

use crate::config::ResolverCommand;
use crate::resolve::listing::resolver::{Listing, Request, Resolver};

impl Resolver for ResolverCommand {
    fn resolve(&self, request: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
        listing.resolved.public = self.public;
        run(self, request, listing).map_err(|error| {
            let (uri, program) = (show_url(request.url()), self.command.first().map_or("", String::as_str));
            // A failing program tends to repeat its argument.
            let message = hide_secret(error.message(), request.url().password());
            error.reworded(format_args!("{uri}: the resolver `{}`: {message}", one_line(program)))
        })
    }
}

/// Runs the program, and adds each member that it prints to `listing`.
fn run(resolver: &ResolverCommand, request: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
    let limits = &request.scan.limits;
    let program = resolver.command.first().ok_or_else(|| Error::usage("its `command` is empty"))?;
    log::debug!("{}: running {program:?}", show_without_query(request.url()));
    let mut command = configured_command(&resolver.command, &resolver.directory);
    command.arg(request.uri());
    let running = Running::start(command, (limits.command_timeout, "command-timeout"))?;
    let made_progress = running.progress_flag();
    output::parse(BufReader::with_capacity(64 << 10, running), limits.parsed_size, |item| {
        let before = listing.names.len();
        match item {
            // The collection's URI is not at fault, so this is not `FODC0004`.
            Printed::At { uri, name } => {
                listing.add_uri(&uri, name.as_deref()).map_err(|error| match error.kind() {
                    ErrorKind::Invalid => Error::unavailable(error.message()),
                    _ => error,
                })?
            }
            Printed::Inline { name, bytes } => listing.add_bytes(&name, bytes)?,
        }
        made_progress.set(made_progress.get() || listing.names.len() > before);
        Ok(())
    })
}
