//! The sets of characters that XSD's regular expressions have names for.

use std::sync::LazyLock;

use regex_syntax::hir::{Class, ClassUnicode, ClassUnicodeRange, HirKind};

use crate::chars::{is_name_char, is_name_start};

const CATEGORIES: &str = "L Lu Ll Lt Lm Lo M Mn Mc Me N Nd Nl No P Pc Pd Ps Pe Pi Pf Po Z Zs Zl Zp S Sm Sc Sk So \
                          C Cc Cf Co Cn";

pub fn set(ranges: &[(char, char)]) -> ClassUnicode {
    ClassUnicode::new(ranges.iter().map(|&(first, last)| ClassUnicodeRange::new(first, last)))
}

/// The complement of a class. `ClassUnicode::negate` is not used, because it wrongly keeps U+D7FF and U+E000 if the
/// class has both.
pub fn negated(class: ClassUnicode) -> ClassUnicode {
    let mut rest = set(&[('\0', '\u{d7ff}'), ('\u{e000}', char::MAX)]);
    rest.difference(&class);
    rest
}

pub fn contains(set: &ClassUnicode, character: char) -> bool {
    let ranges = set.ranges();
    ranges.get(ranges.partition_point(|range| range.end() < character)).is_some_and(|range| range.start() <= character)
}

/// Whether this is a combining mark.
pub fn is_mark(character: char) -> bool {
    !character.is_ascii() && category("M").is_some_and(|marks| contains(&marks, character))
}

/// What `\p{NAME}` stands for.
pub fn property(name: &str) -> Option<ClassUnicode> {
    name.strip_prefix("Is").map_or_else(|| category(name), block)
}

/// What an escape such as `\d` stands for, by its letter in lower case.
pub fn escape(letter: char) -> Option<ClassUnicode> {
    static NAME_START: LazyLock<ClassUnicode> = LazyLock::new(|| name_characters(is_name_start));
    static NAME: LazyLock<ClassUnicode> = LazyLock::new(|| name_characters(is_name_char));
    match letter {
        's' => Some(set(&[('\t', '\n'), ('\r', '\r'), (' ', ' ')])),
        'i' => Some(NAME_START.clone()),
        'c' => Some(NAME.clone()),
        'd' => category("Nd"),
        'w' => parsed(r"[\p{P}\p{Z}\p{C}]").map(negated),
        _ => None,
    }
}

fn name_characters(belongs: fn(char) -> bool) -> ClassUnicode {
    let mut ranges = vec![('\u{10000}', '\u{effff}'), (':', ':')];
    for character in ('\0'..='\u{ffff}').filter(|character| belongs(*character)) {
        match ranges.last_mut() {
            Some((_, last)) if u32::from(*last) + 1 == u32::from(character) => *last = character,
            _ => ranges.push((character, character)),
        }
    }
    set(&ranges)
}

fn category(name: &str) -> Option<ClassUnicode> {
    CATEGORIES.split(' ').find(|known| *known == name).and_then(|name| parsed(&format!(r"\p{{gc={name}}}")))
}

fn parsed(expression: &str) -> Option<ClassUnicode> {
    match regex_syntax::parse(expression).ok()?.into_kind() {
        HirKind::Class(Class::Unicode(class)) => Some(class),
        HirKind::Literal(only) => str::from_utf8(&only.0).ok()?.chars().next().map(|only| set(&[(only, only)])),
        _ => None,
    }
}

fn block(name: &str) -> Option<ClassUnicode> {
    // XSD 1.0 has the names of Unicode 3.1.
    let name = match name {
        "Greek" => "GreekandCoptic",
        "CombiningMarksforSymbols" => "CombiningDiacriticalMarksforSymbols",
        "PrivateUse" => return Some(set(&[('\u{e000}', '\u{f8ff}'), ('\u{f0000}', char::MAX)])),
        "HighSurrogates" | "HighPrivateUseSurrogates" | "LowSurrogates" => return Some(set(&[])),
        _ => name,
    };
    // Every block starts at a multiple of 16.
    let mut blocks = ('\0'..=char::MAX).step_by(16).filter_map(unicode_blocks::find_unicode_block);
    let block = blocks.find(|block| block.name().bytes().filter(|byte| *byte != b' ').eq(name.bytes()))?;
    Some(set(&[(char::from_u32(block.start())?, char::from_u32(block.end())?)]))
}
