//! The URLs of a bucket and of STS.

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::one_line;
use url::Url;

use super::profile::Profile;
use crate::http::is_http;

/// Where a bucket is, and the region to sign for.
#[derive(Clone)]
pub struct BucketEndpoint {
    pub name: String,
    pub region: String,
    /// Ends in `/`, and a key follows.
    pub url: Url,
}

impl BucketEndpoint {
    pub fn new(name: &str, region: String, profile: &Profile) -> Result<Self> {
        if !is_word(name, "-._") {
            return Err(Error::invalid(one_line(&format!("`{name}` is no bucket's name; write s3://BUCKET/PREFIX"))));
        }
        let given = configured("s3", profile);
        // AWS's certificate covers one level of names, so a name with a dot goes in the path.
        let fits_a_host = name.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9' | '-'));
        let wants_host = match profile.get("s3.addressing_style").as_deref() {
            Some("virtual") => true,
            Some("path") => false,
            _ => given.is_none(),
        };
        let is_dual = profile.is_on("AWS_USE_DUALSTACK_ENDPOINT", "use_dualstack_endpoint");
        let mut url = parsed(&given.unwrap_or_else(|| at_aws("s3", is_dual, &region, profile)), "S3")?;
        let host = url.domain().filter(|_| fits_a_host && wants_host).map(|domain| format!("{name}.{domain}"));
        let is_in_host = host.is_some_and(|host| url.set_host(Some(&host)).is_ok());
        let top = url.path().trim_end_matches('/');
        url.set_path(&if is_in_host { format!("{top}/") } else { format!("{top}/{name}/") });
        Ok(Self { name: name.into(), region, url })
    }
}

/// The region that the user has set.
pub fn region(profile: &Profile) -> Result<String> {
    let region = profile.variables.get("AWS_REGION").or_else(|| profile.setting("AWS_DEFAULT_REGION", "region"));
    match region.filter(|region| region != "aws-global").unwrap_or_else(|| "us-east-1".into()) {
        region if is_word(&region, "-_") => Ok(region),
        region => Err(Error::usage(one_line(&format!("`{region}` is no region; set AWS_REGION as in eu-west-1")))),
    }
}

pub fn of_sts(profile: &Profile) -> Result<Url> {
    let region = region(profile)?;
    parsed(&configured("sts", profile).unwrap_or_else(|| at_aws("sts", false, &region, profile)), "STS")
}

/// The endpoint that the user has set for one service, or for all.
fn configured(service: &str, profile: &Profile) -> Option<String> {
    let variables = &profile.variables;
    (variables.get(&format!("AWS_ENDPOINT_URL_{}", service.to_ascii_uppercase())))
        .or_else(|| profile.setting("AWS_ENDPOINT_URL", &format!("{service}.endpoint_url")))
        .or_else(|| profile.get("endpoint_url"))
        .filter(|_| !profile.is_on("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", "ignore_configured_endpoint_urls"))
}

fn at_aws(service: &str, is_dual_stack: bool, region: &str, profile: &Profile) -> String {
    // In GovCloud the usual STS endpoint is the FIPS one.
    let has_fips_name = service == "s3" || !region.starts_with("us-gov-");
    let fips = if has_fips_name && profile.is_on("AWS_USE_FIPS_ENDPOINT", "use_fips_endpoint") { "-fips" } else { "" };
    let dual_stack = if is_dual_stack { ".dualstack" } else { "" };
    let domain = match region.split('-').next() {
        Some("cn") => "amazonaws.com.cn",
        Some("eusc") => "amazonaws.eu",
        _ => "amazonaws.com",
    };
    format!("https://{service}{fips}{dual_stack}.{region}.{domain}")
}

/// The error does not show the endpoint, since it may hold a password.
fn parsed(endpoint: &str, service: &str) -> Result<Url> {
    Url::parse(endpoint).ok().filter(is_http).ok_or_else(|| {
        Error::usage(format!(
            "the {service} endpoint is no `http(s):` URI; set AWS_ENDPOINT_URL as in https://HOST:PORT"
        ))
    })
}

/// Whether `text` has only letters, digits and, after its start, the characters in `also`.
pub fn is_word(text: &str, also: &str) -> bool {
    text.starts_with(char::is_alphanumeric) && text.chars().all(|c| c.is_ascii_alphanumeric() || also.contains(c))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::variables::Variables;

    fn profile(variable: &str, value: &str) -> Profile {
        Profile::load(&Variables::only([(variable, value.into())])).unwrap()
    }

    #[test]
    fn a_bucket_at_aws_is_a_host_unless_its_name_would_break_tls() {
        for (name, variable, value, expected) in [
            ("plays", "AWS_REGION", "", "https://plays.s3.us-east-1.amazonaws.com/"),
            ("plays.org", "AWS_DEFAULT_REGION", "eu-west-1", "https://s3.eu-west-1.amazonaws.com/plays.org/"),
            ("Old_Plays", "AWS_REGION", "cn-north-1", "https://s3.cn-north-1.amazonaws.com.cn/Old_Plays/"),
            ("plays", "AWS_USE_FIPS_ENDPOINT", "true", "https://plays.s3-fips.us-east-1.amazonaws.com/"),
            ("plays", "AWS_USE_DUALSTACK_ENDPOINT", "True", "https://plays.s3.dualstack.us-east-1.amazonaws.com/"),
            ("plays", "AWS_ENDPOINT_URL_S3", "http://s3.example/a", "http://s3.example/a/plays/"),
        ] {
            let profile = profile(variable, value);
            assert_eq!(BucketEndpoint::new(name, region(&profile).unwrap(), &profile).unwrap().url.as_str(), expected);
        }
    }

    #[test]
    fn sts_is_in_the_users_region() {
        assert_eq!(
            of_sts(&profile("AWS_REGION", "eu-west-1")).unwrap().as_str(),
            "https://sts.eu-west-1.amazonaws.com/"
        );
    }
}
