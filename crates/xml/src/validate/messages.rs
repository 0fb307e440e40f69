//! Wording that the validators share.

/// How many alternatives a message lists.
const LISTED: usize = 12;

/// "a, b or c", cut short if there are many.
pub fn alternatives(mut items: Vec<String>) -> String {
    if items.len() > LISTED + 1 {
        let more = items.len() - LISTED;
        items.truncate(LISTED);
        items.push(format!("one of {more} others"));
    }
    match items.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} or {last}", rest.join(", ")),
        _ => items.concat(),
    }
}
