//! What a program has written to a stream, in bounded memory.

use std::borrow::Cow;
use std::io::{self, Write};

use crate::text::one_line;

const MAX_HEAD: usize = 1 << 20;
const MAX_TAIL: usize = 2048;

/// The start of a stream, which has a validator's findings, and its end, which says why a program gave up.
#[derive(Default)]
pub struct Transcript {
    head: Vec<u8>,
    /// How many lines end after `head`.
    later_lines: u64,
    tail: Vec<u8>,
}

impl Transcript {
    /// The lines at the start, and the number of those that were not kept whole.
    pub fn first_lines(&self) -> (Cow<'_, str>, u64) {
        (String::from_utf8_lossy(&self.head), self.later_lines)
    }

    /// The end of the stream as one line, unless it is blank.
    pub fn tail_line(&self) -> Option<String> {
        let text = String::from_utf8_lossy(&self.tail);
        let lines: Vec<&str> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        let cut = if self.head.len() > self.tail.len() { "…" } else { "" };
        (!lines.is_empty()).then(|| format!("{cut}{}", one_line(&lines.join(" | "))))
    }
}

impl Write for Transcript {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (kept, later) = bytes.split_at(bytes.len().min(MAX_HEAD - self.head.len()));
        self.head.extend(kept);
        self.later_lines += later.iter().filter(|&&byte| byte == b'\n').count() as u64;
        self.tail.extend(bytes);
        self.tail.drain(..self.tail.len().saturating_sub(MAX_TAIL));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
