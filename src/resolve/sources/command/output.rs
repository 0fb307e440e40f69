//! Reads what a resolver command prints.

use std::io::{BufRead, Read};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::limits::{exceeded, show_size};
use collectionfs_common::text::{Charset, one_line};
use collectionfs_common::uri::redact;
use data_url::forgiving_base64;
use serde::Deserialize;

/// The fix that is offered for a line that describes no member.
const SHAPES: &str =
    r#"print one object a line: {"uri": ...}, {"name": ..., "text": ...} or {"name": ..., "base64": ...}"#;

/// The member that one line of output describes.
#[derive(Debug, PartialEq)]
pub enum Printed {
    At { uri: String, name: Option<String> },
    Inline { name: String, bytes: Vec<u8> },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PrintedLine {
    uri: Option<String>,
    name: Option<String>,
    text: Option<String>,
    base64: Option<String>,
}

/// Passes `found` the item on each line of `output`, which may be a plain `&[u8]`.
pub fn parse(mut output: impl BufRead, max_len: u64, mut found: impl FnMut(Printed) -> Result<()>) -> Result<()> {
    let mut line = Vec::new();
    for number in 1u64.. {
        line.clear();
        let read = output.by_ref().take(max_len.saturating_add(1)).read_until(b'\n', &mut line);
        if read.map_err(Error::unreadable)? == 0 {
            break;
        }
        let item = item(line.strip_suffix(b"\n").unwrap_or(&line), max_len);
        let added = item.and_then(|item| item.map_or(Ok(()), &mut found));
        added.map_err(|error| error.at(format_args!("line {number} of its output")))?;
    }
    Ok(())
}

/// Reads one line. `None` if it is blank.
fn item(line: &[u8], max_len: u64) -> Result<Option<Printed>> {
    let bad_line = |reason: &str| Error::unavailable(one_line(reason));
    if line.len() as u64 > max_len {
        return Err(bad_line(&exceeded(format_args!("it is longer than {}", show_size(max_len)), "parsed-size")));
    }
    if let Some(charset) = Charset::evident(line).map(Charset::name).filter(|name| *name != "UTF-8") {
        return Err(bad_line(&format!("it is {charset}; print UTF-8")));
    }
    let text = str::from_utf8(line).map_err(|_| bad_line("it is not UTF-8; print UTF-8, or give bytes as `base64`"))?;
    let text = text.trim_start_matches('\u{feff}').trim_end();
    if text.is_empty() {
        return Ok(None);
    }
    if !text.trim_start().starts_with('{') {
        let start: String = redact(text).chars().take(60).collect();
        return Err(bad_line(&format!("`{start}` is no JSON object; {SHAPES}")));
    }
    let misread = |error: serde_json::Error| error.to_string().replace(" at line 1 column ", " at column ");
    match serde_json::from_str(text).map_err(|error| bad_line(&format!("{}; {SHAPES}", misread(error))))? {
        PrintedLine { uri: Some(uri), name, text: None, base64: None } => Ok(Some(Printed::At { uri, name })),
        PrintedLine { uri: None, name: Some(name), text: Some(text), base64: None } => {
            Ok(Some(Printed::Inline { name, bytes: text.into_bytes() }))
        }
        PrintedLine { uri: None, name: Some(name), text: None, base64: Some(encoded) } => {
            let bytes = forgiving_base64::decode_to_vec(encoded.as_bytes());
            Ok(Some(Printed::Inline {
                name,
                bytes: bytes.map_err(|error| bad_line(&format!("bad `base64`: {error}")))?,
            }))
        }
        _ => Err(bad_line(&format!("its keys describe no member; {SHAPES}"))),
    }
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use collectionfs_common::error::ErrorKind;
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn items(output: &[u8]) -> Result<Vec<Printed>> {
        let mut items = Vec::new();
        parse(output, 1 << 20, |item| {
            items.push(item);
            Ok(())
        })?;
        Ok(items)
    }

    #[test]
    fn marks_blank_lines_and_line_ends_do_not_matter() {
        let output = "\u{feff}{\"uri\": \"a\", \"name\": null}\r\n\r\n {\"name\": \"b\", \"base64\": \"AP\\n8\"}";
        let expected =
            [Printed::At { uri: "a".into(), name: None }, Printed::Inline { name: "b".into(), bytes: vec![0, 255] }];
        assert_eq!(items(output.as_bytes()).unwrap(), expected);
    }

    #[test]
    fn nonsense_is_refused_with_its_line() {
        let cases: &[(&[u8], &str)] = &[
            (b"http://ann:secret@host/a", "`http://host/a` is no JSON object"),
            (br#"["a", null, null, null]"#, "is no JSON object"),
            (br#"{"url": "a"}"#, "unknown field `url`"),
            (br#"{"uri": 1}"#, "expected a string at column 9"),
            (br#"{"uri": "a"} {"uri": "b"}"#, "trailing characters"),
            (br#"{"uri": "a", "name": "n", "text": ""}"#, "its keys describe no member"),
            (br#"{"text": "a"}"#, "its keys describe no member"),
            (br#"{"name": "a", "base64": "*"}"#, "bad `base64`"),
            (b"{\"uri\": \"\xe9\"}", "it is not UTF-8"),
            (b"\xff\xfe{\0", "it is UTF-16LE"),
        ];
        for (line, expected) in cases {
            let error = items(&[b"\n", *line].concat()).unwrap_err();
            assert!(
                error.message().starts_with("line 2 of its output: ") && error.message().contains(expected),
                "{error}"
            );
        }
    }

    proptest! {
        #![proptest_config(collectionfs_testing::seeded(1024))]

        #[test]
        fn any_name_and_bytes_come_back(name in "(?s).{0,8}", text in "(?s).{0,16}", bytes: Vec<u8>) {
            let encoded = base64::prelude::BASE64_STANDARD.encode(&bytes);
            let output = format!("{}\n{}\n", json!({"name": name, "text": text}), json!({"name": name, "base64": encoded}));
            let expected = [Printed::Inline { name: name.clone(), bytes: text.into() }, Printed::Inline { name, bytes }];
            prop_assert_eq!(items(output.as_bytes()).unwrap(), expected);
        }

        #[test]
        fn any_output_gives_items_or_one_harmless_line(
            text in r#"(\{"(uri|name|text|base64|\\u001b)":|"[a=\\]{0,3}"|null|[{},\[\n\r\x00\x1b]|\PC){0,10}"#, byte: Option<u8>,
        ) {
            if let Err(error) = items(&text.bytes().chain(byte).collect::<Vec<u8>>()) {
                prop_assert_eq!(error.kind(), ErrorKind::Unavailable);
                prop_assert!(error.message().starts_with("line ") && !error.message().contains(char::is_control));
            }
        }
    }
}
