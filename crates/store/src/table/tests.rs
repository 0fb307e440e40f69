//! Tests of tables, against a plain map.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;
use crate::{Batch, Slot, Store};

#[derive(Clone, Debug, PartialEq)]
struct Pair(Vec<u8>, u64);

impl Summable for u64 {
    fn add(&mut self, other: &Self) {
        *self += other;
    }
}

impl Record for Pair {
    type Totals = u64;

    fn key(&self) -> &[u8] {
        &self.0
    }

    fn totals(&self) -> u64 {
        self.1
    }

    fn encode(&self, value: Vec<u8>) -> postcard::Result<Vec<u8>> {
        postcard::to_extend(&self.1, value)
    }

    fn decode(slot: Slot) -> Option<Self> {
        Some(Self(slot.key.into(), postcard::from_bytes(slot.value).ok()?))
    }
}

fn key(number: u32) -> Vec<u8> {
    format!("{number:06}").into()
}

fn build(batch: &Batch, model: &BTreeMap<u32, u64>) -> Table<Pair> {
    TableBuilder::build(batch, model.iter().map(|(&number, &value)| Ok(Pair(key(number), value)))).unwrap()
}

#[test]
fn one_edit_writes_one_page_of_each_level() {
    let batch = Store::in_memory().batch(0);
    let table = build(&batch, &(0..100_000).map(|number| (number, 1)).collect());
    let (before, mut builder) = (batch.store().index.frames().len(), TableBuilder::new(&batch));
    builder.keep(&table, 0..40_000).unwrap();
    builder.push(&Pair(key(40_000), 2)).unwrap();
    builder.keep(&table, 40_001..100_000).unwrap();
    assert_eq!(builder.finish().unwrap().totals(), 100_001);
    assert_eq!((table.top().unwrap().level, batch.store().index.frames().len() - before), (2, 3));
}

#[test]
fn a_record_larger_than_a_frame_is_read_back() {
    let batch = Store::in_memory().batch(0);
    let pairs = [Pair(key(1), 1), Pair(key(2).repeat(500_000), 2), Pair(key(3), 3)];
    let table = TableBuilder::build(&batch, pairs.clone().map(Ok)).unwrap();
    assert!(table.all().map(Result::unwrap).eq(pairs));
}

proptest! {
    #![proptest_config(collectionfs_testing::seeded(24))]

    #[test]
    fn an_edited_table_agrees_with_a_map_and_with_one_built_anew(
        len in prop_oneof![0..40u32, 0..1000u32, 10_000..20_000u32],
        edits in prop::collection::btree_map(any::<prop::sample::Index>().prop_map(|it| it.index(1 << 20)), prop::option::of(0..3u64), 0..30),
        range: (prop::sample::Index, prop::sample::Index),
    ) {
        let batch = Store::in_memory().batch(0);
        let old: BTreeMap<u32, u64> = (0..len).map(|number| (number * 2, 1)).collect();
        let edits: BTreeMap<u32, _> = edits.into_iter().map(|(at, value)| (at as u32 % (len * 2 + 2), value)).collect();
        let (old_table, mut new) = (build(&batch, &old), old.clone());
        let (mut builder, mut next) = (TableBuilder::new(&batch), 0);
        for (&number, &value) in &edits {
            let position = old_table.position_of(&key(number)).unwrap();
            builder.keep(&old_table, next..position).unwrap();
            next = position + u64::from(new.remove(&number).is_some());
            value.inspect(|&value| builder.push(&Pair(key(number), value)).unwrap());
            new.extend(value.map(|value| (number, value)));
        }
        builder.keep(&old_table, next..old_table.len()).unwrap();
        let table = builder.finish().unwrap();

        prop_assert!(table == build(&batch, &new));
        prop_assert!(table.all().map(Result::unwrap).eq(new.iter().map(|(&number, &value)| Pair(key(number), value))));
        for number in edits.keys() {
            prop_assert_eq!(table.get(&key(*number)).unwrap().map(|pair| pair.1), new.get(number).copied());
        }
        let (a, b) = (range.0.index(new.len() + 1), range.1.index(new.len() + 1));
        let (values, positions) = (new.values().take(a.max(b)).skip(a.min(b)), a.min(b) as u64..a.max(b) as u64);
        prop_assert_eq!(table.totals_in(positions).unwrap(), values.sum::<u64>());

        let mut differing = Vec::new();
        let note = |was: Option<Cell>, is: Option<Cell>| was.or(is).map_or(Ok(()), |cell| cell.record().map(|it: Pair| differing.push(it.0)));
        old_table.diff(&table, true, &|gap| Err(gap.error), note).unwrap();
        let expected = edits.keys().filter(|number| old.get(number) != new.get(number));
        prop_assert_eq!(differing, expected.map(|&number| key(number)).collect::<Vec<_>>());

        let backwards: Vec<u32> = (0..new.len() as u32).rev().collect();
        let reversed = table.permuted(&batch, &backwards).unwrap();
        prop_assert!(reversed.all().map(|pair| pair.unwrap().0).eq(new.keys().rev().map(|&number| key(number))));
    }
}
