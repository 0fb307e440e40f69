//! Standard output, tables, and the progress bar.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Stdout, Write};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use anstyle::Style;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::error::{Error, Result, cause};

/// Standard output. When its reader has gone, as `head` does, the program ends without a word.
pub struct Out(BufWriter<Stdout>);

fn unwritten(error: io::Error) -> Error {
    if error.kind() == io::ErrorKind::BrokenPipe {
        std::process::exit(0);
    }
    Error::other(format!("cannot write the output: {}", cause(&error)))
}

impl Out {
    pub fn new() -> Self {
        Self(BufWriter::new(io::stdout()))
    }

    pub fn is_terminal(&self) -> bool {
        self.0.get_ref().is_terminal()
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.0.write_all(bytes).map_err(unwritten)
    }

    pub fn line(&mut self, line: impl Display) -> Result<()> {
        writeln!(self.0, "{line}").map_err(unwritten)
    }

    /// Writes JSON with no line end.
    pub fn json(&mut self, value: &impl Serialize) -> Result<()> {
        let text = serde_json::to_string(value).map_err(Error::other)?;
        // JSON leaves these as they are, though terminals act on them.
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
        let plain = anstream::AutoStream::choice(self.0.get_ref()) == anstream::ColorChoice::Never;
        let bold = if plain { Style::new() } else { Style::new().bold() };
        self.line(format_args!("{bold}{}{bold:#}", aligned(&titles)))?;
        rows.iter().try_for_each(|row| self.line(aligned(row)))
    }

    pub fn flush(&mut self) -> Result<()> {
        self.0.flush().map_err(unwritten)
    }
}

/// Shows how far a capture has come, once that has taken a while, and only on a terminal.
#[derive(Default)]
pub struct Bar {
    since: Option<Instant>,
    bar: Option<ProgressBar>,
}

impl Bar {
    /// Takes the members done and the total; `None` clears the bar.
    pub fn show(&mut self, progress: Option<(u64, u64)>) {
        const DELAY: Duration = Duration::from_millis(300);
        let Some((done, total)) = progress else {
            return self.bar.take().iter().for_each(ProgressBar::finish_and_clear);
        };
        if self.since.get_or_insert_with(Instant::now).elapsed() >= DELAY {
            let bar = self.bar.get_or_insert_with(|| {
                let style = ProgressStyle::with_template(
                    "{spinner} reading {human_pos} of {human_len} members {wide_bar} {elapsed}",
                );
                ProgressBar::new(total).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
            });
            bar.set_length(total);
            bar.set_position(done);
            bar.tick();
        }
    }

    /// Does `work`, and meanwhile shows what `progress` says.
    pub fn during<T>(progress: impl Fn() -> Option<(u64, u64)> + Send, work: impl FnOnce() -> T) -> T {
        if !io::stderr().is_terminal() {
            return work();
        }
        std::thread::scope(|scope| {
            let (_working, done) = channel::<()>();
            scope.spawn(move || {
                let mut bar = Self::default();
                while done.recv_timeout(Duration::from_millis(100)) == Err(RecvTimeoutError::Timeout) {
                    bar.show(progress());
                }
                bar.show(None);
            });
            work()
        })
    }
}
