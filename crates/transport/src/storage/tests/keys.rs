//! Where S3's keys come from, and when they are renewed. Every issuer here is on loopback.

use std::fs;

use collectionfs_testing::servers::SECRET_KEY;

use super::*;

/// From now on the server refuses this access key, and has no objects for any other.
fn expire(server: &Proxy, key: &str) {
    let signed = format!("Credential={key}/");
    server
        .plan(move |head| if head.contains(&signed) { s3_error(400, "ExpiredToken") } else { Treatment::status(404) });
}

/// The head of the request that reads a file.
fn request(storage: &dyn Storage, server: &Proxy) -> String {
    assert_eq!(bytes_of(storage, "a"), Ok(None));
    server.traffic().requests.pop().unwrap()
}

#[test]
fn a_request_is_repeated_with_the_keys_that_replaced_those_in_the_file() {
    let ((server, _unused), home) = (stand_in(Treatment::status(404)), tempfile::tempdir().unwrap());
    let file = home.path().join("keys");
    let variables = [("AWS_SHARED_CREDENTIALS_FILE", file.display().to_string()), ("AWS_ENDPOINT_URL", server.url())];
    let storage = storage("s3://bucket", &variables);
    for key in ["first", "second", "third"] {
        fs::write(&file, format!("[default]\naws_access_key_id = {key}\naws_secret_access_key = s")).unwrap();
        assert!(request(&*storage, &server).contains(&format!("Credential={key}/")));
        expire(&server, key);
    }
    refused(bytes_of(&*storage, "a"), &["ExpiredToken", "AWS profile `default`"]);
}

#[test]
fn a_web_identity_is_exchanged_for_keys() {
    let issued = |key: &str| {
        success(&format!(
            "<R><AssumeRoleWithWebIdentityResult><Credentials><AccessKeyId>{key}</AccessKeyId>\
             <SecretAccessKey>s</SecretAccessKey><SessionToken>t</SessionToken>\
             <Expiration>2999-01-01T00:00:00Z</Expiration></Credentials></AssumeRoleWithWebIdentityResult></R>"
        ))
    };
    let ((server, _unused), (sts, _also_unused)) = (stand_in(Treatment::Pass), stand_in(Treatment::Pass));
    let home = tempfile::tempdir().unwrap();
    let [token, config] = ["token", "config"].map(|name| home.path().join(name).display().to_string());
    fs::write(&token, "hush\n").unwrap();
    fs::write(&config, format!("[default]\nrole_arn = arn:role\nweb_identity_token_file = {token}")).unwrap();
    let by_variables = vec![("AWS_ROLE_ARN", "arn:role".into()), ("AWS_WEB_IDENTITY_TOKEN_FILE", token)];
    for mut variables in [by_variables, vec![("AWS_CONFIG_FILE", config)]] {
        variables.extend([("AWS_ENDPOINT_URL", server.url()), ("AWS_ENDPOINT_URL_STS", sts.url())]);
        let storage = storage("s3://bucket", &variables);
        let refusal = "<R><Error><Code>InvalidIdentityToken</Code><Message>hush</Message></Error></R>";
        sts.always(Treatment::Answer(400, String::new(), refusal.into()));
        refused(bytes_of(&*storage, "a"), &["AWS_ROLE_ARN", "InvalidIdentityToken"]);

        server.always(Treatment::status(404));
        sts.next(&[Treatment::status(503), issued("first"), issued("second")]);
        for key in ["first", "second"] {
            for head in [request(&*storage, &server), request(&*storage, &server)] {
                assert!(head.contains(&format!("Credential={key}/")) && head.contains("security-token: t\r"));
            }
            expire(&server, key);
        }
        let requests = sts.traffic().requests;
        assert!(requests.len() == 4 && requests.iter().all(|head| head.starts_with("POST / ")), "{requests:?}");
    }
}

