//! One report as a compact run of (slot, value) in document order, and views of its parts.
//! An element that holds others has an entry only where nothing else would show it: as a row, or empty.

use std::{borrow::Cow, fmt, sync::LazyLock};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{Slot, equality::is_same};
use crate::values::Digest;

/// The values of one report, trade state or instrument, each under its slot, in document order.
#[derive(Clone, Default)]
pub struct Record {
    entries: Vec<Entry>,
    texts: String,
}

/// One value of a record: its slot, and where its text is in the record's string.
#[derive(Clone, Copy)]
struct Entry {
    slot: Slot,
    len: u16,
    start: u32,
}

impl Record {
    pub fn whole(&self) -> Part<'_> {
        Part { slot: Slot::ROOT, entries: &self.entries, texts: &self.texts }
    }

    /// The first value at a slot.
    pub fn text(&self, slot: Slot) -> Option<&str> {
        self.whole().text_at(slot)
    }

    /// Whether it is of a margin report.
    pub fn is_margin(&self) -> bool {
        static MARGIN: LazyLock<Slot> = LazyLock::new(|| Slot::margin(""));
        self.entries.first().is_some_and(|entry| MARGIN.covers(entry.slot))
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The memory that the record's content takes.
    pub fn bytes(&self) -> usize {
        self.texts.len() + self.entries.len() * size_of::<Entry>()
    }

    /// Equal for two records with the same values, however their files were laid out.
    pub fn digest(&self) -> Digest {
        let mut bytes = Vec::with_capacity(self.bytes());
        for (slot, text) in self.whole().values() {
            bytes.extend_from_slice(&slot.number().to_be_bytes());
            bytes.extend_from_slice(text.as_bytes());
            bytes.push(0);
        }
        Digest::of(&bytes)
    }

    /// Slots at which the two may differ. At any others they have the same values, in the same order.
    pub fn differing<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = Slot> {
        let (mut ours, mut theirs) = (self.whole().values().peekable(), other.whole().values().peekable());
        std::iter::from_fn(move || {
            loop {
                let (slot, _) = match (ours.peek().copied(), theirs.peek().copied()) {
                    (Some(a), Some(b)) if a.0 == b.0 => match (ours.next(), theirs.next()) {
                        _ if is_same(a.1, b.1) => continue,
                        _ => a,
                    },
                    (Some(a), b) if b.is_none_or(|b| a.0 < b.0) => ours.next()?,
                    _ => theirs.next()?,
                };
                return Some(slot);
            }
        })
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.texts.clear();
    }

    /// Adds a value in its place, which in a group that repeats is the end of the last row.
    /// An empty text at the slot that repeats begins a row.
    #[inline(always)]
    pub fn add(&mut self, slot: Slot, text: &str) {
        let entry = self.entry(slot, text);
        if self.entries.last().is_none_or(|last| last.slot < slot) {
            self.entries.push(entry)
        } else {
            self.insert(entry)
        }
    }

    fn insert(&mut self, entry @ Entry { slot, .. }: Entry) {
        let at = match slot.outer_row(Slot::ROOT) {
            Some(row) => self.entries.partition_point(|entry| entry.slot < row.end()),
            None => self.entries.partition_point(|entry| entry.slot <= slot),
        };
        self.entries.insert(at, entry);
    }

    /// Sets a value that is in no row.
    pub fn set(&mut self, slot: Slot, text: &str) {
        self.retain(|other| other != slot);
        self.add(slot, text);
    }

    /// Puts `parts`, which stand at `slot` in other records, in the place of all that this one has there.
    pub fn replace<'a>(&mut self, slot: Slot, parts: impl IntoIterator<Item = Part<'a>>) {
        self.remove(slot);
        for (slot, text) in parts.into_iter().flat_map(Part::values) {
            self.add(slot, text);
        }
    }

    /// Removes a slot and all below it.
    pub fn remove(&mut self, slot: Slot) {
        let below = slot..slot.end();
        self.retain(|other| !below.contains(&other));
    }

    pub fn retain(&mut self, keep: impl Fn(Slot) -> bool) {
        self.entries.retain(|entry| keep(entry.slot));
    }

    /// The schemas and the reader's limits keep a value far below 64 KiB and a record far below 4 GiB.
    #[inline(always)]
    fn entry(&mut self, slot: Slot, text: &str) -> Entry {
        let start = u32::try_from(self.texts.len()).unwrap_or(u32::MAX);
        self.texts.push_str(text);
        Entry { slot, len: u16::try_from(text.len()).unwrap_or(u16::MAX), start }
    }
}

/// One occurrence of an element in a record, with all that is below it.
#[derive(Clone, Copy)]
pub struct Part<'a> {
    slot: Slot,
    entries: &'a [Entry],
    texts: &'a str,
}

impl<'a> Part<'a> {
    pub fn slot(self) -> Slot {
        self.slot
    }

