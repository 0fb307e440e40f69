//! Findings as the workflow commands that GitHub Actions turns into annotations.

use std::path::Path;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::text::one_line;

use super::places::{decoded, local_path, path_in_repository, relative};

/// One line. A finding whose place is neither a local file nor in a local git `source` has that place in its message.
pub fn annotation(finding: &Diagnostic, source: &str, working_directory: &Path) -> String {
    let (mut properties, mut message) = (Vec::new(), finding.message.clone());
    let local = local_path(&finding.place).map(|path| relative(&path, working_directory));
    if let Some(path) = local.or_else(|| path_in_repository(&finding.place, source)) {
        properties.push(format!("file={}", property(&path.to_string_lossy())));
        properties.extend(finding.position.map(|(line, column)| format!("line={line},col={column}")));
    } else if !finding.place.is_empty() {
        message = decoded(finding).to_string();
    }
    properties.extend(finding.rule.as_ref().map(|rule| format!("title={}", property(rule))));
    let (command, space) =
        (if finding.is_error() { "error" } else { "warning" }, if properties.is_empty() { "" } else { " " });
    format!("::{command}{space}{}::{}", properties.join(","), data(&message))
}

/// The runner undoes the percent escapes. It also obeys an older form of command, `##[NAME]`, anywhere in a line.
fn data(text: &str) -> String {
    escape_commands(&one_line(&text.replace('%', "%25").replace('\r', "%0D").replace('\n', "%0A")))
}

fn property(text: &str) -> String {
    data(text).replace(':', "%3A").replace(',', "%2C")
}

/// A line for the job's log that the runner cannot take for a command, provided that it does not start with `::`.
pub fn escape_commands(line: &str) -> String {
    line.replace("##[", r"##\x5b")
}
