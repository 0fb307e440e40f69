//! The collection cases of `fixtures/cases.json`, each on a mount of its own.

use std::fs;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use crate::support::Sandbox;

fn run(case: &Value) {
    let sandbox = Sandbox::new();
    for (path, content) in case["tree"].as_object().unwrap() {
        let path = sandbox.path("base").join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        match (content.as_str(), content["base64"].as_str(), content["symlink"].as_str()) {
            (Some(text), ..) => fs::write(path, text),
            (_, Some(encoded), _) => fs::write(path, BASE64_STANDARD.decode(encoded).unwrap()),
            (.., Some(target)) => std::os::unix::fs::symlink(target, path),
            _ => fs::create_dir(path),
        }
        .unwrap();
    }
    let (uri, expect) = (case["uri"].as_str().unwrap(), &case["expect"]);
    let with_base = |arguments: &[&str]| sandbox.run(&[arguments, &["--base", "base", "--allow", "base"]].concat());
    let (checked, mounted) = (with_base(&["check", uri]), with_base(&["mount", uri, "mnt"]));
    if let Some(code) = expect["error"].as_str() {
        let exit = 10 + code[7..].parse::<i32>().unwrap();
        checked.fails(exit, &[code]);
        mounted.fails(exit, &[code]);
        return assert!(sandbox.mounts().is_empty());
    }
    mounted.ok();
    assert!(checked.ok().contains(sandbox.read("mnt/.collection/id").trim()));

    let manifest = sandbox.read("mnt/.collection/manifest.jsonl");
    let members: Vec<Value> = manifest.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let source_of = |member: &Value| {
        let uri = percent_encoding::percent_decode_str(member["uri"].as_str().unwrap()).decode_utf8().unwrap();
        uri.split_once("/base/").unwrap().1.to_owned()
    };
    assert_eq!(Value::from_iter(members.iter().map(source_of)), expect["sources"]);
    for member in &members {
        let (source, path) = (source_of(member), format!("mnt/{}", member["path"].as_str().unwrap()));
        let served = fs::read(sandbox.path(&path)).unwrap();
        assert_eq!(blake3::hash(&served).to_string(), member["blake3"]);
        if expect["unchanged"] == true {
            assert_eq!(served, fs::read(sandbox.path("base").join(&source)).unwrap());
        }
        if let Some(xml) = expect["xml"][&source].as_str() {
            sandbox.write("expected.xml", xml);
            assert_eq!(
                sandbox.script(&format!("xmllint --c14n {path}")),
                sandbox.script("xmllint --c14n expected.xml")
            );
        }
    }
}

#[test]
fn every_case_holds() {
    let cases: Vec<Value> = serde_json::from_str(include_str!("../fixtures/cases.json")).unwrap();
    let failing = cases.iter().filter(|case| std::panic::catch_unwind(|| run(case)).is_err());
    assert_eq!(failing.map(|case| case["id"].as_str().unwrap()).collect::<Vec<_>>(), [""; 0]);
    assert_eq!(cases.len(), 80);
}
