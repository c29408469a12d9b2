//! For an unpaired derivative, what the other party may have reported in its place.

use std::ops::Range;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::values::Lei;

/// A shorter text could be the end of any UTI.
const LEAST_SHARED: usize = 6;

/// An unpaired report that names our counterparty 1 as its counterparty 2, and may be meant as the other side.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct NearMiss {
    /// Its UTI.
    pub uti: String,
    /// Who reported it.
    pub counterparty_1: String,
    /// What keeps it from pairing.
    pub differs_by: Mismatch,
}

/// The kind of difference that keeps a [`NearMiss`] from pairing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Mismatch {
    /// Capital against small letters.
    Case,
    /// Zeros, blanks or separators.
    Padding,
    /// What it begins with.
    Prefix,
    /// One or two characters are added, dropped or changed.
    Characters,
    /// The UTI is the same, and another entity than our counterparty 2 reported it.
    Entity,
}

impl Mismatch {
    pub(crate) fn in_words(self) -> &'static str {
        match self {
            Self::Case => "differs by letter case",
            Self::Padding => "differs by padding",
            Self::Prefix => "differs by a prefix",
            Self::Characters => "differs by a character or two",
            Self::Entity => "is the same UTI, from another entity",
        }
    }
}

/// A search index of the unpaired UTIs that one entity has reported against another.
///
/// A search costs about the same however many they are.
pub struct UnmatchedSides {
    reporter: String,
    utis: Vec<String>,
    /// Three spellings of each, in order, with its place in `utis`.
    plain: SpellingIndex,
    unpadded: SpellingIndex,
    backwards: SpellingIndex,
}

/// A sorted list of UTIs in one normalised spelling, each with its place in the original list.
struct SpellingIndex(Vec<(Vec<u8>, usize)>);

/// One way of looking for a UTI that is like ours.
#[derive(Clone, Copy)]
enum UtiSearch {
    /// They are equal but for letter case, blanks and separators.
    SamePlain,
    /// They are equal but for the zeros after the LEI, or for the LEI itself.
    SameEnd,
    /// One has more of a filler character at the end.
    Filler,
    /// One ends with the other.
    MoreInFront,
    /// Up to so many characters are added, dropped or changed.
    Edits(u8),
}

impl UtiSearch {
    const CLOSEST_FIRST: [Self; 6] =
        [Self::SamePlain, Self::SameEnd, Self::Filler, Self::MoreInFront, Self::Edits(1), Self::Edits(2)];
}

/// Returns a UTI in capitals, without blanks or separators.
fn plain(uti: &str) -> Vec<u8> {
    uti.bytes()
        .filter(|byte| byte.is_ascii_alphanumeric() || !byte.is_ascii())
        .map(|byte| byte.to_ascii_uppercase())
        .collect()
}

/// Splits a plain UTI into the LEI that it may begin with, and the rest without its leading zeros.
fn parts(plain: &[u8]) -> (&[u8], &[u8]) {
    let is_lei = |start: &[u8]| {
        str::from_utf8(start)
            .ok()
            .and_then(|text| text.parse::<Lei>().ok())
            .is_some_and(|lei| lei.has_right_check_digits())
    };
    let (lei, rest) = plain.split_at_checked(20).filter(|(start, _)| is_lei(start)).unwrap_or((&[], plain));
    (lei, &rest[rest.iter().take_while(|&&byte| byte == b'0').count()..])
}

fn backwards(text: &[u8]) -> Vec<u8> {
    text.iter().rev().copied().collect()
}

impl SpellingIndex {
    fn of(utis: &[String], spelling: impl Fn(&[u8]) -> Vec<u8>) -> Self {
        let mut rows: Vec<_> = utis.iter().map(|uti| spelling(&plain(uti))).zip(0..).collect();
        rows.sort_unstable();
        Self(rows)
    }

