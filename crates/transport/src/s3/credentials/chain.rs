//! The places where keys are looked for, in the order of the AWS tools.

use std::time::Duration;

use collectionfs_common::error::Error;

use super::{container, process, web_identity};
use crate::http::failure::HttpFailure;
use crate::s3::keys::{AwsKeys, Signer};
use crate::s3::profile::Profile;
use crate::variables::Variables;

pub fn find(variables: &Variables, timeout: Duration) -> Result<Signer, HttpFailure> {
    let names = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];
    let from = format!("{} and {}", names[0], names[1]);
    if let Some(signer) = Signer::given(names.map(|name| variables.get(name)), from)? {
        return Ok(signer);
    }
    let profile = Profile::load(variables)?;
    let name = &profile.name;
    let refuse_any = |keys: &[&str]| match keys.iter().find(|key| profile.get(key).is_some()) {
        None => Ok(()),
        Some(key) => Err(Error::usage(format!(
            "the AWS profile `{name}` has `{key}`, which needs the AWS CLI; choose a profile that has \
             `credential_process = aws configure export-credentials --profile {name} --format process`"
        ))),
    };
    let token_file = profile.path("AWS_WEB_IDENTITY_TOKEN_FILE", "web_identity_token_file");
    // With any other role, the profile's own keys serve only to obtain the role's, so they must not be used.
    if token_file.is_none() || ["source_profile", "credential_source"].iter().any(|key| profile.get(key).is_some()) {
        refuse_any(&["role_arn"])?;
    }
    if let Some(token_file) = token_file {
        let from = "the web identity in AWS_ROLE_ARN and AWS_WEB_IDENTITY_TOKEN_FILE, or in the AWS profile";
        return issued(web_identity::assume_role(&token_file, &profile, timeout), from.into());
    }
    let from = format!("aws_access_key_id and aws_secret_access_key of the AWS profile `{name}`");
    if let Some(signer) = Signer::given(names.map(|name| profile.get(&name.to_ascii_lowercase())), from)? {
        return Ok(signer);
    }
    if let Some(command) = profile.get("credential_process") {
        let from = format!("the `credential_process` of the AWS profile `{name}`");
        return issued(process::run(&command, timeout).map_err(Into::into), from);
    }
    refuse_any(&["sso_session", "sso_start_url", "login_session"])?;
    match container::endpoint(variables) {
        Some((variable, uri)) => {
            issued(container::fetch(&uri, &profile, timeout), format!("the endpoint in {variable}"))
        }
        None => Ok(Signer::default()),
    }
}

/// The signer for keys that came `from` an issuer, or the failure with the issuer's name on it.
fn issued(keys: Result<AwsKeys, HttpFailure>, from: String) -> Result<Signer, HttpFailure> {
    let signer = keys.and_then(|keys| Ok(Signer::issued(keys, from.clone())?));
    signer.map_err(|failure| HttpFailure { error: failure.error.at(from), code: None, ..failure })
}
