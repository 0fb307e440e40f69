//! Dates, times and durations, which XSD orders only partly.

use std::cmp::Ordering;

use super::decimal::is_digits;

/// Time is counted in attoseconds. Any further digits of a second are ignored.
const SECOND: i128 = 10_i128.pow(18);
const DAY: i128 = 86_400 * SECOND;
const MAX_ZONE_MINUTES: i128 = 14 * 60;

/// With longer years and durations the arithmetic could overflow.
const MAX_YEAR_DIGITS: usize = 9;
const MAX_DURATION_DIGITS: usize = 12;

/// A value of any of the types of dates and times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment {
    time: i128,
    has_zone: bool,
}

impl Moment {
    /// In `format`, each of `YMDhms` stands for its field, and any other character for itself.
    pub fn parse(mut text: &str, format: &str) -> Option<Self> {
        // A leap year, so that `--02-29` exists.
        let (mut year, mut month, mut day, mut hour, mut minute, mut second) = (2000, 1, 1, 0, 0, 0);
        for field in format.chars() {
            match field {
                'Y' => year = take_year(&mut text)?,
                'M' => month = take_pair(&mut text, 12)?,
                'D' => day = take_pair(&mut text, 31)?,
                'h' => hour = take_pair(&mut text, 24)?,
                'm' => minute = take_pair(&mut text, 59)?,
                's' => second = take_pair(&mut text, 60)? * SECOND + take_fraction(&mut text),
                _ => text = text.strip_prefix(field)?,
            }
        }
        let is_real_day = month > 0 && day > 0 && days(year, month, day) < days(year, month + 1, 1);
        if !is_real_day || hour == 24 && (minute, second) != (0, 0) {
            return None;
        }
        let hour = if format.contains('D') { hour } else { hour % 24 };
        let time = days(year, month, day) * DAY + (hour * 60 + minute - zone_minutes(text)?) * 60 * SECOND + second;
        Some(Self { time, has_zone: !text.is_empty() })
    }

    /// `None` if the order is unknown, because only one has a time zone and the two are within 14 hours.
    pub fn compare(&self, other: &Self) -> Option<Ordering> {
        let is_clear =
            self.has_zone == other.has_zone || (self.time - other.time).abs() > MAX_ZONE_MINUTES * 60 * SECOND;
        is_clear.then(|| self.time.cmp(&other.time))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Duration {
    months: i128,
    time: i128,
}

impl Duration {
    pub fn parse(text: &str) -> Option<Self> {
        let (sign, text) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
        let text = text.strip_prefix('P').filter(|rest| !rest.is_empty() && !rest.ends_with('T'))?;
        let (mut date, mut clock) = text.split_once('T').unwrap_or((text, ""));
        let [years, months, days] = ['Y', 'M', 'D'].map(|unit| take_amount(&mut date, unit));
        let [hours, minutes] = ['H', 'M'].map(|unit| take_amount(&mut clock, unit));
        let mut seconds = 0;
        if !clock.is_empty() {
            let mut rest = clock.strip_suffix('S').filter(|number| !matches!(*number, "" | "."))?;
            seconds = number(take_digits(&mut rest), MAX_DURATION_DIGITS)? * SECOND + take_fraction(&mut rest);
            clock = rest;
        }
        let time = days? * DAY + (hours? * 60 + minutes?) * 60 * SECOND + seconds;
        let duration = Self { months: sign * (years? * 12 + months?), time: sign * time };
        (date.is_empty() && clock.is_empty()).then_some(duration)
    }

    /// Months differ in length, so XSD adds both durations to four dates, which must all give the same order.
    pub fn compare(&self, other: &Self) -> Option<Ordering> {
        let [first, rest @ ..] = [(1696, 9), (1697, 2), (1903, 3), (1903, 7)].map(|(year, month)| {
            let end = |duration: &Self| days(year, month + duration.months, 1) * DAY + duration.time;
            end(self).cmp(&end(other))
        });
        rest.iter().all(|order| *order == first).then_some(first)
    }
}

/// The number of a day in the Gregorian calendar. The month may lie outside its year.
fn days(year: i128, month: i128, day: i128) -> i128 {
    // Counted from March, a year has its leap day last.
    let (year, month) = (year + (month - 3).div_euclid(12), (month - 3).rem_euclid(12));
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    year * 365 + leap_days + (153 * month + 2) / 5 + day
}

fn take_digits<'a>(text: &mut &'a str) -> &'a str {
    let digits;
    (digits, *text) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    digits
}

fn number(digits: &str, max_digits: usize) -> Option<i128> {
    let digits = digits.trim_start_matches('0');
    (digits.len() <= max_digits).then(|| digits.parse().unwrap_or(0))
}

/// XSD 1.0 has no year 0000, so `-0001` is the year that astronomers call 0.
fn take_year(text: &mut &str) -> Option<i128> {
    let is_negative = text.starts_with('-');
    *text = &text[usize::from(is_negative)..];
    let digits = take_digits(text);
    let is_well_formed = digits.len() == 4 || digits.len() > 4 && !digits.starts_with('0');
    let year = number(digits, MAX_YEAR_DIGITS).filter(|year| is_well_formed && *year > 0)?;
    Some(if is_negative { 1 - year } else { year })
}

fn take_pair(text: &mut &str, max: i128) -> Option<i128> {
    let (pair, rest) = text.split_at_checked(2).filter(|(pair, _)| is_digits(pair))?;
    *text = rest;
    pair.parse().ok().filter(|value| *value <= max)
}

fn take_fraction(text: &mut &str) -> i128 {
    let Some(rest) = text.strip_prefix('.') else { return 0 };
    *text = rest;
    let digits = take_digits(text).bytes().chain(std::iter::repeat(b'0')).take(SECOND.ilog10() as usize);
    digits.fold(0, |sum, digit| sum * 10 + i128::from(digit - b'0'))
}

/// Zero if the text does not go on with a number of this unit.
fn take_amount(text: &mut &str, unit: char) -> Option<i128> {
    let mut rest = *text;
    let digits = take_digits(&mut rest);
    let Some(rest) = rest.strip_prefix(unit).filter(|_| !digits.is_empty()) else { return Some(0) };
    *text = rest;
    number(digits, MAX_DURATION_DIGITS)
}

fn zone_minutes(text: &str) -> Option<i128> {
    if matches!(text, "" | "Z") {
        return Some(0);
    }
    let mut rest = text.strip_prefix(['+', '-'])?;
    let hours = take_pair(&mut rest, 14)?;
    rest = rest.strip_prefix(':')?;
    let minutes = hours * 60 + take_pair(&mut rest, 59)?;
    (rest.is_empty() && minutes <= MAX_ZONE_MINUTES).then_some(if text.starts_with('-') { -minutes } else { minutes })
}