    /// The element's own value; empty if it holds other elements.
    pub fn text(self) -> &'a str {
        self.values().next().filter(|(slot, _)| *slot == self.slot).map_or("", |(_, text)| text)
    }

    /// Every entry, in document order.
    pub fn values(self) -> impl ExactSizeIterator<Item = (Slot, &'a str)> {
        self.entries.iter().map(move |entry| (entry.slot, self.text_of(entry)))
    }

    /// Each occurrence of `slot` in this part.
    pub fn all(self, slot: Slot) -> impl Iterator<Item = Part<'a>> {
        // Entries are in slot order except among the rows of a group, so the search is for the group.
        let group = slot.outer_row(self.slot).unwrap_or(slot);
        let below = slot..slot.end();
        let group_end = group.end();
        let mut rest = &self.entries[self.entries.partition_point(|entry| entry.slot < group)..];
        std::iter::from_fn(move || {
            let mut in_group = rest.iter().take_while(|entry| entry.slot < group_end);
            rest = &rest[in_group.position(|entry| below.contains(&entry.slot))?..];
            Some(self.take(slot, &mut rest))
        })
    }

    pub fn find(self, slot: Slot) -> Option<Part<'a>> {
        self.all(slot).next()
    }

    /// The first entry at or below `slot`. It is asked for so often that it does without cutting a part.
    #[inline(always)]
    fn first_entry(self, slot: Slot) -> Option<&'a Entry> {
        let below = slot..slot.end();
        match slot.outer_row(self.slot) {
            None => self
                .entries
                .get(self.entries.partition_point(|entry| entry.slot < slot))
                .filter(|entry| below.contains(&entry.slot)),
            Some(_) => self.find(slot)?.entries.first(),
        }
    }

    #[inline]
    fn text_of(self, entry: &Entry) -> &'a str {
        let start = entry.start as usize;
        self.texts.get(start..start + usize::from(entry.len)).unwrap_or_default()
    }

    pub fn has(self, slot: Slot) -> bool {
        self.first_entry(slot).is_some()
    }

    #[inline]
    pub fn text_at(self, slot: Slot) -> Option<&'a str> {
        self.first_entry(slot).map(|entry| if entry.slot == slot { self.text_of(entry) } else { "" })
    }

    /// The elements directly below this one, and an amount's currency.
    pub fn children(self) -> impl Iterator<Item = Part<'a>> {
        let has_own_entry = self.entries.first().is_some_and(|entry| entry.slot == self.slot);
        let mut rest = &self.entries[usize::from(has_own_entry)..];
        std::iter::from_fn(move || {
            let upwards = std::iter::successors(Some(rest.first()?.slot), |slot| Some(slot.parent()));
            let child = upwards.take_while(|&slot| slot > self.slot).last()?;
            Some(self.take(child, &mut rest))
        })
    }

    /// Cuts the occurrence of `slot` with which `rest` begins.
    fn take(self, slot: Slot, rest: &mut &'a [Entry]) -> Part<'a> {
        let end = slot.end();
        let len = 1 + rest[1..].iter().take_while(|entry| slot < entry.slot && entry.slot < end).count();
        let entries;
        (entries, *rest) = rest.split_at(len);
        Part { slot, entries, texts: self.texts }
    }
}

/// From values that are in document order already.
impl<'a> FromIterator<(Slot, &'a str)> for Record {
    fn from_iter<I: IntoIterator<Item = (Slot, &'a str)>>(values: I) -> Self {
        let mut record = Self::default();
        for (slot, text) in values {
            let entry = record.entry(slot, text);
            record.entries.push(entry);
        }
        record
    }
}

impl PartialEq for Record {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.whole().values().eq(other.whole().values())
    }
}

impl Eq for Record {}

impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.whole().values()).finish()
    }
}

/// The stored form, which means something only under one `LAYOUT_VERSION`: each entry's slot and length in four bytes,
/// and then all the texts as one. Reading that is two copies.
impl Serialize for Record {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        /// A byte string that serde writes in one piece, and not as a sequence of numbers.
        struct Bytes(Vec<u8>);
        impl Serialize for Bytes {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_bytes(&self.0)
            }
        }
        let mut heads = Vec::with_capacity(4 * self.len());
        let mut end = 0;
        let mut is_compact = true;
        for &Entry { slot, len, start } in &self.entries {
            heads.extend_from_slice(&(u32::from(slot.number()) | u32::from(len) << 16).to_le_bytes());
            is_compact &= start as usize == end;
            end += usize::from(len);
        }
        let texts = self.texts.get(..end).filter(|_| is_compact).map_or_else(
            || {
                let mut texts = String::with_capacity(end);
                texts.extend(self.whole().values().map(|(_, text)| text));
                Cow::Owned(texts)
            },
            Cow::Borrowed,
        );
        (Bytes(heads), texts).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Record {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (heads, texts) = <(&[u8], &str)>::deserialize(deserializer)?;
        let mut entries = Vec::with_capacity(heads.len() / 4);
        let mut start = 0_u32;
        for &[a, b, c, d] in heads.as_chunks().0 {
            let slot = Slot::from_number(u16::from_le_bytes([a, b]));
            let len = u16::from_le_bytes([c, d]);
            entries.push(Entry {
                slot: slot.ok_or_else(|| de::Error::custom("a slot that the layout lacks"))?,
                len,
                start,
            });
            start = start.saturating_add(len.into());
            if !texts.is_char_boundary(start as usize) {
                return Err(de::Error::custom("a value that its text lacks"));
            }
        }
        Ok(Self { entries, texts: texts.into() })
    }
}
