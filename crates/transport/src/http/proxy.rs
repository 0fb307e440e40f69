//! Chooses a proxy from the environment as curl does. `ureq` would use one variable for every scheme.

use std::net::IpAddr;

use collectionfs_common::error::{Error, Result};
use ureq::http::HeaderValue;
use ureq::{Proxy, ProxyProtocol};
use url::Url;

use super::credentials::basic;
use crate::variables::Variables;

/// The proxy for one URL.
pub struct ChosenProxy {
    pub proxy: Proxy,
    /// The name of the variable that set the proxy.
    pub variable: String,
}

impl ChosenProxy {
    /// The `Proxy-Authorization` of a request that the proxy forwards. In a tunnel it would reach the server.
    pub fn authorization(&self, url: &Url) -> Option<HeaderValue> {
        let user = self.proxy.username().filter(|_| forwards(&self.proxy, url.scheme() == "https"))?;
        basic(format!("{user}:{}", self.proxy.password().unwrap_or_default()).as_bytes())
    }
}

/// Whether requests are handed to the proxy, rather than sent through a tunnel. Most proxies allow
/// tunnels only to port 443.
pub fn forwards(proxy: &Proxy, is_https: bool) -> bool {
    !is_https && matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https)
}

/// The proxy that a request for `url` goes through, if any.
pub fn for_url(url: &Url, variables: &Variables) -> Result<Option<ChosenProxy>> {
    let set = |name: String| variables.get(&name).map(|value| (name, value));
    let variable = |lower_case: &str| set(lower_case.to_owned()).or_else(|| set(lower_case.to_ascii_uppercase()));
    let host = url.host_str().unwrap_or_default();
    if variable("no_proxy").is_some_and(|(_, list)| list.split([',', ' ']).any(|rule| covers(rule, host))) {
        return Ok(None);
    }
    let Some((name, value)) = variable(&format!("{}_proxy", url.scheme())).or_else(|| variable("all_proxy")) else {
        return Ok(None);
    };
    // The value is not shown, since it may hold a password.
    let invalid = |_| Error::unavailable(format!("${name} is not a proxy's URI; write it as http://HOST:PORT"));
    Proxy::new(value.trim()).map_err(invalid).map(|proxy| Some(ChosenProxy { proxy, variable: name }))
}

/// Whether one rule of `no_proxy` covers a host: `*`, a domain, an address or a network.
fn covers(rule: &str, host: &str) -> bool {
    let address = |text: &str| text.trim_matches(['[', ']']).parse::<IpAddr>().ok();
    let (network, bits) =
        rule.split_once('/').map_or((rule, Some(128)), |(network, bits)| (network, bits.parse().ok()));
    let shared_bits = match (address(network), address(host)) {
        _ if rule == "*" => return true,
        (Some(IpAddr::V4(network)), Some(IpAddr::V4(host))) => (network.to_bits() ^ host.to_bits()).leading_zeros(),
        (Some(IpAddr::V6(network)), Some(IpAddr::V6(host))) => (network.to_bits() ^ host.to_bits()).leading_zeros(),
        (_, Some(_)) => return false,
        (_, None) => {
            let domain = rule.trim_matches(['*', '.']).to_ascii_lowercase();
            let above = host.trim_end_matches('.').strip_suffix(&domain);
            return above.is_some_and(|above| above.is_empty() || above.ends_with('.'));
        }
    };
    bits.is_some_and(|bits| shared_bits >= bits || address(network) == address(host))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_covers_domains_addresses_and_networks() {
        for (rule, host, expected) in [
            ("*", "10.0.0.1", true),
            ("Example.org", "www.example.org", true),
            (".example.org", "example.org", true),
            ("ample.org", "example.org", false),
            ("", "example.org", false),
            ("0.1", "10.0.0.1", false),
            ("10.0.0.1", "10.0.0.1", true),
            ("10.0.0.0", "10.0.0.1", false),
            ("10.0.0.0/8", "10.200.0.1", true),
            ("10.0.0.0/9", "10.200.0.1", false),
            ("::1", "[::1]", true),
        ] {
            assert_eq!(covers(rule, host), expected, "{rule} {host}");
        }
    }
}
