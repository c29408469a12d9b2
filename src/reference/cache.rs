//! Recent answers of a reference table, shared by all threads without a lock. A repository's reports name the same
//! few entities over and over.

use std::{
    fmt,
    sync::atomic::{
        AtomicU64,
        Ordering::{Acquire, Relaxed, Release},
        fence,
    },
};

use xxhash_rust::xxh3::xxh3_64;

use super::row::{Attributes, Code};

const MIN_SLOTS: usize = 256;
/// At 40 bytes each, 5 MiB.
const MAX_SLOTS: usize = 1 << 17;

/// A code's attributes, or `None` if the table does not list it.
type Answer = Option<Attributes>;

/// A cache of fixed size, in which each code has one slot and replaces whatever was there.
pub struct LookupCache {
    slots: Box<[Slot]>,
}

/// One cached answer, under a sequence number (a seqlock). Nobody waits at a slot that is being written: a reader goes
/// to the table, and a second writer gives up.
#[derive(Default)]
struct Slot {
    /// 0 while the slot is empty, and odd while it is being written.
    sequence: AtomicU64,
    /// The bytes of the code, then those of the attributes, then 1 if the code is listed.
    words: [AtomicU64; 4],
}

impl LookupCache {
    pub fn for_rows(rows: usize) -> Self {
        let slots = rows.saturating_mul(4).clamp(MIN_SLOTS, MAX_SLOTS);
        Self { slots: (0..slots).map(|_| Slot::default()).collect() }
    }

    /// `None` if the answer is not in the cache.
    pub fn get(&self, wanted: &Code) -> Option<Answer> {
        let (code, answer) = self.slot_of(wanted).read()?;
        (code == *wanted).then_some(answer)
    }

    pub fn put(&self, code: &Code, answer: Answer) {
        self.slot_of(code).write(code, answer);
    }

    fn slot_of(&self, code: &Code) -> &Slot {
        &self.slots[xxh3_64(code) as usize % self.slots.len()]
    }
}

impl fmt::Debug for LookupCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LookupCache").field("slots", &self.slots.len()).finish()
    }
}

impl Slot {
    fn read(&self) -> Option<(Code, Answer)> {
        let before = self.sequence.load(Acquire);
        let words = self.words.each_ref().map(|word| word.load(Relaxed).to_ne_bytes());
        // With the fence in `write`: whoever has seen any word of a later write now sees that write's number.
        fence(Acquire);
        if before == 0 || before % 2 == 1 || self.sequence.load(Relaxed) != before {
            return None;
        }
        let (code, rest) = words.as_flattened().split_first_chunk()?;
        let (attributes, rest) = rest.split_first_chunk()?;
        Some((*code, (rest.first() == Some(&1)).then_some(*attributes)))
    }

    fn write(&self, code: &Code, answer: Answer) {
        let mut words = [[0; 8]; 4];
        let bytes = words.as_flattened_mut();
        bytes[..20].copy_from_slice(code);
        bytes[20..24].copy_from_slice(&answer.unwrap_or_default());
        bytes[24] = answer.is_some().into();

        let before = self.sequence.load(Relaxed);
        if before % 2 == 1 || self.sequence.compare_exchange(before, before + 1, Acquire, Relaxed).is_err() {
            return;
        }
        fence(Release);
        for (word, bytes) in self.words.iter().zip(words) {
            word.store(u64::from_ne_bytes(bytes), Relaxed);
        }
        self.sequence.store(before + 2, Release);
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn an_empty_slot_an_unlisted_code_and_attributes_of_zeros_are_told_apart() {
        let cache = LookupCache::for_rows(0);
        assert_eq!(cache.get(&[0; 20]), None);
        for answer in [None, Some([0; 4])] {
            cache.put(&[0; 20], answer);
            assert_eq!(cache.get(&[0; 20]), Some(answer));
        }
    }

    #[test]
    fn a_reader_never_sees_parts_of_two_writes() {
        let slot = &Slot::default();
        thread::scope(|scope| {
            for own in 1..=4 {
                scope.spawn(move || {
                    for _ in 0..100_000 {
                        slot.write(&[own; 20], Some([own; 4]));
                        if let Some((code, answer)) = slot.read() {
                            assert_eq!((code, answer), ([code[0]; 20], Some([code[0]; 4])));
                        }
                    }
                });
            }
        });
        assert!(slot.read().is_some());
    }
}
