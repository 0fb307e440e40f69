//! The AWS tools' settings: variables, and the chosen profile of the two shared files.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::open_regular;
use collectionfs_common::text::{one_line, show_path};

use crate::http::Connections;
use crate::variables::Variables;

/// The keys of one section. An indented key below `s3 =` is called `s3.KEY`.
type Section = BTreeMap<String, String>;

/// The settings of one AWS profile. It has no `Debug`, since it holds keys.
pub struct Profile {
    pub name: String,
    pub variables: Variables,
    settings: Section,
}

impl Profile {
    pub fn load(variables: &Variables) -> Result<Self> {
        let chosen = variables.get("AWS_PROFILE").or_else(|| variables.get("AWS_DEFAULT_PROFILE"));
        let name = chosen.clone().unwrap_or_else(|| "default".into());
        let mut config = shared_file(variables, "AWS_CONFIG_FILE", "config")?;
        let mut credentials = shared_file(variables, "AWS_SHARED_CREDENTIALS_FILE", "credentials")?;
        let bare_default = config.remove("default").filter(|_| name == "default");
        // Of two sections that set a key, the later wins.
        let sections = [bare_default, config.remove(&format!("profile {name}")), credentials.remove(&name)];
        if chosen.is_some() && name != "default" && sections.iter().all(Option::is_none) {
            return Err(Error::usage(one_line(&format!(
                "there is no AWS profile `{name}`; add it to ~/.aws/config, or correct AWS_PROFILE"
            ))));
        }
        let mut settings: Section = sections.into_iter().flatten().flatten().collect();
        let services = settings.get("services").and_then(|services| config.remove(&format!("services {services}")));
        settings.extend(services.into_iter().flatten());
        Ok(Self { name: one_line(&name), variables: variables.clone(), settings })
    }

    pub fn get(&self, key: &str) -> Option<String> {
        self.settings.get(key).filter(|value| !value.is_empty()).cloned()
    }

    /// A setting that a variable gives, or else the profile.
    pub fn setting(&self, variable: &str, key: &str) -> Option<String> {
        self.variables.get(variable).or_else(|| self.get(key))
    }

    pub fn is_on(&self, variable: &str, key: &str) -> bool {
        self.setting(variable, key).is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }

    pub fn path(&self, variable: &str, key: &str) -> Option<PathBuf> {
        self.setting(variable, key).map(|given| expand_home(&given, &self.variables).unwrap_or_else(|| given.into()))
    }

    /// New connections, which trust what the AWS tools would.
    pub fn connections(&self) -> Connections {
        Connections::new(self.variables.clone()).trusting(self.path("AWS_CA_BUNDLE", "ca_bundle"))
    }
}

/// `None` if the path starts with `~/` and there is no home.
fn expand_home(given: &str, variables: &Variables) -> Option<PathBuf> {
    given.strip_prefix("~/").map_or(Some(given.into()), |rest| Some(PathBuf::from(variables.get("HOME")?).join(rest)))
}

/// The token in a file, without the line break that may end it.
pub fn read_token(path: &Path) -> Result<String> {
    let mut token = String::new();
    let read = open_regular(path).and_then(|(file, _)| file.take(1 << 20).read_to_string(&mut token));
    read.map(|_| token.trim().into()).map_err(|error| Error::unreadable(error).at(show_path(path)))
}

/// The sections of the file that `variable` names, or else of `~/.aws/NAME`. A missing file has none.
fn shared_file(variables: &Variables, variable: &str, name: &str) -> Result<BTreeMap<String, Section>> {
    let given = variables.get(variable).unwrap_or_else(|| format!("~/.aws/{name}"));
    let Some(path) = expand_home(&given, variables) else { return Ok(BTreeMap::new()) };
    let mut bytes = Vec::new();
    match open_regular(&path).and_then(|(mut file, _)| file.read_to_end(&mut bytes)) {
        // `/dev/null` is the usual way to switch a file off.
        Err(error) if error.kind() != ErrorKind::NotFound && path.as_os_str() != "/dev/null" => {
            Err(Error::unreadable(error).at(show_path(&path)))
        }
        _ => Ok(sections(&String::from_utf8_lossy(&bytes))),
    }
}

/// Reads a shared file's INI text.
fn sections(text: &str) -> BTreeMap<String, Section> {
    let mut sections = BTreeMap::<String, Section>::new();
    // The key with no value that more deeply indented lines belong to, and its own indent.
    let (mut section, mut group) = (String::new(), None::<(String, usize)>);
    for line in text.trim_start_matches('\u{feff}').lines() {
        let (indent, line) = (line.len() - line.trim_start().len(), line.trim());
        if let Some((title, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            section = title.split_whitespace().collect::<Vec<_>>().join(" ").replace('"', "");
            sections.entry(section.clone()).or_default();
            group = None;
        } else if let Some((key, value)) = line.split_once(['=', ':']).filter(|_| !line.starts_with(['#', ';'])) {
            let (mut key, value) = (key.trim().to_ascii_lowercase(), value.trim());
            match &group {
                Some((name, outer)) if indent > *outer => key = format!("{name}.{key}"),
                _ => group = value.is_empty().then(|| (key.clone(), indent)),
            }
            sections.entry(section.clone()).or_default().insert(key, value.into());
        }
    }
    sections
}
