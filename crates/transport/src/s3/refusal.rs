//! Turns the refusal of an AWS service into its cause and fix.
//!
//! The server's code is always shown. Its sentence never is, since that may repeat a key or a signature.

use std::time::Duration;

use collectionfs_common::error::Error;
use quick_xml::events::Event;
use serde::Deserialize;
use ureq::http::StatusCode;

use super::endpoint::{BucketEndpoint, is_word};
use super::keys::Signer;
use crate::http::connections::HttpAnswer;
use crate::http::download::explanation;
use crate::http::failure::HttpFailure;
use crate::http::headers::header;

/// The codes that ask for the request to be sent again, whatever status they come with.
const TRANSIENT: &[&str] = &[
    "BadDigest",
    "ConditionalRequestConflict",
    "IDPCommunicationError",
    "IncompleteBody",
    "InternalError",
    "OperationAborted",
    "PriorRequestNotComplete",
    "RequestLimitExceeded",
    "RequestThrottled",
    "RequestTimeout",
    "ServiceUnavailable",
    "SlowDown",
    "TemporaryRedirect",
    "Throttling",
    "ThrottlingException",
];

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct ErrorDocument {
    code: String,
    region: Option<String>,
    /// STS puts the same one level down.
    error: Option<Box<ErrorDocument>>,
}

pub struct S3Refusal {
    status: u16,
    /// Empty if the server gave none.
    pub code: String,
    /// The bucket's region, if the server named it.
    pub region: Option<String>,
}

impl S3Refusal {
    pub fn read(answer: &mut HttpAnswer) -> Self {
        let body = explanation(answer);
        Self::parse(answer, &body)
    }

    /// The error that a server reports in the body, after it has already sent the status of a success.
    pub fn in_success(answer: &HttpAnswer, body: &[u8]) -> Option<Self> {
        let mut reader = quick_xml::Reader::from_reader(body);
        loop {
            match reader.read_event().ok()? {
                Event::Start(root) | Event::Empty(root) => {
                    return (root.local_name().as_ref() == "Error").then(|| Self::parse(answer, body));
                }
                Event::Eof => return None,
                _ => {}
            }
        }
    }

    fn parse(answer: &HttpAnswer, body: &[u8]) -> Self {
        let mut document: ErrorDocument = quick_xml::de::from_reader(body).unwrap_or_default();
        let ErrorDocument { code, region, .. } = document.error.take().map_or(document, |inner| *inner);
        let region = header(answer.headers(), "x-amz-bucket-region").map(str::to_owned).or(region);
        Self {
            status: answer.status().as_u16(),
            code: Some(code).filter(|code| code.len() <= 64 && is_word(code, "-_.")).unwrap_or_default(),
            region: region.filter(|region| region.len() <= 48 && is_word(region, "-_")),
        }
    }

    /// Whether the request went to, or was signed for, another region than the bucket's.
    pub fn blames_region(&self) -> bool {
        matches!(self.status, 301 | 302 | 307 | 308)
            || matches!(
                self.code.as_str(),
                "AuthorizationHeaderMalformed"
                    | "IllegalLocationConstraintException"
                    | "InvalidRegionName"
                    | "InvalidRegion"
            )
    }

    /// Whether the keys themselves are wrong or have expired, as against lacking a permission.
    pub fn blames_keys(&self) -> bool {
        self.blames_token() || matches!(self.code.as_str(), "InvalidAccessKeyId" | "SignatureDoesNotMatch")
    }

    fn blames_token(&self) -> bool {
        matches!(self.code.as_str(), "ExpiredToken" | "InvalidToken" | "InvalidTokenId" | "TokenRefreshRequired")
    }

    /// Whether other keys, or the right time, might be accepted.
    pub fn may_be_about_signature(&self) -> bool {
        self.blames_keys()
            || matches!(self.status, 401 | 403) && self.code != "InvalidObjectState" && !self.is_transient()
    }

    fn is_transient(&self) -> bool {
        TRANSIENT.contains(&self.code.as_str())
    }

    /// The status and the code, as a message shows them.
    fn summary(&self) -> String {
        format!("{} {}", self.status, self.code).trim_end().into()
    }

    /// The failure of a request to a bucket.
    pub fn of_bucket(
        &self,
        answer: &HttpAnswer,
        bucket: &BucketEndpoint,
        signer: &Signer,
        timeout: Duration,
    ) -> HttpFailure {
        let (summary, from, BucketEndpoint { name, region, url }) = (self.summary(), &signer.from, bucket);
        let message = match (self.status, self.code.as_str()) {
            _ if self.is_transient() => None,
            (_, "NoSuchBucket") => Some(format!(
                "there is no bucket `{name}` at {} ({summary}); create it, or check its name and AWS_ENDPOINT_URL",
                url.origin().ascii_serialization()
            )),
            (_, "InvalidObjectState") => {
                Some(format!("it is archived ({summary}); restore it first, as with `aws s3api restore-object`"))
            }
            _ if self.blames_region() => Some(format!(
                "the server does not serve this bucket in {region} ({summary}); set AWS_REGION to the bucket's region, \
                 and AWS_ENDPOINT_URL to its server"
            )),
            (_, "InvalidAccessKeyId") => {
                Some(format!("the server does not know the access key ({summary}); check {from}"))
            }
            (_, "SignatureDoesNotMatch") => {
                Some(format!("the server refuses the secret key ({summary}); check {from}"))
            }
            _ if self.blames_token() => {
                Some(format!("the session token is wrong or has expired ({summary}); renew it, with {from}"))
            }
            (_, "RequestTimeTooSkewed") => Some(format!(
                "this machine's clock and the server's differ ({summary}); set the clock, as with `timedatectl set-ntp on`"
            )),
            (401 | 403, _) | (400, "UnsupportedAlgorithm") if signer.keys.is_none() => Some(format!(
                "the server refuses a request with no keys ({summary}); set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, \
                 or AWS_PROFILE, or AWS_ROLE_ARN and AWS_WEB_IDENTITY_TOKEN_FILE"
            )),
            (401 | 403, _) | (_, "AccessDenied") => Some(format!(
                "access is denied ({summary}); check {from}, and that those keys may do this and may list the bucket"
            )),
            _ => None,
        };
        let failure = message.map_or_else(|| self.by_status(answer, timeout), |text| Error::unavailable(text).into());
        let code = if self.code.is_empty() { summary } else { self.code.clone() };
        HttpFailure { code: Some(code.into()), ..failure }
    }

    /// The failure of a request for keys. `fix` is for a refusal that will not pass.
    pub fn of_issuer(&self, answer: &HttpAnswer, fix: &str, timeout: Duration) -> HttpFailure {
        match self.by_status(answer, timeout) {
            failure if failure.error.may_pass() => failure,
            _ => Error::unavailable(format!("the server gives no keys ({}); {fix}", self.summary())).into(),
        }
    }

    fn by_status(&self, answer: &HttpAnswer, timeout: Duration) -> HttpFailure {
        let failure = HttpFailure::of_status(answer.status(), answer.headers(), timeout);
        if !failure.error.may_pass() && (self.is_transient() || answer.status() == StatusCode::OK) {
            HttpFailure::worth_retrying(format_args!("the server reported an error ({})", self.summary()))
        } else if self.code.is_empty() {
            failure
        } else {
            HttpFailure { error: failure.error.at(&self.code), ..failure }
        }
    }
}
