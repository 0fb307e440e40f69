//! Has libxml2 read a RELAX NG grammar, only to learn the line of a mistake in it.

use super::handler::{Handler, ParseFailure};
use super::hooks::{LibxmlSession, allocated};
use super::strings::mask;
use super::sys;

/// Reads the grammar at `url`, with each of its files from `handler`.
pub fn check_grammar(url: &str, handler: &mut dyn Handler) -> Result<(), ParseFailure> {
    let (url, mut session) = (mask(url), LibxmlSession::new(handler));
    // SAFETY: the parser copies the URL, and a grammar, which may be null, does not depend on its parser.
    session.run(|| unsafe {
        let parser = allocated(sys::xmlRelaxNGNewParserCtxt(url.as_ptr()));
        sys::xmlRelaxNGFree(sys::xmlRelaxNGParse(parser));
        sys::xmlRelaxNGFreeParserCtxt(parser);
    });
    session.failure.map_or(Ok(()), Err)
}
