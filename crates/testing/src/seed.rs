//! Repeatable property tests.

use proptest::test_runner::{Config, RngSeed};

/// A property test's settings: the same cases on every run, unless `PROPTEST_RNG_SEED` and
/// `PROPTEST_CASES` ask for others.
pub fn seeded(cases: u32) -> Config {
    let mut config = Config { failure_persistence: None, ..Config::default() };
    if std::env::var_os("PROPTEST_RNG_SEED").is_none() {
        config.rng_seed = RngSeed::Fixed(1);
    }
    if std::env::var_os("PROPTEST_CASES").is_none() {
        config.cases = cases;
    }
    config
}
