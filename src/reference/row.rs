//! One row of a reference table: a code, and what is known of it.

/// A code, filled up with zeros.
pub type Code = [u8; 20];
/// The four bytes that a table stores for a code. Each dataset gives them its own meaning.
pub type Attributes = [u8; 4];
pub type Row = (Code, Attributes);

pub const ROW_BYTES: usize = size_of::<Row>();

/// `None` if the text is too long to be in any table.
pub fn code(text: &str) -> Option<Code> {
    let mut code = Code::default();
    code.get_mut(..text.len())?.copy_from_slice(text.as_bytes());
    Some(code)
}

pub fn row_of([code @ .., a, b, c, d]: [u8; ROW_BYTES]) -> Row {
    (code, [a, b, c, d])
}
