//! Text on its way in and out: decoding it however it was saved, and showing it safely in a message.

mod charset;
mod messages;
pub mod xml_chars;

pub use charset::{Charset, declared_encoding, encoding_labelled, normalized};
pub use messages::{
    count, line_and_column, nearest, one_line, shell_word, show, show_age, show_path, suggestion, unshow,
};
