//! GET, with redirects and retries.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_common::uri::{keep_query, redact, show_without_query};
use data_url::mime::Mime;
use parking_lot::Mutex;
use percent_encoding::{CONTROLS, percent_encode};
use ureq::http::header::{CACHE_CONTROL, CONNECTION};
use ureq::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use url::Url;

use super::body::EncodedBody;
use super::connections::{ConnectionPermit, Connections, HttpAnswer};
use super::cookies::Cookies;
use super::credentials::{Credentials, HostHeaders, inherit_credentials};
use super::failure::HttpFailure;
use super::headers::{date, header};
use super::resume::ResumingBody;
use super::retry::Retries;
use super::validator;

const MAX_REDIRECTS: usize = 10;
/// A request has fewer retries here than in storage, since a catalog may name thousands of members on a server that fails them all.
const MAX_RETRIES: u32 = 3;
/// After this many requests in a row cannot connect to a server, the scan stops trying it.
const MAX_CONNECT_FAILURES: usize = 3;

/// The header of a conditional request.
type Condition = (HeaderName, HeaderValue);

/// One request of a fetch. Each redirect adds another.
struct Hop<'a> {
    url: &'a Url,
    /// Credentials and cookies.
    headers: HeaderMap,
    referral: Referral,
}

impl Hop<'_> {
    /// The hop's headers, and one that makes any cache on the way check with the server. Without that, a refresh could
    /// get old bytes.
    fn revalidating(&self) -> HeaderMap {
        let mut headers = self.headers.clone();
        headers.append(CACHE_CONTROL, HeaderValue::from_static("max-age=0"));
        headers
    }
}

/// How we learned of a URL, which decides what may be sent to it and who may see its answer.
#[derive(Clone, Copy)]
pub struct Referral {
    /// The way to the URL went through HTTPS, so no credentials may follow it to plain HTTP.
    pub through_tls: bool,
    /// The way to the URL needed no secret, so other users could have taken it too.
    pub public: bool,
}

impl Referral {
    /// The referral of a URL that the user gave.
    pub const DIRECT: Self = Self { through_tls: false, public: true };
}

/// A successful answer, whose body is still to be read.
pub struct Response {
    /// Where redirects ended, with any credentials.
    pub url: Url,
    pub referral: Referral,
    /// What to pass to a later [`HttpClient::get`] to ask whether the answer changed.
    pub validator: Option<String>,
    pub media_type: Option<String>,
    pub charset: Option<String>,
    pub modified: Option<Timestamp>,
    pub body: EncodedBody,
}

/// Makes the requests of one scan.
pub struct HttpClient {
    connections: Arc<Connections>,
    credentials: Credentials,
    timeout: Duration,
    /// For a server, why each of the latest requests could not connect to it.
    connect_failures: Mutex<HashMap<url::Origin, Vec<Error>>>,
}

impl HttpClient {
    pub fn new(connections: Arc<Connections>, headers: &HostHeaders, timeout: Duration) -> Self {
        Self { connections, credentials: Credentials::new(headers), timeout, connect_failures: Mutex::default() }
    }

    /// Whether a request for `url` would carry nothing that may be a secret.
    pub fn is_anonymous(&self, url: &Url) -> Result<bool> {
        Ok(url.query().is_none() && self.credentials.headers(url, false)?.is_empty())
    }

