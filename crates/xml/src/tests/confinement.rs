//! What a member may load, and the record of what it did.

use std::ffi::OsStr;
use std::net::TcpListener;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;

use super::*;

const EXPAND: &str = "xinclude=yes";

/// A member for each way of loading a file.
fn loaders(reference: &str) -> [String; 3] {
    [
        format!("<!DOCTYPE a [<!ENTITY e SYSTEM '{reference}'>]><a>&e;</a>"),
        format!("<!DOCTYPE a SYSTEM '{reference}'><a>&e;</a>"),
        format!("<a><include xmlns='http://www.w3.org/2001/XInclude' href='{reference}' parse='text'/></a>"),
    ]
}

#[test]
fn nothing_outside_is_loaded_by_any_spelling() {
    let site = TestSite::with(&[("private/s", "secret"), ("d/store/s", "secret"), ("dd/s", "secret")]);
    symlink("../private", site.root.join("d/link")).unwrap();
    let absolute = site.root.join("private/s");
    let (path, uri) = (absolute.display().to_string(), file_uri(&absolute));
    for reference in ["../private/s", "../dd/s", "link/s", "%2e%2e/private/s", "..%2fprivate/s", &path, &uri] {
        loaders(reference).iter().for_each(|member| site.refuses(EXPAND, member, &["--allow"]));
    }
    loaders("store/s").iter().for_each(|member| site.refuses(EXPAND, member, &["mount point or the store"]));
}

#[test]
fn allowed_directories_and_the_members_own_are_in_reach() {
    let site = TestSite::with(&[("allowed/e", "one"), ("elsewhere/sub/e", "two")]);
    assert_eq!(site.served(EXPAND, &loaders("../allowed/e")[0]), "<a>one</a>");
    assert_eq!(served(site.outcome(EXPAND, "../elsewhere/a.xml", &loaders("sub/e")[0])), "<a>two</a>");
}

#[test]
fn a_directory_may_have_any_name() {
    let site = TestSite::with(&[]);
    let name: Vec<u8> = (1..=255).filter(|&byte| byte != b'/').rev().collect();
    let directory = site.root.join(OsStr::from_bytes(&name)).join("%41 masked-file:");
    fs::create_dir_all(&directory).unwrap();
    fs::write(directory.join("e[1]"), "text").unwrap();
    fs::write(directory.join("d"), "<!ENTITY e SYSTEM 'e[1]'>").unwrap();
    let schema = |content| format!("<schema xmlns='http://www.w3.org/2001/XMLSchema'>{content}</schema>");
    fs::write(directory.join("s"), schema("<include schemaLocation='t'/>")).unwrap();
    fs::write(directory.join("t"), schema("<element name='a'/>")).unwrap();
    let uri = file_uri(&directory.join("a.xml"));
    for member in [&loaders("e[1]")[0], &loaders("d")[1], &loaders("e[1]")[2]] {
        assert_eq!(served(site.outcome(EXPAND, &uri, member)), "<a>text</a>");
    }
    let hinted = "<a xmlns:i='http://www.w3.org/2001/XMLSchema-instance' i:noNamespaceSchemaLocation='s'/>";
    assert_eq!(site.outcome("validation=strict", &uri, hinted).result.err(), None);
}

#[test]
fn a_dtd_out_of_reach_matters_only_if_it_is_needed() {
    let site = TestSite::with(&[("private/a.dtd", "<!ATTLIST a secret CDATA 'x'>")]);
    for reference in ["../private/a.dtd", "gone.dtd", "urn:x:a.dtd"] {
        assert_eq!(site.served(EXPAND, format!("<!DOCTYPE a SYSTEM '{reference}'><a/>")), "<a/>");
        assert_eq!(site.served(EXPAND, format!("<!DOCTYPE a [<!ENTITY % p SYSTEM '{reference}'>%p;]><a/>")), "<a/>");
        site.refuses(EXPAND, format!("<!DOCTYPE a SYSTEM '{reference}'><a b='&e;'/>"), &["`&e;`", "cannot load"]);
    }
}

#[test]
fn the_network_is_never_used() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    server.set_nonblocking(true).unwrap();
    let url = format!("http://{}/x", server.local_addr().unwrap());
    let site = TestSite::with(&[]);
    loaders(&url).iter().for_each(|member| site.refuses(EXPAND, member, &["never the network"]));
    let hinted =
        format!("<a xmlns:i='http://www.w3.org/2001/XMLSchema-instance' i:noNamespaceSchemaLocation='{url}'/>");
    site.refuses("validation=strict", hinted, &["never the network"]);
    site.accepts(EXPAND, format!("<?oasis-xml-catalog catalog='{url}'?><!DOCTYPE a PUBLIC 'p' 'gone.dtd'><a/>"));
    assert_eq!(server.accept().unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

#[test]
fn members_that_are_not_files_have_no_directory() {
    let site = TestSite::with(&[("d/e", "local")]);
    let absolute = loaders(&file_uri(&site.root.join("d/e")));
    for remote in ["http://example.invalid/a.xml", "jar:https://example.invalid/z.zip!/a.xml"] {
        absolute.iter().for_each(|member| assert_refused(site.outcome(EXPAND, remote, member), &["remote member"]));
    }
    let entry = format!("jar:{}!/a.xml", file_uri(&site.root.join("d/z.zip")));
    loaders("e").iter().for_each(|member| assert_refused(site.outcome(EXPAND, &entry, member), &["no directory"]));
    assert_eq!(served(site.outcome(EXPAND, &entry, &absolute[0])), "<a>local</a>");
}

#[test]
fn a_pipe_is_refused_without_waiting() {
    let site = TestSite::with(&[("d/other", "")]);
    rustix::fs::mkfifoat(rustix::fs::CWD, site.root.join("d/pipe"), 0o600.into()).unwrap();
    loaders("pipe").iter().for_each(|member| site.refuses(EXPAND, member, &["a pipe, socket or device"]));
}

#[test]
fn files_looked_for_in_vain_are_inputs() {
    let site = TestSite::with(&[]);
    for member in loaders("later") {
        let outcome = site.outcome(EXPAND, "a.xml", member);
        assert_eq!(site.inputs(&outcome), ["d/later"]);
        assert!(outcome.repeatable && outcome.inputs.iter().all(FileDependency::still_holds));
    }
}
