//! Parses HTML as browsers do.

mod xhtml;

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;

use encoding_rs::WINDOWS_1252;
use html5ever::tendril::TendrilSink;
use html5ever::tree_builder::{Tracer, TreeBuilderOpts};
use html5ever::{ParseOpts, TokenizerResult};
use markup5ever_rcdom::{Handle, Node, RcDom};

use super::decode::decode;
use super::fault::{Fault, too_deep};
use super::xml::tree::Document;
use crate::charset::Charset;
use crate::limits::Limits;

const NAME_ENCODING: &str = "name its encoding with the option `encoding`";

/// The parser's time grows with the square of the nesting, so that is checked after this many bytes.
const CHUNK: usize = 1024;

/// The parser also holds some elements that are not open, such as formatting to be reopened.
const HELD_BUT_NOT_OPEN: u64 = 64;

/// The encoding comes from a byte-order mark, then `given`, then the page. Failing all those, it
/// is UTF-8 if that fits and otherwise windows-1252.
pub fn parse(bytes: &[u8], given: Option<Charset>, limits: &Limits) -> Result<Document, Fault> {
    let certain = Charset::marked(bytes).map(|marked| marked.0).or(given).or_else(|| Charset::wide(bytes));
    let guess = || if str::from_utf8(bytes).is_ok() { Charset::UTF_8 } else { Charset::Whatwg(WINDOWS_1252) };
    let text = decode(bytes, certain.unwrap_or_else(guess), NAME_ENCODING)?;
    let (mut dom, in_meta) = build(&text, limits)?;
    if let Some(named) = in_meta.or_else(|| Charset::of_xml(bytes)).filter(|_| certain.is_none()) {
        let true_text = decode(bytes, named, NAME_ENCODING)?;
        if true_text != text {
            dom = build(&true_text, limits)?.0;
        }
    }
    xhtml::convert(&dom.document, limits)
}

/// The tree, and the first encoding that a `meta` element names.
fn build(text: &str, limits: &Limits) -> Result<(RcDom, Option<Charset>), Fault> {
    // With scripting on, the content of `noscript` would be text.
    let tree_builder = TreeBuilderOpts { scripting_enabled: false, ..TreeBuilderOpts::default() };
    let parser = html5ever::parse_document(RcDom::default(), ParseOpts { tree_builder, ..ParseOpts::default() });
    let (mut named, mut fed) = (None, 0);
    while fed < text.len() {
        let end = text.ceil_char_boundary(fed + CHUNK);
        parser.input_buffer.push_back(text[fed..end].into());
        loop {
            match parser.tokenizer.feed(&parser.input_buffer) {
                TokenizerResult::Done => break,
                TokenizerResult::EncodingIndicator(label) => named = named.or_else(|| Charset::labelled_inside(&label)),
                TokenizerResult::Script(_) => {}
            }
        }
        let held = Held::default();
        parser.tokenizer.sink.trace_handles(&held);
        if held.0.borrow().len() as u64 > limits.element_depth.saturating_add(HELD_BUT_NOT_OPEN) {
            return Err(Fault::at_offset(text, end, too_deep("elements", limits)));
        }
        parser.tokenizer.sink.sink.errors.borrow_mut().clear();
        fed = end;
    }
    Ok((parser.finish(), named))
}

#[derive(Default)]
struct Held(RefCell<HashSet<*const Node>>);

impl Tracer for Held {
    type Handle = Handle;

    fn trace_handle(&self, node: &Handle) {
        self.0.borrow_mut().insert(Rc::as_ptr(node));
    }
}