    /// Fetches `url`. `None` if the `Response::validator` that the caller `has` is still current. Errors do not name
    /// `url`, so the caller must.
    pub fn get(&self, url: &Url, referral: Referral, has: Option<&str>) -> Result<Option<Response>> {
        let mut permit = Some(self.connections.wait_for_permit());
        let ask = |hop: &Hop<'_>| {
            let scope = validator::scope(hop.url, hop.referral.public);
            let answer = self.get_unless_current(hop, has.and_then(|has| validator::condition(&scope, has)))?;
            Ok(match answer {
                None => ControlFlow::Break(None),
                Some(answer) if is_redirect(&answer) => ControlFlow::Continue(answer),
                Some(answer) => ControlFlow::Break(Some(self.response(hop, &scope, answer, permit.take())?)),
            })
        };
        self.follow_redirects(url, referral, ask).map_err(|failure| failure.error)
    }

    /// One try of a GET with further `headers`, through any redirects. The answer may have any status.
    pub(crate) fn get_once(
        &self,
        url: &Url,
        headers: &HeaderMap,
        timeout: Duration,
    ) -> Result<HttpAnswer, HttpFailure> {
        self.follow_redirects(url, Referral::DIRECT, |hop| {
            let mut all = hop.headers.clone();
            all.extend(headers.clone());
            let answer = self.connections.send(Method::GET, hop.url, all, (), timeout)?;
            Ok(if is_redirect(&answer) { ControlFlow::Continue(answer) } else { ControlFlow::Break(answer) })
        })
    }

    /// Calls `ask` for each hop, until it breaks with a result instead of continuing with a redirect.
    fn follow_redirects<T>(
        &self,
        url: &Url,
        mut referral: Referral,
        mut ask: impl FnMut(&Hop<'_>) -> Result<ControlFlow<T, HttpAnswer>, HttpFailure>,
    ) -> Result<T, HttpFailure> {
        let (mut url, mut cookies) = (url.clone(), Cookies::default());
        // A query may be a signature or a token.
        referral.public &= url.query().is_none();
        for redirects in 0..=MAX_REDIRECTS {
            let here = |error: Error| match redirects {
                0 => error,
                _ => error.at(format_args!("redirected to {}", show_without_query(&url))),
            };
            let downgraded = referral.through_tls && url.scheme() == "http";
            let mut headers = self.credentials.headers(&url, downgraded).map_err(here)?;
            referral.public &= headers.is_empty();
            referral.through_tls |= url.scheme() == "https";
            cookies.add_to(&url, &mut headers);
            let answer = match ask(&Hop { url: &url, headers, referral }) {
                Ok(ControlFlow::Continue(redirect)) => redirect,
                Ok(ControlFlow::Break(result)) => return Ok(result),
                Err(failure) => return Err(HttpFailure { error: here(failure.error), ..failure }),
            };
            cookies.keep(&url, answer.headers());
            let target = redirect_target(&url, answer).map_err(here)?;
            if (url.scheme(), target.scheme()) == ("https", "http") {
                // A cookie may be as good as the credentials that earned it.
                cookies = Cookies::default();
            }
            url = target;
        }
        Err(Error::unavailable(format!("the server redirects more than {MAX_REDIRECTS} times")).into())
    }

    /// Makes a conditional request. `None` if the answer that gave the `condition` is still current.
    fn get_unless_current(&self, hop: &Hop<'_>, condition: Option<Condition>) -> Result<Option<HttpAnswer>> {
        let answer = self.get_with_retries(hop, condition.as_ref())?;
        if answer.status() != StatusCode::NOT_MODIFIED {
            return Ok(Some(answer));
        }
        let Some(known) = condition.as_ref().and_then(validator::asked_date) else { return Ok(None) };
        // A server also says "not modified" of a file that was put back to an older one, so its date
        // must be the same. Many leave the date out of that answer.
        let modified = |answer: HttpAnswer| date(answer.headers(), "last-modified");
        let by_head =
            || self.send(Method::HEAD, hop, None).ok().filter(|head| head.status().is_success()).and_then(modified);
        if modified(answer).or_else(by_head) == Some(known) {
            Ok(None)
        } else {
            self.get_with_retries(hop, None).map(Some)
        }
    }

    /// Asks until the answer is a success or a redirect, or the tries are spent.
    fn get_with_retries(&self, hop: &Hop<'_>, condition: Option<&Condition>) -> Result<HttpAnswer> {
        let server = hop.url.origin();
        if let Some(reason) =
            self.connect_failures.lock().get(&server).and_then(|all| all.get(MAX_CONNECT_FAILURES - 1))
        {
            return Err(reason.clone());
        }
        let attempt = |_| {
            let answer = self.send(Method::GET, hop, condition)?;
            self.connect_failures.lock().remove(&server);
            match answer.status().as_u16() {
                200 | 203 | 204 => Ok(answer),
                _ if is_redirect(&answer) => Ok(answer),
                304 if condition.is_some() => Ok(answer),
                _ => Err(self
                    .connections
                    .naming_proxy(hop.url, HttpFailure::of_status(answer.status(), answer.headers(), self.timeout))),
            }
        };
        Retries::new(self.timeout).at_most(MAX_RETRIES).run(attempt).map_err(|failure| {
            if failure.unreachable {
                self.connect_failures.lock().entry(server.clone()).or_default().push(failure.error.clone());
            }
            failure.error
        })
    }

    fn send(&self, method: Method, hop: &Hop<'_>, condition: Option<&Condition>) -> Result<HttpAnswer, HttpFailure> {
        let mut headers = hop.revalidating();
        if method == Method::HEAD {
            // Some servers answer it with a body, which would pass for the next answer.
            headers.append(CONNECTION, HeaderValue::from_static("close"));
        }
        headers.extend(condition.cloned());
        self.connections.send(method, hop.url, headers, (), self.timeout)
    }

    fn response(
        &self,
        hop: &Hop<'_>,
        scope: &str,
        answer: HttpAnswer,
        permit: Option<ConnectionPermit>,
    ) -> Result<Response> {
        let headers = &answer.headers().clone();
        let validator = validator::of_answer(scope, headers);
        let body = self.resuming(hop, answer, validator.is_some());
        let content_type = header(headers, "content-type").and_then(|value| value.parse::<Mime>().ok());
        Ok(Response {
            url: hop.url.clone(),
            referral: hop.referral,
            validator,
            media_type: content_type.as_ref().map(|given| format!("{}/{}", given.type_, given.subtype)),
            charset: content_type.as_ref().and_then(|given| given.get_parameter("charset")).map(str::to_owned),
            modified: date(headers, "last-modified").and_then(Timestamp::of),
            body: EncodedBody::new(headers, body, permit)?,
        })
    }

    fn resuming(&self, hop: &Hop<'_>, answer: HttpAnswer, trusts_tag: bool) -> ResumingBody {
        let (connections, url, headers) = (self.connections.clone(), hop.url.clone(), hop.revalidating());
        ResumingBody::new(answer, trusts_tag, self.timeout, move |mut all, timeout| {
            all.extend(headers.clone());
            let answer = connections.send(Method::GET, &url, all, (), timeout)?;
            match answer.status().as_u16() {
                200 | 203 | 206 => Ok(Some(answer)),
                412 | 416 => Ok(None),
                _ => Err(HttpFailure::of_status(answer.status(), answer.headers(), timeout)),
            }
        })
    }
}

