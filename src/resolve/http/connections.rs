//! One collection's connections to servers.

use std::io::{self, ErrorKind};
use std::sync::{Arc, OnceLock};

use parking_lot::{Condvar, Mutex};
use ureq::Agent;
use ureq::tls::{RootCerts, TlsConfig};
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{Buffers, ConnectionDetails, Connector, DefaultConnector, NextTimeout, Transport};

/// As many as a browser opens to one server.
const MOST_AT_ONCE: usize = 6;

#[derive(Default)]
pub struct Connections {
    agent: OnceLock<Agent>,
    in_use: Mutex<usize>,
    freed: Condvar,
}

/// The right to use one connection.
pub struct Turn(Arc<Connections>);

impl Connections {
    pub fn agent(&self) -> &Agent {
        self.agent.get_or_init(|| {
            let config = Agent::config_builder()
                .tls_config(TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build())
                .user_agent(concat!("collectionfs/", env!("CARGO_PKG_VERSION")))
                .http_status_as_error(false)
                // The client follows redirects itself, to choose credentials and a proxy for each hop.
                .max_redirects(0)
                .proxy(None)
                .max_idle_connections_per_host(MOST_AT_ONCE)
                .build();
            Agent::with_parts(config, DefaultConnector::new().chain(Strict(())), DefaultResolver::default())
        })
    }

    pub fn wait_for_turn(self: &Arc<Self>) -> Turn {
        let mut in_use = self.in_use.lock();
        self.freed.wait_while(&mut in_use, |in_use| *in_use >= MOST_AT_ONCE);
        *in_use += 1;
        Turn(self.clone())
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        *self.0.in_use.lock() -= 1;
        self.0.freed.notify_one();
    }
}

/// `ureq` takes a broken connection for the end of a body that has no stated length, which would
/// make half a file a member. This reports the break in a way that it does not forgive.
#[derive(Debug)]
struct Strict<T>(T);

impl<T: Transport> Connector<T> for Strict<()> {
    type Out = Strict<T>;

    fn connect(&self, _: &ConnectionDetails<'_>, chained: Option<T>) -> Result<Option<Strict<T>>, ureq::Error> {
        Ok(chained.map(Strict))
    }
}

impl<T: Transport> Transport for Strict<T> {
    fn buffers(&mut self) -> &mut dyn Buffers {
        self.0.buffers()
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), ureq::Error> {
        self.0.transmit_output(amount, timeout)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, ureq::Error> {
        self.0.await_input(timeout).map_err(|error| match error {
            ureq::Error::Io(error) if is_break(&error) => ureq::Error::Io(ErrorKind::BrokenPipe.into()),
            other => other,
        })
    }

    fn is_open(&mut self) -> bool {
        self.0.is_open()
    }

    fn is_tls(&self) -> bool {
        self.0.is_tls()
    }
}

/// Whether the other side went away in mid-exchange.
pub fn is_break(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), UnexpectedEof | ConnectionAborted | ConnectionReset | BrokenPipe)
}
