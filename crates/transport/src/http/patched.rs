//! Corrects what `ureq` sends and receives on one connection.

use std::io::{self, ErrorKind, Write};

use ureq::Error;
use ureq::unversioned::transport::{Buffers, NextTimeout, Transport};

/// A connection that does three things that `ureq` does not: it gives a forwarding proxy the whole URI, it unfolds
/// headers, and it reports a reset as an error.
#[derive(Debug)]
pub struct PatchedTransport {
    inner: Box<dyn Transport>,
    /// On a connection to a forwarding proxy: the `http://host:port` that each request is for.
    origin: Option<String>,
    /// A request has gone out, and the head of its answer is not whole yet.
    awaits_head: bool,
}

impl PatchedTransport {
    pub fn new(inner: Box<dyn Transport>, origin: Option<String>) -> Self {
        Self { inner, origin, awaits_head: false }
    }

    /// `ureq` refuses folded headers, which a client must accept (RFC 9112, 5.2).
    fn unfold_input(&mut self) -> io::Result<()> {
        let buffers = self.inner.buffers();
        let (unfolded, is_whole) = unfold(buffers.input());
        self.awaits_head = !is_whole;
        if let Some(unfolded) = unfolded {
            buffers.input_consume(buffers.input().len());
            buffers.input_append_buf().write_all(&unfolded)?;
            buffers.input_appended(unfolded.len());
        }
        Ok(())
    }
}

impl Transport for PatchedTransport {
    fn buffers(&mut self) -> &mut dyn Buffers {
        self.inner.buffers()
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), Error> {
        let output = &self.inner.buffers().output()[..amount];
        // What follows a request's start is its body, whatever that looks like.
        let methods = [&b"GET "[..], b"HEAD ", b"PUT ", b"POST ", b"DELETE "];
        let method = methods.into_iter().find(|method| !self.awaits_head && output.starts_with(method));
        self.awaits_head |= method.is_some();
        let (Some(method), Some(origin)) = (method, &self.origin) else {
            return self.inner.transmit_output(amount, timeout);
        };
        // A proxy needs the whole URI in the request line (RFC 9112, 3.2.2).
        let request = [method, origin.as_bytes(), &output[method.len()..]].concat();
        for piece in request.chunks(self.inner.buffers().output().len()) {
            self.inner.buffers().output().write_all(piece)?;
            self.inner.transmit_output(piece.len(), timeout)?;
        }
        Ok(())
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        // `ureq` takes a reset for the end of a body that has no stated length, which would make
        // half a file a member. It does not forgive a broken pipe.
        let has_more = self.inner.await_input(timeout).map_err(|error| match error {
            Error::Io(error) if is_break(&error) => Error::Io(ErrorKind::BrokenPipe.into()),
            other => other,
        })?;
        if self.awaits_head {
            self.unfold_input()?;
        }
        Ok(has_more)
    }

    fn is_open(&mut self) -> bool {
        self.inner.is_open()
    }

    fn is_tls(&self) -> bool {
        self.inner.is_tls()
    }
}

/// Whether the other side went away in mid-exchange.
pub fn is_break(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), UnexpectedEof | ConnectionAborted | ConnectionReset | BrokenPipe)
}

/// Unfolds the headers at the start of an answer. Gives the input with each fold made a space, if there is any fold,
/// and whether the head is whole. Heads with a status of 1xx may come before the final one.
fn unfold(input: &[u8]) -> (Option<Vec<u8>>, bool) {
    let (mut head, mut read) = (Vec::new(), 0);
    let (mut is_final, mut is_folded, mut is_whole) = (None, false, false);
    for line in input.split_inclusive(|&byte| byte == b'\n') {
        read += line.len();
        match line {
            b"\r\n" | b"\n" => is_whole = is_final.take() == Some(true),
            [b' ' | b'\t', ..] if is_final.is_some() => {
                head.truncate(head.trim_ascii_end().len());
                head.push(b' ');
                head.extend(line.iter().skip_while(|byte| matches!(byte, b' ' | b'\t')));
                is_folded = true;
                continue;
            }
            _ => _ = is_final.get_or_insert(line.get("HTTP/1.1 ".len()) != Some(&b'1')),
        }
        head.extend(line);
        if is_whole {
            break;
        }
    }
    (is_folded.then(|| [&head, &input[read..]].concat()), is_whole)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folds_are_undone_in_heads_alone_wherever_the_input_is_cut() {
        let sent = "HTTP/1.1 103 X\r\nA: 1\r\n\t2\r\n\r\nHTTP/1.1 200 OK\r\nB: 3\r\n 4\n 5\r\n\r\n body\r\n too";
        let expected = "HTTP/1.1 103 X\r\nA: 1 2\r\n\r\nHTTP/1.1 200 OK\r\nB: 3 4 5\r\n\r\n body\r\n too";
        for cut in 0..sent.len() {
            let (first, rest) = sent.as_bytes().split_at(cut);
            let (unfolded, is_whole) = unfold(first);
            assert_eq!(is_whole, cut >= sent.find(" body").unwrap());
            let input = [unfolded.as_deref().unwrap_or(first), rest].concat();
            assert_eq!(unfold(&input).0.unwrap_or(input), expected.as_bytes(), "{cut}");
        }
    }
}
