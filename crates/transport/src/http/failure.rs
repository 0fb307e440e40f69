//! Why a request failed, in a user's words, and whether to try it again.

use std::fmt::Display;
use std::io::ErrorKind;
use std::time::{Duration, SystemTime};

use collectionfs_common::error::{Error, cause, is_shortage};
use collectionfs_common::limits::exceeded;
use collectionfs_common::text::one_line;
use humantime::format_duration;
use ureq::Timeout;
use ureq::http::{HeaderMap, StatusCode};

use super::headers::{date, header};
use super::patched::is_break;

/// The error of one try of a request, and what it means for further tries.
#[derive(Debug)]
pub struct HttpFailure {
    pub error: Error,
    /// The least time to wait before trying again, if that might help.
    pub retry_after: Option<Duration>,
    /// No connection could be made, so other requests to the server will fail too.
    pub unreachable: bool,
    /// The server kept silent for as long as it was allowed to.
    pub stalled: bool,
    /// An S3 server's own code for its refusal, or else the status.
    pub code: Option<Box<str>>,
}

impl From<Error> for HttpFailure {
    fn from(error: Error) -> Self {
        Self { error, retry_after: None, unreachable: false, stalled: false, code: None }
    }
}

impl From<HttpFailure> for Error {
    fn from(failure: HttpFailure) -> Self {
        failure.error
    }
}

impl HttpFailure {
    /// A transient failure, after which the request is tried again.
    pub fn worth_retrying(message: impl Display) -> Self {
        Self { retry_after: Some(Duration::ZERO), ..Error::unavailable(message).transient().into() }
    }

    pub fn has_code(&self, codes: &[&str]) -> bool {
        self.code.as_deref().is_some_and(|code| codes.contains(&code))
    }

    /// The failure of a request that got no whole answer.
    pub fn of_error(error: ureq::Error, timeout: Duration) -> Self {
        use ureq::Error::{ConnectProxyFailed, ConnectionFailed, HostNotFound, Io, Protocol, Rustls};
        let permanent = |message: String| Error::unavailable(one_line(&message));
        let transient = |message: String| permanent(message).transient();
        let silence =
            || exceeded(format_args!("the server was silent for {}", format_duration(timeout)), "http-timeout");
        let (ours, retry, unreachable) = match &error {
            ureq::Error::Timeout(stage) => {
                (transient(silence()), true, matches!(stage, Timeout::Resolve | Timeout::Connect))
            }
            // A shortage on this machine says nothing about the server.
            Io(error) if is_shortage(error) => (Error::other(format!("cannot connect: {}", cause(error))), true, false),
            Io(error) if is_break(error) => {
                (transient("the connection ended before the whole answer came".into()), true, false)
            }
            // This is how `rustls` reports a failed handshake.
            Io(error) if error.kind() == ErrorKind::InvalidData => (permanent(tls_message(error)), false, false),
            Rustls(error) => (permanent(tls_message(error)), false, false),
            Io(error) => (transient(format!("cannot connect: {}", cause(error))), true, true),
            HostNotFound | ConnectionFailed => (transient(format!("cannot connect: {error}")), true, true),
            // A proxy answers with 5xx when it cannot reach the server.
            ConnectProxyFailed(reason) if reason.contains(" 50") => {
                (transient(format!("cannot connect: {reason}")), false, false)
            }
            ConnectProxyFailed(reason) => (permanent(format!("cannot connect: {reason}")), false, false),
            Protocol(error) => (permanent(format!("the server's answer is not valid HTTP: {error}")), false, false),
            other => (permanent(other.to_string()), false, false),
        };
        let (retry_after, stalled) = (retry.then_some(Duration::ZERO), matches!(error, ureq::Error::Timeout(_)));
        Self { retry_after, unreachable, stalled, ..ours.caused_by(error.into_io()).into() }
    }

    /// The failure of a request whose answer has a status that the caller cannot use.
    pub fn of_status(status: StatusCode, headers: &HeaderMap, timeout: Duration) -> Self {
        let reason = status.canonical_reason().unwrap_or("(unknown)");
        let message = format!("the server answered {} {reason}", status.as_u16());
        let with_fix = |fix: &str| (Error::unavailable(format!("{message}; {fix}")), None);
        let (error, retry_after) = match (status.as_u16(), asked_wait(headers)) {
            (401 | 403, _) => with_fix("check this host's credentials in ~/.netrc or under [hosts]"),
            (407, _) => with_fix("give the proxy as http://USER:PASSWORD@HOST:PORT"),
            (408 | 429 | 500 | 502..=504, wait) if wait <= timeout => {
                (Error::unavailable(message).transient(), Some(wait))
            }
            (408 | 429 | 500 | 502..=504, wait) => {
                let what = format_args!("{message}, and asks for a wait of {}", format_duration(wait));
                (Error::unavailable(exceeded(what, "http-timeout")).transient(), None)
            }
            _ => (Error::unavailable(message), None),
        };
        Self { retry_after, ..error.into() }
    }
}

fn tls_message(error: &dyn std::error::Error) -> String {
    let message = error.to_string();
    let has = |signs: &[&str]| signs.iter().any(|sign| message.contains(sign));
    let fix = if has(&["UnknownIssuer", "CaUsedAsEndEntity", "CA certificates"]) {
        "; to trust a private authority or a self-signed server, set SSL_CERT_FILE to its certificate \
         (for S3, AWS_CA_BUNDLE comes first)"
    } else if has(&["UnsupportedCertVersion"]) {
        "; the server needs an X.509 version 3 certificate, with a subjectAltName"
    } else {
        ""
    };
    format!("TLS failed: {message}{fix}")
}

/// The wait that `Retry-After` asks for, as a number of seconds or as a date on the server's clock.
fn asked_wait(headers: &HeaderMap) -> Duration {
    let seconds = header(headers, "retry-after").and_then(|value| value.parse().ok());
    let now = date(headers, "date").unwrap_or_else(SystemTime::now);
    seconds
        .map(Duration::from_secs)
        .or_else(|| date(headers, "retry-after")?.duration_since(now).ok())
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_to_retry_at_is_read_on_the_servers_clock() {
        let mut headers = HeaderMap::new();
        headers.insert("date", "Sun, 06 Nov 1994 08:49:37 GMT".parse().unwrap());
        headers.insert("retry-after", "Sun, 06 Nov 1994 08:49:42 GMT".parse().unwrap());
        let wait_within =
            |seconds| HttpFailure::of_status(StatusCode::TOO_MANY_REQUESTS, &headers, Duration::from_secs(seconds));
        assert_eq!(wait_within(5).retry_after, Some(Duration::from_secs(5)));
        assert_eq!(wait_within(4).retry_after, None);
    }
}
