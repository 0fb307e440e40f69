//! Standard output: lines, JSON and tables.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Stdout, Write};

use anstyle::Style;
use collectionfs_common::error::{Error, Result, cause};
use serde::Serialize;

/// Buffered standard output. When its reader has gone, as `head` does, the rest is dropped in silence. The command
/// still runs to its end, so that its exit code is its own.
pub struct Out {
    writer: BufWriter<Stdout>,
    has_reader: bool,
}

impl Out {
    pub fn new() -> Self {
        Self { writer: BufWriter::new(io::stdout()), has_reader: true }
    }

    pub fn is_terminal(&self) -> bool {
        self.writer.get_ref().is_terminal()
    }

    pub fn has_colour(&self) -> bool {
        anstream::AutoStream::choice(self.writer.get_ref()) != anstream::ColorChoice::Never
    }

    /// The terminal's width, in columns.
    pub fn width(&self) -> usize {
        let size = rustix::termios::tcgetwinsize(self.writer.get_ref());
        size.ok().map(|size| size.ws_col.into()).filter(|&columns| columns > 0).unwrap_or(120)
    }

    /// False once a write has found that the reader has gone.
    pub fn has_reader(&self) -> bool {
        self.has_reader
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.write(|writer| writer.write_all(bytes))
    }

    pub fn line(&mut self, line: impl Display) -> Result<()> {
        self.write(|writer| writeln!(writer, "{line}"))
    }

    /// Writes JSON with no line end.
    pub fn json(&mut self, value: &impl Serialize) -> Result<()> {
        let text = serde_json::to_string(value).map_err(Error::other)?;
        // serde_json does not escape DEL and the C1 controls, though terminals act on them.
        let is_raw_control = |c: char| ('\u{7f}'..='\u{9f}').contains(&c);
        if !text.contains(is_raw_control) {
            return self.bytes(text.as_bytes());
        }
        let escaped = text.chars().map(|c| if is_raw_control(c) { format!("\\u{:04x}", c as u32) } else { c.into() });
        self.bytes(escaped.collect::<String>().as_bytes())
    }

    pub fn json_line(&mut self, value: &impl Serialize) -> Result<()> {
        self.json(value).and_then(|()| self.line(""))
    }

    /// Aligned columns. A heading that starts with `>` is aligned to the right.
    pub fn table<const N: usize>(&mut self, headings: [&str; N], rows: &[[String; N]]) -> Result<()> {
        let titles = headings.map(|heading| heading.trim_start_matches('>').to_owned());
        let widest =
            |column: usize| rows.iter().chain([&titles]).map(|row| row[column].chars().count()).max().unwrap_or(0);
        let widths: [usize; N] = std::array::from_fn(widest);
        let aligned = |row: &[String; N]| {
            let cells =
                row.iter().zip(widths).zip(headings).map(|((cell, width), heading)| match heading.starts_with('>') {
                    true => format!("{cell:>width$}"),
                    false => format!("{cell:<width$}"),
                });
            cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
        };
        let bold = if self.has_colour() { Style::new().bold() } else { Style::new() };
        self.line(format_args!("{bold}{}{bold:#}", aligned(&titles)))?;
        rows.iter().try_for_each(|row| self.line(aligned(row)))
    }

    pub fn flush(&mut self) -> Result<()> {
        self.write(Write::flush)
    }

    fn write(&mut self, write: impl FnOnce(&mut BufWriter<Stdout>) -> io::Result<()>) -> Result<()> {
        match self.has_reader.then(|| write(&mut self.writer)) {
            Some(Err(error)) if error.kind() == io::ErrorKind::BrokenPipe => self.has_reader = false,
            Some(Err(error)) => return Err(Error::other(format!("cannot write the output: {}", cause(&error)))),
            Some(Ok(())) | None => {}
        }
        Ok(())
    }
}
