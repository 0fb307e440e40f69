//! Checks JSON. This takes linear time and builds nothing, so it needs no worker.

use collectionfs_common::error::Diagnostic;
use collectionfs_common::limits::{Limits, too_deep};
use collectionfs_common::text::Charset;
use serde::de::IgnoredAny;

use super::decode::decode;

pub fn check(bytes: &[u8], charset: Option<Charset>, limits: &Limits) -> Result<(), Diagnostic> {
    let text = decode(bytes, Charset::wide(bytes).or(charset).unwrap_or(Charset::UTF_8), "save it as UTF-8")?;
    if let Some(offset) = first_too_deep(&text, limits.element_depth) {
        return Err(Diagnostic::error_at_offset(&text, offset, too_deep("arrays and objects", limits)));
    }
    serde_json::from_str::<IgnoredAny>(&text).map(drop).map_err(|error| {
        // serde_json counts columns in bytes, and puts them in its message.
        let line_start: usize = text.split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
        let message = error.to_string();
        let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
        Diagnostic::error_at_offset(
            &text,
            line_start + error.column().saturating_sub(1),
            format_args!("not JSON: {cause}"),
        )
    })
}

fn first_too_deep(text: &str, limit: u64) -> Option<usize> {
    let (mut depth, mut quoted, mut escaped) = (0u64, false, false);
    text.bytes().position(|byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = quoted,
            b'"' => quoted = !quoted,
            b'[' | b'{' if !quoted => depth += 1,
            b']' | b'}' if !quoted => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > limit
    })
}
