//! A set of keys, and where it came from.

use std::time::SystemTime;

use collectionfs_common::error::{Error, Result};
use serde::Deserialize;

use crate::s3::listing::iso_time;

/// AWS credentials, under the names that every issuer gives them. The type has no `Debug`, since they are secret.
#[derive(Clone, Deserialize, PartialEq)]
#[serde(rename_all = "PascalCase")]
pub struct AwsKeys {
    pub access_key_id: String,
    pub secret_access_key: String,
    #[serde(alias = "Token")]
    pub session_token: Option<String>,
    pub expiration: Option<String>,
}

/// The keys that requests are signed with for now.
#[derive(Clone, Default)]
pub struct Signer {
    /// `None` leaves requests unsigned.
    pub keys: Option<AwsKeys>,
    /// Where the keys came from, for a message that says which to correct.
    pub from: String,
    /// A program or a service gave the keys, so asking for them again is costly.
    pub(super) is_issued: bool,
    pub(super) expires: Option<SystemTime>,
}

impl Signer {
    /// A signer from an access key, a secret key and a session token. `None` if neither key is set.
    pub(super) fn given(parts: [Option<String>; 3], from: String) -> Result<Option<Self>> {
        match parts {
            [None, None, _] => Ok(None),
            [Some(access_key_id), Some(secret_access_key), session_token] => {
                let keys = AwsKeys { access_key_id, secret_access_key, session_token, expiration: None };
                Ok(Some(Self { keys: Some(keys), from, ..Self::default() }))
            }
            _ => Err(Error::usage(format!("only one of {from} is set; set both, or neither for a public bucket"))),
        }
    }

    pub(super) fn issued(mut keys: AwsKeys, from: String) -> Result<Self> {
        let bad_time = || Error::unavailable("its `Expiration` is not valid; it must be as in 2030-01-31T12:00:00Z");
        let expires = keys.expiration.take().map(|time| iso_time(&time).ok_or_else(bad_time)).transpose()?;
        keys.session_token.take_if(|token| token.is_empty());
        Ok(Self { keys: Some(keys), from, is_issued: true, expires })
    }
}
