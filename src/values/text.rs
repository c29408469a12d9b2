//! Text as editors, spreadsheets and shells save it.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Enough of a file's start to tell its encoding by.
pub const START_BYTES: usize = 64;

/// Recognises UTF-16, by its byte order mark or else by the zeros beside Latin letters.
/// `None` for any encoding that extends ASCII. An error's text is worded to follow the file's name.
pub fn wide_encoding(start: &[u8]) -> Result<Option<&'static Encoding>, &'static str> {
    let pairs = start[..start.len().min(START_BYTES)].as_chunks::<2>().0;
    let mostly = |is_so: fn(&&[u8; 2]) -> bool| 2 * pairs.iter().filter(is_so).count() > pairs.len();
    match start {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] | [1..=0xFF, 0, 0, 0, ..] | [0, 0, 0, 1..=0xFF, ..] => {
            Err("is saved as UTF-32: save it as UTF-8")
        }
        [0xFF, 0xFE, ..] => Ok(Some(UTF_16LE)),
        [0xFE, 0xFF, ..] => Ok(Some(UTF_16BE)),
        _ if mostly(|pair| matches!(pair, [1..=0xFF, 0])) => Ok(Some(UTF_16LE)),
        _ if mostly(|pair| matches!(pair, [0, 1..=0xFF])) => Ok(Some(UTF_16BE)),
        _ => Ok(None),
    }
}

/// Decodes UTF-8 or UTF-16. A carriage return that ends a line by itself becomes a line feed.
pub fn decode(bytes: &[u8]) -> Result<String, &'static str> {
    let (text, has_faults) = wide_encoding(bytes)?.unwrap_or(UTF_8).decode_with_bom_removal(bytes);
    if has_faults {
        return Err("is not UTF-8: save it as that");
    }
    Ok(Vec::from_iter(text.split("\r\n").map(|line| line.replace('\r', "\n"))).join("\r\n"))
}

/// The start of a user's text, short enough for a message.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((cut, _)) => format!("{}...", &text[..cut]),
        None => text.to_owned(),
    }
}
