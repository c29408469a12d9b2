//! The binary form of the values in the views.

use std::io;

use serde::{Deserialize, Serialize};

use super::damage::damaged_view;

pub(super) fn encode(value: &impl Serialize) -> io::Result<Vec<u8>> {
    postcard::to_extend(value, Vec::with_capacity(256)).map_err(io::Error::other)
}

/// A value that does not decode counts as damage to its view.
pub(super) fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> io::Result<T> {
    postcard::from_bytes(bytes).map_err(damaged_view)
}
