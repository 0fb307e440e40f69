//! Findings for a terminal: each with its source line, and a mark under the place.

use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};
use collectionfs_common::error::{Diagnostic, Position};
use collectionfs_common::files::open_regular;
use collectionfs_common::text::{Charset, normalized, one_line, show_path};

use super::places::local_path;

/// No more than this is read of a file.
const MAX_BYTES: u64 = 64 << 20;
/// A place further along its line gets no snippet, since the line would be laid out again for each finding.
const MAX_COLUMN: usize = 20_000;
/// How many characters of a line are kept after the place.
const AFTER_COLUMN: usize = 500;

pub struct Snippets {
    renderer: Renderer,
    working_directory: PathBuf,
    /// The place of the last finding, and the lines of its file.
    file: (String, Vec<String>),
}

impl Snippets {
    pub fn new(has_colour: bool, width: usize, working_directory: PathBuf) -> Self {
        let renderer = if has_colour { Renderer::styled() } else { Renderer::plain() }.term_width(width);
        Self { renderer, working_directory, file: Default::default() }
    }

    pub fn render(&mut self, finding: &Diagnostic) -> String {
        let path = local_path(&finding.place);
        if finding.position.is_some() && self.file.0 != finding.place {
            self.file = (finding.place.clone(), path.as_deref().and_then(lines_of).unwrap_or_default());
        }
        let below_here = path.as_ref().and_then(|path| path.strip_prefix(&self.working_directory).ok());
        let place = below_here.map_or_else(|| finding.place.clone(), show_path);

        let level = if finding.is_error() { Level::ERROR } else { Level::WARNING };
        let mut title = level.primary_title(one_line(&finding.message));
        if let Some(rule) = &finding.rule {
            title = title.id(one_line(rule));
        }
        let group = Group::with_title(title);
        let group = match finding.position.map(|position| (position, self.marked_line(position))) {
            Some(((line, _), Some((text, mark)))) => {
                let tag = tag_ending_at(&text, mark.start).map(|tag| AnnotationKind::Context.span(tag));
                let snippet = Snippet::source(text).path(place).line_start(line as usize).annotations(tag);
                group.element(snippet.annotation(AnnotationKind::Primary.span(mark)))
            }
            Some(((line, column), None)) => {
                group.element(Origin::path(place).line(line as usize).char_column(column as usize))
            }
            None => group.element(Origin::path(place)),
        };
        self.renderer.render(&[group])
    }

    /// The line at a position, and the bytes of it to mark. `None` if the file has no such position.
    fn marked_line(&self, (line, column): Position) -> Option<(String, Range<usize>)> {
        let index = (column as usize).checked_sub(1).filter(|&index| index < MAX_COLUMN)?;
        let characters = self.file.1.get((line as usize).checked_sub(1)?)?.chars().take(index + AFTER_COLUMN);
        let mut text: String = characters.map(printable).collect();
        // The space lets a position just after the end of the line be marked.
        text.extend((text.chars().count() == index).then_some(' '));
        let (start, marked) = text.char_indices().nth(index)?;
        Some((text, start..start + marked.len_utf8()))
    }
}

/// A validator's position is at the end of a tag. This gives the rest of that tag, if it is on the same line.
fn tag_ending_at(line: &str, end: usize) -> Option<Range<usize>> {
    let (before, after) = line.split_at(end);
    let start = before.rfind(['<', '>']).filter(|&start| before[start..].starts_with('<'))?;
    (after.starts_with('>') || after.starts_with("/>")).then_some(start..end)
}

/// Replaces a character that a terminal would act on. The replacement is one character too, so columns stay right.
fn printable(character: char) -> char {
    let is_plain = character == '\t' || character == ' ' || character.is_ascii_graphic();
    if is_plain || one_line(character.encode_utf8(&mut [0; 4])).starts_with(character) { character } else { '\u{fffd}' }
}

/// The lines of a file as an XML parser counts them, as far as it can be decoded.
fn lines_of(path: &Path) -> Option<Vec<String>> {
    let mut bytes = Vec::new();
    open_regular(path).ok()?.0.take(MAX_BYTES).read_to_end(&mut bytes).ok()?;
    let unmarked = || (Charset::of_xml(&bytes).unwrap_or(Charset::UTF_8), &bytes[..]);
    let (charset, bytes) = Charset::marked(&bytes).unwrap_or_else(unmarked);
    let text = normalized(charset.decode(bytes).unwrap_or_else(Into::into));
    Some(text.split('\n').map(Into::into).collect())
}
