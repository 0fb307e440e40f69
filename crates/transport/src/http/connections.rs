//! Kept-alive connections to servers, and one exchange on them.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use collectionfs_common::uri::{show_without_query, spelled};
use parking_lot::{Condvar, Mutex};
use ureq::http::header::PROXY_AUTHORIZATION;
use ureq::http::{HeaderMap, Method};
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{ConnectProxyConnector, ConnectionDetails, Connector, SocksConnector, TcpConnector};
use ureq::{Agent, AsSendBody};
use url::Url;

use super::failure::HttpFailure;
use super::patched::PatchedTransport;
use super::proxy::{self, ChosenProxy, forwards};
use super::socket::LenientSocket;
use super::tls::Tls;
use crate::variables::Variables;

/// How many permits there are: as many connections as a browser opens to one server.
const MAX_PERMITS: usize = 6;
/// How many idle connections are kept. Storage takes no permits, so each of its threads may have a connection.
const MAX_IDLE: usize = 32;
/// A time-out that is as good as none, and can still be added to a clock.
const FOREVER: Duration = Duration::from_secs(1 << 30);

pub type HttpAnswer = ureq::http::Response<ureq::Body>;

/// A pool of connections, with a count of the permits that are out.
#[derive(Default)]
pub struct Connections {
    variables: Variables,
    ca_bundle: Option<PathBuf>,
    agent: OnceLock<Agent>,
    in_use: Mutex<usize>,
    freed: Condvar,
}

/// The right to use one connection, until this is dropped.
pub struct ConnectionPermit(Arc<Connections>);

impl Connections {
    pub fn new(variables: Variables) -> Self {
        Self { variables, ..Self::default() }
    }

    /// Trusts the certificates in this file, if one is given, and no others.
    pub fn trusting(self, ca_bundle: Option<PathBuf>) -> Self {
        Self { ca_bundle, ..self }
    }

    pub fn without_proxies(self) -> Self {
        Self { variables: Variables::only([]), ..self }
    }

    /// Sends one request, and answers once the head of the answer is here, whatever its status.
    /// The server may be silent for `timeout` at a time. No message shows the query.
    pub fn send(
        &self,
        method: Method,
        url: &Url,
        headers: HeaderMap,
        body: impl AsSendBody,
        timeout: Duration,
    ) -> Result<HttpAnswer, HttpFailure> {
        let proxy = proxy::for_url(url, &self.variables)?;
        let request = ureq::http::Request::builder().method(&method).uri(spelled(url)).body(body);
        let mut request = request.map_err(|error| HttpFailure::of_error(error.into(), timeout))?;
        let login = proxy.as_ref().and_then(|proxy| proxy.authorization(url));
        *request.headers_mut() = headers;
        request.headers_mut().extend(login.map(|value| (PROXY_AUTHORIZATION, value)));
        let limit = Some(timeout.min(FOREVER));
        let config = self.agent().configure_request(request).proxy(proxy.map(|chosen| chosen.proxy));
        let config = config.timeout_resolve(limit).timeout_connect(limit).timeout_recv_response(limit);
        let answer = self.agent().run(config.timeout_per_write(limit).timeout_per_read(limit).build());
        let answer = answer.map_err(|error| self.naming_proxy(url, HttpFailure::of_error(error, timeout)));
        match &answer {
            Ok(answer) => log::debug!("{method} {}: {}", show_without_query(url), answer.status()),
            Err(failure) => log::debug!("{method} {}: {}", show_without_query(url), failure.error.message()),
        }
        answer
    }

    /// Adds to a failure that the request went through a proxy, which may be the cause.
    pub fn naming_proxy(&self, url: &Url, failure: HttpFailure) -> HttpFailure {
        let Ok(Some(ChosenProxy { variable, .. })) = proxy::for_url(url, &self.variables) else { return failure };
        let message = format!("{} (through the proxy in ${variable})", failure.error.message());
        HttpFailure { error: failure.error.reworded(message), ..failure }
    }

    fn agent(&self) -> &Agent {
        self.agent.get_or_init(|| {
            let config = Agent::config_builder()
                .accept_encoding("gzip")
                .user_agent(concat!("collectionfs/", env!("CARGO_PKG_VERSION")))
                .http_status_as_error(false)
                // The client follows redirects itself, to choose credentials and a proxy for each hop.
                .max_redirects(0)
                .proxy(None)
                .max_idle_connections(MAX_IDLE)
                .max_idle_connections_per_host(MAX_IDLE)
                .build();
            Agent::with_parts(config, Dialer { tls: Tls::new(self.ca_bundle.clone()) }, DefaultResolver::default())
        })
    }

    /// Waits until fewer than `MAX_PERMITS` permits are out, and takes one.
    pub fn wait_for_permit(self: &Arc<Self>) -> ConnectionPermit {
        let mut in_use = self.in_use.lock();
        self.freed.wait_while(&mut in_use, |in_use| *in_use >= MAX_PERMITS);
        *in_use += 1;
        ConnectionPermit(self.clone())
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        *self.0.in_use.lock() -= 1;
        self.0.freed.notify_one();
    }
}

/// Opens a connection: directly, through a tunnel, or to a proxy that forwards plain HTTP.
#[derive(Debug)]
struct Dialer {
    tls: Tls,
}

impl Connector for Dialer {
    type Out = PatchedTransport;

    fn connect(&self, details: &ConnectionDetails<'_>, _: Option<()>) -> Result<Option<PatchedTransport>, ureq::Error> {
        let Some(proxy) = details.config.proxy().filter(|proxy| forwards(proxy, details.needs_tls())) else {
            let any_route =
                SocksConnector::default().chain(ConnectProxyConnector::default()).chain(TcpConnector::default());
            return self.open(&any_route, details, None);
        };
        let to_proxy = ConnectionDetails {
            uri: proxy.uri(),
            addrs: details.resolver.resolve(proxy.uri(), details.config, details.timeout)?,
            current_time: details.current_time.clone(),
            run_connector: details.run_connector.clone(),
            register_shutdown: details.register_shutdown.clone(),
            ..*details
        };
        self.open(&TcpConnector::default(), &to_proxy, details.uri.authority().map(|host| format!("http://{host}")))
    }
}

impl Dialer {
    fn open(
        &self,
        route: &impl Connector,
        details: &ConnectionDetails<'_>,
        origin: Option<String>,
    ) -> Result<Option<PatchedTransport>, ureq::Error> {
        let plain = route.connect(details, None)?.ok_or(ureq::Error::ConnectionFailed)?;
        Ok(Some(PatchedTransport::new(self.tls.secure(details, Box::new(LenientSocket::new(plain)))?, origin)))
    }
}
