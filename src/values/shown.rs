//! Texts on their way into a message, a spreadsheet or a table.

use super::Decimal;

/// A text as a CSV cell. One that begins like a formula gets an apostrophe, or a spreadsheet would run it.
pub fn cell(text: &str) -> std::borrow::Cow<'_, str> {
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@']) || text.starts_with(['\t', '\r', '\n']);
    if is_formula && Decimal::spelling(text).is_none() { format!("'{text}").into() } else { text.into() }
}

/// The JSON name of an enum variant that has no fields.
pub fn label(variant: &impl serde::Serialize) -> String {
    serde_json::to_value(variant).ok().and_then(|name| name.as_str().map(String::from)).unwrap_or_default()
}
