//! Rows for the register, as the threads that judge a file prepare them. They are plain bytes, so that those of a large file
//! can wait in scratch space, and the committer only has to copy them.

use std::io;

use crate::error::broken_invariant;

/// What a prepared row is, and so where it goes and what its key and value are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum RowKind {
    Derivative,
    Margin,
    /// A key of the index by party.
    PartyAdded,
    PartyRemoved,
    /// By the identities of a portfolio and of a derivative.
    MemberAdded,
    MemberRemoved,
    /// A portfolio and a counterparty 2 that a derivative is in, whatever an LEI update did to that portfolio before.
    PortfolioInUse,
    /// The keys of these four end in a report's place. The commit puts the day and the entry before that.
    Report,
    Rejected,
    BySubject,
    Unpermitted,
    /// By parties and rule. It is added to what the file's earlier slices have stored.
    ByRule,
}

impl RowKind {
    const ALL: [Self; 12] = [
        Self::Derivative,
        Self::Margin,
        Self::PartyAdded,
        Self::PartyRemoved,
        Self::MemberAdded,
        Self::MemberRemoved,
        Self::PortfolioInUse,
        Self::Report,
        Self::Rejected,
        Self::BySubject,
        Self::Unpermitted,
        Self::ByRule,
    ];
}

/// Rows, one after the other: a byte for the kind, the lengths of the key and of the value, and then those two.
#[derive(Default)]
pub struct PreparedRows(Vec<u8>);

/// One of the [`PreparedRows`].
pub(super) struct PreparedRow<'a> {
    pub kind: RowKind,
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl PreparedRows {
    /// The key is given in pieces.
    pub(super) fn add(&mut self, kind: RowKind, key: &[&[u8]], value: &[u8]) {
        let key_bytes: usize = key.iter().map(|piece| piece.len()).sum();
        self.0.reserve(9 + key_bytes + value.len());
        self.0.push(kind as u8);
        self.0.extend((key_bytes as u32).to_le_bytes());
        self.0.extend((value.len() as u32).to_le_bytes());
        for piece in key {
            self.0.extend_from_slice(piece);
        }
        self.0.extend_from_slice(value);
    }

    pub(super) fn add_all(&mut self, other: &Self) {
        self.0.extend_from_slice(&other.0);
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// The rows in the bytes of some [`PreparedRows`].
pub(super) fn rows_in(mut bytes: &[u8]) -> io::Result<Vec<PreparedRow<'_>>> {
    let mut rows = Vec::new();
    while !bytes.is_empty() {
        let (row, rest) = first_row(bytes).ok_or_else(|| broken_invariant("prepared rows cannot be read back"))?;
        rows.push(row);
        bytes = rest;
    }
    Ok(rows)
}

fn first_row(bytes: &[u8]) -> Option<(PreparedRow<'_>, &[u8])> {
    let (&kind, rest) = bytes.split_first()?;
    let (key_bytes, rest) = rest.split_first_chunk()?;
    let (value_bytes, rest) = rest.split_first_chunk()?;
    let (key, rest) = rest.split_at_checked(u32::from_le_bytes(*key_bytes) as usize)?;
    let (value, rest) = rest.split_at_checked(u32::from_le_bytes(*value_bytes) as usize)?;
    let kind = RowKind::ALL.into_iter().find(|known| *known as u8 == kind)?;
    Some((PreparedRow { kind, key, value }, rest))
}
