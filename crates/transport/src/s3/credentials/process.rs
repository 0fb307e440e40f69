//! Keys from a profile's `credential_process`.

use std::io::Read;
use std::process::Command;
use std::time::Duration;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::program::Running;
use serde::Deserialize;

use crate::s3::keys::AwsKeys;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct PrintedKeys {
    version: u32,
    #[serde(flatten)]
    keys: AwsKeys,
}

/// Runs the command and reads its keys. Nothing that the command prints goes into a message, since that may hold keys.
pub fn run(line: &str, timeout: Duration) -> Result<AwsKeys> {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", &format!("exec 2> /dev/null; {line}")]);
    let mut output = Vec::new();
    let running = Running::start(command, (timeout, "http-timeout"))?;
    running.take(1 << 20).read_to_end(&mut output).map_err(Error::unreadable).map_err(|error| {
        let message = format!("{}; run it yourself to see why", error.message());
        error.reworded(message)
    })?;
    let printed = serde_json::from_slice::<PrintedKeys>(&output).ok().filter(|printed| printed.version == 1);
    let shape = r#"{"Version": 1, "AccessKeyId": ..., "SecretAccessKey": ...}"#;
    Ok(printed.ok_or_else(|| Error::unavailable(format!("its output is not valid; it must print {shape}")))?.keys)
}
