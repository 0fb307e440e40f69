//! Keys from the endpoint that ECS, EKS Pod Identity and their like name in a container's variables.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use collectionfs_common::error::{Error, Result};
use ureq::http::Method;
use ureq::http::header::AUTHORIZATION;
use url::{Host, Url};

use crate::http::credentials::secret;
use crate::http::download;
use crate::http::failure::HttpFailure;
use crate::s3::keys::AwsKeys;
use crate::s3::profile::{Profile, read_token};
use crate::s3::refusal::S3Refusal;
use crate::variables::Variables;

const ECS: Ipv4Addr = Ipv4Addr::new(169, 254, 170, 2);
const EKS: Ipv4Addr = Ipv4Addr::new(169, 254, 170, 23);
const EKS_V6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x23);

/// The variable that names an endpoint, if one does, and that endpoint's URI.
pub fn endpoint(variables: &Variables) -> Option<(&'static str, String)> {
    let (relative, full) = ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "AWS_CONTAINER_CREDENTIALS_FULL_URI");
    let at_ecs = variables.get(relative).map(|path| format!("http://{ECS}/{}", path.trim_start_matches('/')));
    at_ecs.map(|uri| (relative, uri)).or_else(|| Some((full, variables.get(full)?)))
}

/// Keys and the token may travel in plain HTTP only to this machine or to the container's own agent.
fn allowed(uri: &str) -> Result<Url> {
    let is_near = |url: &Url| match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback() || [ECS, EKS].contains(&address),
        Some(Host::Ipv6(address)) => address.is_loopback() || address == EKS_V6,
        host => host == Some(Host::Domain("localhost")),
    };
    let url = Url::parse(uri).ok().filter(|url| url.scheme() == "https" || url.scheme() == "http" && is_near(url));
    url.ok_or_else(|| {
        Error::usage("it must be an `https:` URI, or an `http:` one at loopback or at ECS's or EKS's agent")
    })
}

pub fn fetch(uri: &str, profile: &Profile, timeout: Duration) -> Result<AwsKeys, HttpFailure> {
    let (url, variables) = (allowed(uri)?, &profile.variables);
    let token = match variables.get("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE") {
        Some(file) => Some(read_token(file.as_ref())?),
        None => variables.get("AWS_CONTAINER_AUTHORIZATION_TOKEN"),
    };
    let mut headers = download::asking_for(None);
    if let Some(token) = token {
        let invalid = || Error::usage("its authorization token holds a control character");
        headers.insert(AUTHORIZATION, secret(token.as_bytes()).ok_or_else(invalid)?);
    }
    // A proxy could not reach the agent, and must not see the keys.
    let mut answer = profile.connections().without_proxies().send(Method::GET, &url, headers, (), timeout)?;
    if !answer.status().is_success() {
        let fix = "check it, and AWS_CONTAINER_AUTHORIZATION_TOKEN or AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE";
        return Err(S3Refusal::read(&mut answer).of_issuer(&answer, fix, timeout));
    }
    let keys = serde_json::from_slice(&download::whole(answer, 1 << 20, timeout)?);
    Ok(keys.map_err(|_| Error::unavailable("its answer is no JSON with `AccessKeyId` and `SecretAccessKey`"))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// This only parses the addresses, and sends nothing.
    #[test]
    fn an_endpoint_must_be_named_and_be_near_or_secure() {
        let relative = Variables::only([("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "/v2/keys".into())]);
        assert_eq!(endpoint(&relative).unwrap().1, "http://169.254.170.2/v2/keys");
        assert_eq!(endpoint(&Variables::only([])), None);
        for (uri, is_allowed) in [
            ("http://127.0.0.2:81/keys", true),
            ("http://localhost/", true),
            ("http://169.254.170.23/v1/credentials", true),
            ("http://[fd00:ec2::23]/", true),
            ("https://keys.example/", true),
            ("http://keys.example/", false),
            ("http://192.0.2.1/", false),
            ("file:///keys", false),
        ] {
            assert_eq!(allowed(uri).is_ok(), is_allowed, "{uri}");
        }
    }
}
