//! Reads `.netrc`.

use std::borrow::Cow;
use std::io::{ErrorKind, Read};
use std::path::PathBuf;

use collectionfs_common::error::cause;
use collectionfs_common::files::open_regular;
use collectionfs_common::text::{Charset, normalized, show_path};

/// The login for one host.
#[derive(Debug, Default, PartialEq)]
pub struct NetrcMachine {
    pub host: String,
    pub login: String,
    pub password: String,
}

/// The machines of `$NETRC`, or else of `~/.netrc`.
pub fn load() -> Vec<NetrcMachine> {
    let named = std::env::var_os("NETRC").map(PathBuf::from);
    let Some(path) = named.or_else(|| Some(std::env::home_dir()?.join(".netrc"))) else {
        return Vec::new();
    };
    let mut bytes = Vec::new();
    // Most servers need no credentials, so a bad file must not stop every request.
    match open_regular(&path).and_then(|(mut file, _)| file.read_to_end(&mut bytes)) {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            log::warn!("ignoring {}: {}", show_path(&path), cause(&error))
        }
        Ok(_) if Charset::evident(&bytes).is_none() && str::from_utf8(&bytes).is_err() => {
            log::warn!("{} is not UTF-8, so a password in it may be misread; save it as UTF-8", show_path(&path));
        }
        _ => {}
    }
    parse(&bytes)
}

/// Reads the machines of a file. The `default` entry is left out, since it would go to any host that a catalog or a
/// redirect names.
pub fn parse(bytes: &[u8]) -> Vec<NetrcMachine> {
    let text = match Charset::evident(bytes) {
        Some(charset) => charset.decode(bytes).unwrap_or_else(Cow::Owned),
        None => String::from_utf8_lossy(bytes),
    };
    let text = normalized(text);
    let (mut rest, mut machines) = (&*text, Vec::<NetrcMachine>::new());
    while let Some(keyword) = token(&mut rest) {
        match (keyword.to_ascii_lowercase().as_str(), machines.last_mut()) {
            ("machine", _) => {
                machines.push(NetrcMachine { host: token(&mut rest).unwrap_or_default(), ..NetrcMachine::default() })
            }
            ("default", _) => machines.push(NetrcMachine::default()),
            ("login" | "user", Some(machine)) => machine.login = token(&mut rest).unwrap_or_default(),
            ("password", Some(machine)) => machine.password = token(&mut rest).unwrap_or_default(),
            ("account", _) => drop(token(&mut rest)),
            ("macdef", _) => rest = rest.split_once("\n\n").map_or("", |(_, after)| after),
            _ if keyword.starts_with('#') => rest = rest.split_once('\n').map_or("", |(_, after)| after),
            _ => {}
        }
    }
    machines.retain(|machine| !machine.host.is_empty());
    machines
}

/// The next word, or quoted string with backslash escapes.
fn token(rest: &mut &str) -> Option<String> {
    let text = rest.trim_start();
    let Some(quoted) = text.strip_prefix('"') else {
        let word;
        (word, *rest) = text.split_at(text.find(char::is_whitespace).unwrap_or(text.len()));
        return (!word.is_empty()).then(|| word.to_owned());
    };
    let (mut characters, mut word) = (quoted.chars(), String::new());
    while let Some(character) = characters.next().filter(|character| *character != '"') {
        word.extend(if character == '\\' { characters.next() } else { Some(character) });
    }
    *rest = characters.as_str();
    Some(word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn machines_are_read_however_the_file_was_saved() {
        let text = "# machine no\nmachine a login ann\n\tpassword #1 account x\nmacdef init\nmachine no\n\n\
            default login any password any\nMachine b password \"p \\\"é\" login bob";
        let machine = |host: &str, login: &str, password: &str| NetrcMachine {
            host: host.into(),
            login: login.into(),
            password: password.into(),
        };
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let wide: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [text.as_bytes(), windows.as_bytes(), &wide] {
            assert_eq!(parse(saved), [machine("a", "ann", "#1"), machine("b", "bob", "p \"é")]);
        }
    }
}