pub fn is_http(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https")
}

fn is_redirect(answer: &HttpAnswer) -> bool {
    matches!(answer.status().as_u16(), 301..=303 | 307 | 308)
}

/// The URL that a redirect from `url` leads to.
fn redirect_target(url: &Url, mut redirect: HttpAnswer) -> Result<Url> {
    let location =
        redirect.headers().get("location").ok_or_else(|| Error::unavailable("the server redirects to nowhere"))?;
    let location = percent_encode(location.as_bytes(), CONTROLS).to_string();
    let mut target = url.join(&location).ok().filter(is_http).ok_or_else(|| {
        Error::unavailable(format!("the server redirects to `{}`, which is no `http(s):` URI", redact(&location)))
    })?;
    target.set_fragment(None);
    // Reading the body lets the connection be used again, but nothing depends on it.
    let _ = redirect.body_mut().with_config().limit(4096).read_to_vec();
    Ok(inherit_credentials(keep_query(target, &location), url))
}

#[cfg(test)]
mod tests {
    use std::io;
    use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, TcpListener};

    use rustix::net::{AddressFamily, SocketType, bind, getsockname, listen, socket};

    use super::*;

    #[test]
    fn a_server_that_keeps_refusing_is_left_alone_for_the_rest_of_the_scan() {
        // Until it listens, the socket refuses connections and keeps its port.
        let socket = socket(AddressFamily::INET, SocketType::STREAM, None).unwrap();
        bind(&socket, &SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0)).unwrap();
        let address = SocketAddr::try_from(getsockname(&socket).unwrap()).unwrap();
        let url = Url::parse(&format!("http://{address}/")).unwrap();
        let client = HttpClient::new(Arc::default(), &HostHeaders::new(), Duration::from_secs(30));
        let refusal = || {
            client
                .get_with_retries(&Hop { url: &url, headers: HeaderMap::new(), referral: Referral::DIRECT }, None)
                .unwrap_err()
        };
        let refusals: Vec<Error> = (0..MAX_CONNECT_FAILURES).map(|_| refusal()).collect();
        assert_eq!(refusals[0].message(), "cannot connect: Connection refused");
        assert!(refusals[0].may_pass() && refusals[0].raw_os_error() == Some(libc::ECONNREFUSED));

        listen(&socket, 1).unwrap();
        assert_eq!((refusal(), refusal().may_pass()), (refusals[0].clone(), true));
        let listener = TcpListener::from(socket);
        listener.set_nonblocking(true).unwrap();
        assert_eq!(listener.accept().unwrap_err().kind(), io::ErrorKind::WouldBlock);
    }
}
