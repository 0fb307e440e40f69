//! NFSv4 access lists (RFC 7530, section 6). Every file on such a mount has one, and most only
//! repeat the file's mode.

const ALLOW: u32 = 0;
const DENY: u32 = 1;
/// The flag of an entry that is only handed down to new files.
const INHERIT_ONLY: u32 = 0x8;
/// The rights to read data and to execute or search, each with its bit in a class of the mode.
const RIGHTS: [(u32, u16); 2] = [(0x1, 0o4), (0x20, 0o1)];

/// One access control entry (ACE) of a list.
struct Nfs4Ace<'a> {
    kind: u32,
    flags: u32,
    rights: u32,
    who: &'a [u8],
}

/// The group's and the others' bits of a mode that the list grants to the whole of that class.
/// `list` is the value of `system.nfs4_acl`. One that cannot be understood grants nothing.
pub fn granted(list: &[u8]) -> u16 {
    let Some(entries) = parse(list) else { return 0 };
    let class = |is_group: bool| -> u16 {
        // The first entry that applies decides. An entry for a named user or group might apply to anyone in the class,
        // but not to all. So it counts if it denies, and is ignored if it allows.
        let applies = |entry: &&Nfs4Ace<'_>| match entry.who {
            _ if entry.flags & INHERIT_ONLY != 0 || !matches!(entry.kind, ALLOW | DENY) => false,
            b"OWNER@" => false,
            b"GROUP@" => is_group,
            b"EVERYONE@" => true,
            _ => entry.kind == DENY,
        };
        let decisive = |right: u32| entries.iter().filter(applies).find(|entry| entry.rights & right != 0);
        RIGHTS
            .iter()
            .filter(|(right, _)| decisive(*right).is_some_and(|entry| entry.kind == ALLOW))
            .map(|(_, bit)| bit)
            .sum()
    };
    class(true) << 3 | class(false)
}

/// Reads a list in XDR, which has big-endian words, and strings that are padded to a whole word.
fn parse(mut list: &[u8]) -> Option<Vec<Nfs4Ace<'_>>> {
    let mut entries = Vec::new();
    for _ in 0..word(&mut list)? {
        let (kind, flags, rights) = (word(&mut list)?, word(&mut list)?, word(&mut list)?);
        let length = word(&mut list)? as usize;
        entries.push(Nfs4Ace { kind, flags, rights, who: list.get(..length)? });
        list = list.get(length.next_multiple_of(4)..)?;
    }
    Some(entries)
}

fn word(bytes: &mut &[u8]) -> Option<u32> {
    let (word, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(u32::from_be_bytes(*word))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From entries as `nfs4_getfacl` prints them.
    fn list(text: &str) -> Vec<u8> {
        let mut list = (text.split(' ').count() as u32).to_be_bytes().to_vec();
        for entry in text.split(' ') {
            let [kind, flags, who, rights] = entry.split(':').collect::<Vec<_>>()[..] else { panic!("{entry}") };
            let bits =
                |letters: &str, known: &str| letters.chars().map(|letter| 1 << known.find(letter).unwrap()).sum();
            let words = [
                "ADUL".find(kind).unwrap() as u32,
                bits(flags, "fdniSFg"),
                bits(rights, "rwanNxDtT"),
                who.len() as u32,
            ];
            list.extend(words.into_iter().flat_map(u32::to_be_bytes).chain(who.bytes()));
            list.resize(list.len().next_multiple_of(4), 0);
        }
        list
    }

    #[test]
    fn a_list_closes_only_what_it_denies_to_someone() {
        for (text, expected) in [
            ("A::OWNER@:rwatT A:g:GROUP@:rt A::EVERYONE@:rt", 0o44),
            ("A::OWNER@:rwax A:g:GROUP@:rx A::EVERYONE@:t", 0o50),
            ("D::OWNER@:x A::OWNER@:rw D:g:GROUP@:wax A:g:GROUP@:r D::EVERYONE@:wax A::EVERYONE@:r", 0o44),
            ("A::OWNER@:rw D:g:GROUP@:r A::EVERYONE@:r", 0o04),
            ("A::ann@example.org:rw A::EVERYONE@:r", 0o44),
            ("A::OWNER@:rw A::ann@example.org:r", 0),
            ("D::bob@example.org:r A::EVERYONE@:rx", 0o11),
            ("A::EVERYONE@:r D::bob@example.org:r", 0o44),
            ("D:fdi:bob@example.org:r U:S:bob@example.org:r A::EVERYONE@:r", 0o44),
            ("A:fdi:EVERYONE@:r", 0),
        ] {
            assert_eq!(granted(&list(text)), expected, "{text}");
        }
    }

    #[test]
    fn a_list_that_is_cut_short_grants_nothing() {
        let list = list("A::EVERYONE@:r A::OWNER@:r");
        assert!((0..list.len()).all(|length| granted(&list[..length]) == 0));
    }
}
