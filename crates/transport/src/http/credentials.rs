//! Which secrets go to which server.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::one_line;
use percent_encoding::percent_decode_str;
use ureq::http::header::AUTHORIZATION;
use ureq::http::{HeaderMap, HeaderName, HeaderValue};
use url::Url;

use super::netrc::{self, NetrcMachine};

/// `[hosts]`: for a host or a `host:port`, each HTTP header to send and the environment variable that holds its value.
pub type HostHeaders = BTreeMap<String, BTreeMap<String, String>>;

/// The secrets in `[hosts]` and in `.netrc`, which is read when it is first needed.
pub struct Credentials {
    hosts: HostHeaders,
    netrc: OnceLock<Vec<NetrcMachine>>,
}

impl Credentials {
    pub fn new(hosts: &HostHeaders) -> Self {
        let hosts = hosts.iter().map(|(host, headers)| (host.to_ascii_lowercase(), headers.clone()));
        Self { hosts: hosts.collect(), netrc: OnceLock::new() }
    }

    /// The secret headers for one request. If it is `downgraded` from HTTPS to plain HTTP, it gets
    /// only what its own URL spells out.
    pub fn headers(&self, url: &Url, downgraded: bool) -> Result<HeaderMap> {
        let host = url.host_str().unwrap_or_default();
        let with_port = format!("{host}:{}", url.port_or_known_default().unwrap_or_default());
        let mut headers = HeaderMap::new();
        for key in [host, &with_port].into_iter().filter(|_| !downgraded) {
            for (name, variable) in self.hosts.get(key).into_iter().flatten() {
                let (name, value) =
                    from_environment(name, variable).map_err(|error| error.at(format_args!("[hosts.\"{key}\"]")))?;
                headers.insert(name, value);
            }
        }
        let [user, password] = [url.username(), url.password().unwrap_or_default()]
            .map(|part| percent_decode_str(part).collect::<Vec<u8>>());
        let is_for_us = |machine: &&NetrcMachine| {
            machine.host.eq_ignore_ascii_case(host.trim_matches(['[', ']']))
                && (user.is_empty() || machine.login.as_bytes() == user)
        };
        let may_use_netrc = url.password().is_none() && !downgraded && !headers.contains_key(AUTHORIZATION);
        let login = match may_use_netrc.then(|| self.netrc.get_or_init(netrc::load).iter().find(is_for_us)).flatten() {
            Some(machine) => format!("{}:{}", machine.login, machine.password).into_bytes(),
            None if has_credentials(url) => [user, password].join(&b':'),
            None => return Ok(headers),
        };
        headers.extend(basic(&login).map(|value| (AUTHORIZATION, value)));
        Ok(headers)
    }
}

fn from_environment(name: &str, variable: &str) -> Result<(HeaderName, HeaderValue)> {
    let invalid = |why: &str| Error::unavailable(one_line(&format!("the header `{name}` {why}")));
    let header = HeaderName::try_from(name).map_err(|_| invalid("has a name that HTTP forbids"))?;
    let value = std::env::var_os(variable).filter(|value| !value.is_empty());
    let value = value
        .ok_or_else(|| invalid(&format!("comes from ${variable}, which is not set; export it before mounting")))?;
    let value = secret(value.as_encoded_bytes().trim_ascii());
    Ok((header, value.ok_or_else(|| invalid(&format!("comes from ${variable}, which holds a control character")))?))
}

/// The header value for `user:password`.
pub fn basic(login: &[u8]) -> Option<HeaderValue> {
    secret(format!("Basic {}", BASE64_STANDARD.encode(login)).as_bytes())
}

/// A header value that is marked as sensitive, so that `Debug` hides it.
pub fn secret(bytes: &[u8]) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_bytes(bytes).ok()?;
    value.set_sensitive(true);
    Some(value)
}

fn has_credentials(url: &Url) -> bool {
    !url.username().is_empty() || url.password().is_some()
}

/// `url`, with the credentials of the URL that led to it if both are on one server.
pub fn inherit_credentials(mut url: Url, from: &Url) -> Url {
    let is_upgrade = || url.scheme() == "https" && url.host() == from.host() && url.port().or(from.port()).is_none();
    if has_credentials(from) && !has_credentials(&url) && (url.origin() == from.origin() || is_upgrade()) {
        // These fail only for URLs that cannot hold credentials.
        let _ = url.set_username(from.username());
        let _ = url.set_password(from.password());
    }
    url
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_uris_credentials_stay_with_its_server() {
        for (from, to, inherits) in [
            ("https://u:p@a/", "https://a:443/x", true),
            ("http://u:p@a/", "https://a/", true),
            ("https://u:p@a/", "http://a/", false),
            ("https://u:p@a/", "https://a:8443/", false),
            ("https://u:p@a/", "https://b.a/", false),
        ] {
            let url = inherit_credentials(to.parse().unwrap(), &from.parse().unwrap());
            assert_eq!(url.password(), inherits.then_some("p"), "{from} to {to}");
        }
    }
}
