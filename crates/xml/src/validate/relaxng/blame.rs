//! Finds the file and line of a mistake in a grammar, since the validator says only what it is.

use std::rc::Rc;

use collectionfs_common::error::{Diagnostic, Position};
use teixml::relaxng::{self, CompileError, SchemaSource, SchemaSyntax};
use url::Url;

use super::sources::{GrammarSources, source};
use crate::libxml;
use crate::libxml::{Handled, Handler, Resource};
use crate::validate::files::{SchemaFile, Syntax};
use crate::xml::tree::{Element, Node, elements};
use crate::xml_names::{RELAX_NG_NAMESPACE, is_name_char};

/// Places what stopped the grammar at `url` from compiling.
pub fn structure(error: &CompileError, url: &Url, mut sources: GrammarSources) -> Diagnostic {
    if let Some((href, error)) = sources.failure.take() {
        return at_word(&href, &error.message, &sources.into_files().read).unwrap_or(error);
    }
    // libxml2 validates RELAX NG less well, but it does place the mistakes of the XML syntax.
    let second_opinion = libxml::check_grammar(url.as_str(), &mut sources).err();
    let files = &sources.into_files().read;
    let placed = second_opinion.and_then(|failure| {
        let (url, line) = failure.within?;
        let file = files.iter().find(|file| Url::parse(&url).as_ref() == Ok(&file.url))?;
        // libxml2 gives the line on which a start tag ends.
        let position = file.position_of_line((line as usize).checked_sub(1)?)?;
        Some(file.error(Some(position), error.to_string()))
    });
    placed
        .or_else(|| files.iter().find_map(|file| compact_syntax(file)))
        .unwrap_or_else(|| by_words(error.to_string(), files))
}

impl Handler for GrammarSources<'_, '_> {
    fn load(&mut self, url: &str, _public_id: Option<&str>) -> Handled<Resource> {
        let file = self.read(url).map_err(|error| error.message)?;
        Ok(Resource { url: file.url.to_string(), bytes: source(&file).text().into() })
    }
}

/// A syntax error lies in the first definition up to whose end the file cannot be parsed.
fn compact_syntax(file: &SchemaFile) -> Option<Diagnostic> {
    let Syntax::Compact(text) = &file.syntax else { return None };
    let parse = |end: usize| relaxng::parse(&SchemaSource::new(&text[..end], "", SchemaSyntax::Compact));
    let error = parse(text.len()).err()?;
    let line_starts = text.match_indices('\n').map(|(offset, _)| offset + 1);
    let starts: Vec<usize> = line_starts.filter(|&start| text[start..].starts_with(char::is_alphabetic)).collect();
    let last_good = starts.into_iter().rfind(|&start| parse(start).is_ok()).unwrap_or(0);
    let position = Diagnostic::error_at_offset(text, last_good, "").position;
    Some(file.error(position, format!("at or after this line: {error}")))
}

/// Places a message at the first use of the last name or value that it quotes, or else in the first file.
pub fn by_words(message: String, files: &[Rc<SchemaFile>]) -> Diagnostic {
    let quoted: Vec<&str> = message.split('`').skip(1).step_by(2).filter(|word| !word.contains("://")).collect();
    let placed =
        quoted.into_iter().rev().filter(|word| !word.is_empty()).find_map(|word| at_word(word, &message, files));
    placed.or_else(|| Some(files.first()?.error(None, message.clone()))).unwrap_or_else(|| Diagnostic::error(message))
}

fn at_word(word: &str, message: &str, files: &[Rc<SchemaFile>]) -> Option<Diagnostic> {
    files.iter().find_map(|file| {
        let position = match &file.syntax {
            Syntax::Xml(root) => element_with(word, root),
            Syntax::Compact(text) => {
                let is_whole = |&at: &usize| {
                    !text[..at].ends_with(is_name_char) && !text[at + word.len()..].starts_with(is_name_char)
                };
                Diagnostic::error_at_offset(text, text.match_indices(word).map(|(at, _)| at).find(is_whole)?, "")
                    .position
            }
        };
        position.map(|position| file.error(Some(position), message.to_owned()))
    })
}

fn element_with(word: &str, Element { tag, children, .. }: &Element) -> Option<Position> {
    let has_it = tag.attributes.iter().any(|attribute| attribute.value.trim() == word)
        || children.iter().any(|child| matches!(child, Node::Text(text) if text.trim() == word.trim()));
    let mut patterns = elements(children).filter(|child| child.tag.name.namespace == RELAX_NG_NAMESPACE);
    tag.position.filter(|_| has_it).or_else(|| patterns.find_map(|child| element_with(word, child)))
}
