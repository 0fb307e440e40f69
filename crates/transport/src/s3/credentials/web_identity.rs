//! Keys that STS gives in exchange for the identity token of a cluster or a CI job.

use std::path::Path;
use std::time::Duration;

use collectionfs_common::error::Error;
use serde::Deserialize;
use ureq::http::header::CONTENT_TYPE;
use ureq::http::{HeaderValue, Method};
use url::form_urlencoded;

use crate::http::download;
use crate::http::failure::HttpFailure;
use crate::s3::endpoint;
use crate::s3::keys::AwsKeys;
use crate::s3::profile::{Profile, read_token};
use crate::s3::refusal::S3Refusal;

#[derive(Deserialize)]
struct AssumeRoleResponse {
    #[serde(rename = "AssumeRoleWithWebIdentityResult")]
    result: AssumeRoleResult,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct AssumeRoleResult {
    credentials: AwsKeys,
}

/// The token is read each time, since its issuer replaces the file before the token expires.
pub fn assume_role(token_file: &Path, profile: &Profile, timeout: Duration) -> Result<AwsKeys, HttpFailure> {
    let role = profile.setting("AWS_ROLE_ARN", "role_arn");
    let role = role.ok_or_else(|| Error::usage("there is a token file but no role; set AWS_ROLE_ARN or `role_arn`"))?;
    let session = profile.setting("AWS_ROLE_SESSION_NAME", "role_session_name");
    let form = form_urlencoded::Serializer::new(String::new())
        .append_pair("Action", "AssumeRoleWithWebIdentity")
        .append_pair("Version", "2011-06-15")
        .append_pair("RoleArn", &role)
        .append_pair("RoleSessionName", session.as_deref().unwrap_or("collectionfs"))
        .append_pair("WebIdentityToken", &read_token(token_file)?)
        .finish();
    let mut headers = download::asking_for(None);
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
    let url = endpoint::of_sts(profile)?;
    let mut answer = profile.connections().send(Method::POST, &url, headers, form.as_bytes(), timeout)?;
    if !answer.status().is_success() {
        let fix = "check the token, and that the role trusts its issuer";
        return Err(S3Refusal::read(&mut answer).of_issuer(&answer, fix, timeout));
    }
    let response = quick_xml::de::from_reader::<_, AssumeRoleResponse>(&download::whole(answer, 1 << 20, timeout)?[..]);
    let invalid = |_| Error::unavailable("the answer has no keys; check that AWS_ENDPOINT_URL_STS is an STS server");
    Ok(response.map_err(invalid)?.result.credentials)
}
