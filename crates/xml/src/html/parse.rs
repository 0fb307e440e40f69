//! Finds a page's encoding, and runs html5ever on the page within the limit on nesting.

use std::cell::RefCell;
use std::collections::HashSet;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::limits::{Limits, too_deep};
use collectionfs_common::text::Charset;
use ego_tree::{NodeId, Tree};
use encoding_rs::WINDOWS_1252;
use html5ever::tendril::TendrilSink;
use html5ever::tokenizer::TokenizerOpts;
use html5ever::tree_builder::{Tracer, TreeBuilderOpts};
use html5ever::{ParseOpts, TokenizerResult};

use super::dom::{Dom, Handle, HtmlNode};
use super::xhtml;
use crate::decode::decode;
use crate::findings::Findings;
use crate::tree::XmlTree;
use crate::warning::Warning;
use crate::xml::source::XmlSource;
use crate::xml_text::looks_like_utf8_but_is;

const NAME_ENCODING: &str = "name its encoding with the option `encoding`";

/// The parser's time grows with the square of the nesting, so that is checked after this many bytes.
const CHUNK: usize = 1024;

/// The parser also holds some elements that are not open, such as formatting to be reopened.
const HELD_BUT_NOT_OPEN: u64 = 64;

/// The encoding comes from a byte-order mark, then `given`, then the page. Failing all those, it
/// is UTF-8 if that fits and otherwise windows-1252.
pub fn parse(
    source: &XmlSource,
    given: Option<Charset>,
    limits: &Limits,
    findings: &mut Findings,
) -> Result<XmlTree, Diagnostic> {
    let bytes = source.bytes;
    let certain = Charset::marked(bytes).map(|marked| marked.0).or(given).or_else(|| Charset::wide(bytes));
    let guess = || if str::from_utf8(bytes).is_ok() { Charset::UTF_8 } else { Charset::Whatwg(WINDOWS_1252) };
    let charset = certain.unwrap_or_else(guess);
    let text = decode(bytes, charset, NAME_ENCODING)?;
    let mut page = build(&text, limits)?;
    match page.named.or_else(|| Charset::of_xml(bytes)) {
        _ if certain.is_some() => {}
        Some(named) => {
            let true_text = decode(bytes, named, NAME_ENCODING)?;
            if true_text != text {
                page = build(&true_text, limits)?;
            }
            if let Some(why) = looks_like_utf8_but_is(named, bytes) {
                findings.warn(Warning::DoubtfulEncoding, why);
            }
        }
        None if charset != Charset::UTF_8 => findings.warn(Warning::GuessedEncoding, ""),
        None => {}
    }
    if is_xml(source.url.path(), &text, &page) {
        findings.warn(Warning::XmlAsHtml, "");
    }
    xhtml::convert(page.dom.root(), limits)
}

/// Whether a page seems to be XML. Much HTML names XHTML's namespace, so that counts only if markup was misread too.
fn is_xml(path: &str, text: &str, page: &ParsedHtml) -> bool {
    let extension = path.rsplit('.').next().unwrap_or_default();
    ["xhtml", "xht"].iter().any(|known| extension.eq_ignore_ascii_case(known))
        || text.trim_ascii_start().starts_with("<?xml")
        || ((extension.eq_ignore_ascii_case("xml") || text.contains("http://www.w3.org/1999/xhtml"))
            && (page.has_unclosed_tag || text.split('<').any(is_misread_without_error)))
}

/// Whether the `markup` after a `<` is XML that HTML misreads with no parse error. The parser reports `<div/>`, but not
/// CDATA, or an empty element whose content would be raw text.
fn is_misread_without_error(markup: &str) -> bool {
    let tag = markup.split_once('>').and_then(|(tag, _)| tag.strip_suffix('/'));
    let name = tag.and_then(|tag| tag.split_ascii_whitespace().next());
    markup.starts_with("![CDATA[") || matches!(name, Some("title" | "script" | "style" | "textarea" | "iframe"))
}

struct ParsedHtml {
    dom: Tree<HtmlNode>,
    /// The first encoding that a `meta` element names.
    named: Option<Charset>,
    /// A tag such as `<div/>` left its element open.
    has_unclosed_tag: bool,
}

fn build(text: &str, limits: &Limits) -> Result<ParsedHtml, Diagnostic> {
    // With scripting on, the content of `noscript` would be text.
    let tree_builder = TreeBuilderOpts { scripting_enabled: false, ..TreeBuilderOpts::default() };
    // The mark is gone already, and the tokenizer would drop a U+FEFF wherever it resumes.
    let tokenizer = TokenizerOpts { discard_bom: false, ..TokenizerOpts::default() };
    let parser = html5ever::parse_document(Dom::new(), ParseOpts { tokenizer, tree_builder });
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
        let held = HeldNodes::default();
        parser.tokenizer.sink.trace_handles(&held);
        if held.0.borrow().len() as u64 > limits.element_depth.saturating_add(HELD_BUT_NOT_OPEN) {
            return Err(Diagnostic::error_at_offset(text, end, too_deep("elements", limits)));
        }
        fed = end;
    }
    let has_unclosed_tag = parser.tokenizer.sink.sink.has_unclosed_tag.get();
    Ok(ParsedHtml { dom: parser.finish(), named, has_unclosed_tag })
}

/// Collects the nodes that the parser holds, whose number bounds how deeply the page is nested so far.
#[derive(Default)]
struct HeldNodes(RefCell<HashSet<NodeId>>);

impl Tracer for HeldNodes {
    type Handle = Handle;

    fn trace_handle(&self, node: &Handle) {
        self.0.borrow_mut().insert(node.id);
    }
}
