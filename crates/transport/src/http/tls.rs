//! TLS for `ureq`. Its built-in TLS cannot use our verifier of certificates, [`TrustedRoots`].

use std::fmt;
use std::io::{Read, Write};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use ureq::Error;
use ureq::unversioned::transport::{Buffers, ConnectionDetails, LazyBuffers, NextTimeout, Transport, TransportAdapter};

use super::trust::TrustedRoots;

/// Loads the trusted certificates when they are first needed.
#[derive(Debug)]
pub struct Tls {
    ca_bundle: Option<PathBuf>,
    config: Mutex<Option<Arc<ClientConfig>>>,
}

impl Tls {
    pub fn new(ca_bundle: Option<PathBuf>) -> Self {
        Self { ca_bundle, config: Mutex::default() }
    }

    /// Shakes hands over `plain`, if the URI asks for TLS.
    pub fn secure(
        &self,
        details: &ConnectionDetails<'_>,
        plain: Box<dyn Transport>,
    ) -> Result<Box<dyn Transport>, Error> {
        if !details.needs_tls() {
            return Ok(plain);
        }
        let host = details.uri.host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let host = ServerName::try_from(host).map_err(|_| Error::Tls("no certificate can have this host's name"))?;
        let mut connection = ClientConnection::new(self.config()?, host)?;
        let mut socket = TransportAdapter::new(plain, details.current_time.clone());
        socket.set_timeout(details.timeout);
        connection.complete_io(&mut socket)?;
        let buffers = LazyBuffers::new(details.config.input_buffer_size(), details.config.output_buffer_size());
        Ok(Box::new(TlsTransport { buffers, stream: StreamOwned::new(connection, socket) }))
    }

    fn config(&self) -> Result<Arc<ClientConfig>, Error> {
        let mut config = self.config.lock();
        if let Some(config) = &*config {
            return Ok(config.clone());
        }
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let trust = Arc::new(TrustedRoots::load(self.ca_bundle.as_deref(), provider.clone())?);
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let built = builder.dangerous().with_custom_certificate_verifier(trust).with_no_client_auth();
        Ok(config.insert(Arc::new(built)).clone())
    }
}

/// A connection with TLS on it.
struct TlsTransport {
    buffers: LazyBuffers,
    stream: StreamOwned<ClientConnection, TransportAdapter>,
}

impl TlsTransport {
    fn within(&mut self, timeout: NextTimeout) -> &mut Self {
        self.stream.sock.set_timeout(timeout);
        self
    }
}

impl Transport for TlsTransport {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), Error> {
        let Self { buffers, stream } = self.within(timeout);
        Ok(stream.write_all(&buffers.output()[..amount])?)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        let Self { buffers, stream } = self.within(timeout);
        let count = stream.read(buffers.input_append_buf())?;
        buffers.input_appended(count);
        Ok(count > 0)
    }

    fn is_open(&mut self) -> bool {
        self.stream.sock.get_mut().is_open()
    }

    fn is_tls(&self) -> bool {
        true
    }
}

impl fmt::Debug for TlsTransport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("TlsTransport")
    }
}