#[test]
fn a_containers_endpoint_gives_keys_and_is_not_asked_again_for_each_denial() {
    let keys = r#"{"AccessKeyId": "pod", "SecretAccessKey": "s", "Token": "t", "Expiration": "2999-01-01T00:00:00Z"}"#;
    let ((server, _unused), (agent, _also_unused)) = (stand_in(Treatment::status(404)), stand_in(success(keys)));
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "filed\n").unwrap();
    let mut variables = vec![
        ("AWS_ENDPOINT_URL", server.url()),
        ("http_proxy", server.url()),
        ("AWS_CONTAINER_CREDENTIALS_FULL_URI", agent.url() + "/keys"),
        ("AWS_CONTAINER_AUTHORIZATION_TOKEN", "given".into()),
    ];
    for token in ["given", "filed"] {
        let head = request(&*storage("s3://bucket", &variables), &server);
        assert!(head.contains("Credential=pod/") && head.contains("security-token: t\r"), "{head}");
        let head = agent.traffic().requests.remove(0);
        assert!(head.starts_with("GET /keys ") && head.contains(&format!("authorization: {token}\r")), "{head}");
        variables.push(("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", file.path().display().to_string()));
    }
    let denied = storage("s3://bucket", &variables);
    server.always(s3_error(403, "AccessDenied"));
    (0..20).for_each(|_| _ = refused(bytes_of(&*denied, "a"), &["AWS_CONTAINER_CREDENTIALS_FULL_URI"]));
    assert!(agent.traffic().requests.len() < 10);

    agent.always(Treatment::status(401));
    refused(bytes_of(&*storage("s3://bucket", &variables), "a"), &["401", "AWS_CONTAINER_AUTHORIZATION_TOKEN"]);
}

#[test]
fn a_credential_process_runs_again_only_when_its_keys_expire_or_are_refused() {
    let ((proxy, _server), home) = (stand_in(Treatment::status(404)), tempfile::tempdir().unwrap());
    let (config, script) = (home.path().join("config"), home.path().join("my keys"));
    fs::write(&config, format!("[default]\ncredential_process = sh \"{}\"", script.display())).unwrap();
    let variables = [("AWS_CONFIG_FILE", config.display().to_string()), ("AWS_ENDPOINT_URL", proxy.url())];
    let storage = storage("s3://bucket", &variables);
    let signs_with = |key: &str, year: u32, expected: &str| {
        let keys = format!(r#""AccessKeyId": "{key}", "SecretAccessKey": "{SECRET_KEY}""#);
        fs::write(&script, format!(r#"echo '{{"Version": 1, {keys}, "Expiration": "{year}-01-01T00:00:00+00:00"}}'"#))
            .unwrap();
        bytes_of(&*storage, "a").unwrap();
        assert!(proxy.traffic().requests.pop().unwrap().contains(&format!("Credential={expected}/")), "{key}");
    };
    signs_with("expired", 2001, "expired");
    signs_with("lasting", 2999, "lasting");
    signs_with("unasked", 2999, "lasting");
    proxy.always(s3_error(403, "InvalidObjectState"));
    refused(bytes_of(&*storage, "a"), &["archived"]);
    proxy.always(Treatment::status(404));
    signs_with("unasked", 2999, "lasting");
    expire(&proxy, "lasting");
    signs_with("renewed", 2001, "renewed");

    for (text, words) in
        [("echo hush; echo hush >&2; exit 3", "status 3"), (r#"echo '{"Version": "hush"}'"#, "not valid")]
    {
        fs::write(&script, text).unwrap();
        refused(bytes_of(&*storage, "a"), &["`credential_process`", words]);
    }
    fs::write(&script, "sleep 600").unwrap();
    let hasty = storage_with("s3://bucket", &variables, Duration::from_millis(100)).unwrap();
    assert!(refused(bytes_of(&*hasty, "a"), &["`http-timeout`"]).may_pass());
}
