//! Lets a server's answer be read after the server has stopped reading the request.
//!
//! A server may refuse an upload from its head alone, and close the connection. Sending the body then fails, and that
//! error would hide the refusal, which has already arrived.

use ureq::Error;
use ureq::unversioned::transport::{Buffers, NextTimeout, Transport};

use super::patched::is_break;

/// A connection that drops what it can no longer send. If no answer came, the next read reports the break.
#[derive(Debug)]
pub struct LenientSocket<T> {
    inner: T,
    is_broken: bool,
}

impl<T> LenientSocket<T> {
    pub fn new(inner: T) -> Self {
        Self { inner, is_broken: false }
    }
}

impl<T: Transport> Transport for LenientSocket<T> {
    fn buffers(&mut self) -> &mut dyn Buffers {
        self.inner.buffers()
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), Error> {
        if !self.is_broken {
            match self.inner.transmit_output(amount, timeout) {
                Err(Error::Io(error)) if is_break(&error) => self.is_broken = true,
                sent => sent?,
            }
        }
        Ok(())
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        self.inner.await_input(timeout)
    }

    fn is_open(&mut self) -> bool {
        !self.is_broken && self.inner.is_open()
    }

    fn is_tls(&self) -> bool {
        self.inner.is_tls()
    }
}