    /// Returns the entries that begin so, in order, which puts an exact match first.
    fn starting_with<'a>(&'a self, start: &'a [u8]) -> impl Iterator<Item = &'a (Vec<u8>, usize)> {
        self.0[self.0.partition_point(|(text, _)| &text[..] < start)..]
            .iter()
            .take_while(move |(text, _)| text.starts_with(start))
    }

    fn equal_to<'a>(&'a self, wanted: &'a [u8]) -> impl Iterator<Item = usize> {
        self.starting_with(wanted).take_while(|(text, _)| text.len() == wanted.len()).map(|(_, place)| *place)
    }

    /// Walks the rows as a trie: those of `rows` share their first `depth` bytes, and `rest` is still to be matched.
    /// It stops at the second that it finds.
    fn near(&self, rows: Range<usize>, depth: usize, rest: &[u8], edits: u8, found: &mut Vec<usize>) {
        if found.len() > 1 {
            return;
        }
        let mut first = rows.start;
        if let Some(dropped) = rest.get(1..).filter(|_| edits > 0) {
            self.near(rows.clone(), depth, dropped, edits - 1, found);
        }
        if edits == 0 {
            first += self.0[rows.clone()].partition_point(|(text, _)| &text[depth..] < rest);
            let exact = self.0[first..rows.end]
                .first()
                .filter(|(text, place)| &text[depth..] == rest && !found.contains(place));
            if let Some((_, place)) = exact {
                found.push(*place);
            }
            return;
        }
        while first < rows.end {
            let byte = self.0[first].0.get(depth);
            let alike = first..first + self.0[first..rows.end].partition_point(|(text, _)| text.get(depth) == byte);
            match (byte, rest.split_first()) {
                (None, None) if !found.contains(&self.0[first].1) => found.push(self.0[first].1),
                (None, _) => {}
                (Some(byte), next) => {
                    self.near(alike.clone(), depth + 1, rest, edits - 1, found);
                    if let Some((next, rest)) = next {
                        self.near(alike.clone(), depth + 1, rest, edits - u8::from(next != byte), found);
                    }
                }
            }
            first = alike.end;
        }
    }
}

impl UnmatchedSides {
    pub fn new(reporter: &str, mut utis: Vec<String>) -> Self {
        utis.dedup();
        let plain = SpellingIndex::of(&utis, <[u8]>::to_vec);
        let unpadded = SpellingIndex::of(&utis, |text| parts(text).1.into());
        let backwards = SpellingIndex::of(&utis, backwards);
        Self { reporter: reporter.into(), utis, plain, unpadded, backwards }
    }

    pub fn count(&self) -> usize {
        self.utis.len()
    }

    /// Returns the UTI closest to ours. Where two are as close, as among serial numbers, neither is a hint.
    pub fn nearest(&self, uti: &str) -> Option<NearMiss> {
        let ours = plain(uti);
        let (search, found) = UtiSearch::CLOSEST_FIRST
            .into_iter()
            .map(|search| (search, self.search(search, &ours)))
            .find(|(_, found)| !found.is_empty())?;
        let [only] = found[..] else { return None };
        let theirs = &self.utis[only];
        if theirs == uti {
            return None;
        }
        let differs_by = match search {
            UtiSearch::SamePlain if theirs.eq_ignore_ascii_case(uti) => Mismatch::Case,
            UtiSearch::SameEnd if parts(&plain(theirs)).0 != parts(&ours).0 => Mismatch::Prefix,
            UtiSearch::SamePlain | UtiSearch::SameEnd | UtiSearch::Filler => Mismatch::Padding,
            UtiSearch::MoreInFront => Mismatch::Prefix,
            UtiSearch::Edits(_) => Mismatch::Characters,
        };
        Some(NearMiss { uti: theirs.clone(), counterparty_1: self.reporter.clone(), differs_by })
    }

