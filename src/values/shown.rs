//! Texts on their way into a message, a spreadsheet or a table.

use super::Decimal;

/// For CSV. A spreadsheet would run a text that begins like a formula, and an apostrophe keeps it text.
pub fn cell(text: &str) -> std::borrow::Cow<'_, str> {
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@']) || text.starts_with(['\t', '\r', '\n']);
    if is_formula && Decimal::spelling(text).is_none() { format!("'{text}").into() } else { text.into() }
}

/// What JSON calls a variant that holds nothing.
pub fn label(variant: &impl serde::Serialize) -> String {
    serde_json::to_value(variant).ok().and_then(|name| name.as_str().map(String::from)).unwrap_or_default()
}