    /// Returns the places of the UTIs that one search finds. It may stop at the second.
    fn search(&self, search: UtiSearch, ours: &[u8]) -> Vec<usize> {
        match search {
            UtiSearch::SamePlain => self.plain.equal_to(ours).take(2).collect(),
            UtiSearch::SameEnd => self.with_same_end(ours),
            UtiSearch::Filler => self.with_filler(ours),
            UtiSearch::MoreInFront => self.with_more_in_front(ours),
            UtiSearch::Edits(edits) => self.within(ours, edits),
        }
    }

    fn with_same_end(&self, ours: &[u8]) -> Vec<usize> {
        let (lei, end) = parts(ours);
        let is_alike =
            |place: &usize| ours.len() - lei.len() >= LEAST_SHARED || parts(&plain(&self.utis[*place])).0 == lei;
        self.unpadded.equal_to(end).take(2).filter(is_alike).collect()
    }

    fn with_filler(&self, ours: &[u8]) -> Vec<usize> {
        let mut found = Vec::new();
        for filler in [b'0', b'X'] {
            let mut padded = ours[..ours.iter().rposition(|&byte| byte != filler).map_or(0, |last| last + 1)].to_vec();
            while (LEAST_SHARED..=crate::values::Uti::MAX_LEN).contains(&padded.len())
                && self.plain.starting_with(&padded).next().is_some()
            {
                found.extend(self.plain.equal_to(&padded).take(2));
                padded.push(filler);
            }
        }
        found.dedup();
        found
    }

    fn with_more_in_front(&self, ours: &[u8]) -> Vec<usize> {
        let ours = backwards(ours);
        let longer =
            self.backwards.starting_with(&ours).map(|(_, place)| *place).filter(|_| ours.len() >= LEAST_SHARED);
        let shorter = (LEAST_SHARED..ours.len()).flat_map(|len| self.backwards.equal_to(&ours[..len]));
        longer.chain(shorter).take(2).collect()
    }

    fn within(&self, ours: &[u8], edits: u8) -> Vec<usize> {
        let mut found = Vec::new();
        if ours.len() >= LEAST_SHARED {
            self.plain.near(0..self.utis.len(), 0, ours, edits, &mut found);
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::{Mismatch::*, *};

    const BANK: &str = "TESTBANK000000000147";

    fn nearest(ours: &str, theirs: &[&str]) -> Option<(usize, Mismatch)> {
        let spelt = |uti: &str| uti.replace('#', BANK).replace('%', "TESTFUND000000000162");
        let utis: Vec<_> = theirs.iter().map(|uti| spelt(uti)).collect();
        let found = UnmatchedSides::new("", utis.clone()).nearest(&spelt(ours))?;
        Some((utis.iter().position(|uti| *uti == found.uti)?, found.differs_by))
    }

    #[test]
    fn each_kind_of_slip_is_found_among_others_and_named() {
        for (theirs, kind) in [
            ("#swap4711b", Case),
            ("#0000SWAP4711B", Padding),
            ("#SWAP4711B00000", Padding),
            ("#-SWAP-4711B ", Padding),
            ("%SWAP4711B", Prefix),
            ("SWAP4711B", Prefix),
            ("E02#SWAP4711B", Prefix),
            ("#SWAP4771B", Characters),
            ("#SWAP411B", Characters),
            ("#SWAP7411B", Characters),
            ("#ZWAP4711BB", Characters),
            ("TESTBANK00000000O147SWAP4712B", Characters),
        ] {
            assert_eq!(
                nearest("#SWAP4711B", &["#BOND9999Z", theirs, "#SWAP", "#SWAP0000C"]),
                Some((1, kind)),
                "{theirs}"
            );
        }
    }

    #[test]
    fn what_is_further_off_or_one_of_two_is_no_hint() {
        assert_eq!(nearest("#SWAP4711B", &["#SWAP4000B", "11B", ""]), None);
        assert_eq!(nearest("#SWAP4711", &["#SWAP4712", "#SWAP4713"]), None);
        assert_eq!(nearest("#SWAP4711", &["#SWAP4722", "#SWAP4713"]), Some((1, Characters)));
        assert_eq!(nearest("#SWAP4711", &[]), None);
    }
}
