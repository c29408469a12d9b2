//! Writes a record as the last one of its shape was written. Records with the same slots get the same markup, which the
//! writer has held to the grammar once. Each value is still checked against its type.

use std::{cell::RefCell, collections::HashMap};

use super::{
    Record, SchemaViolation, Writer,
    grammar::{ElementId, Grammar},
    writer::{Written, push_text},
};

/// Shapes that a thread remembers. After that it begins anew.
const MAX_SHAPES: usize = 2_048;
/// A longer record has a schedule, and so a shape of its own.
const MAX_VALUES: usize = 400;

thread_local! {
    static TEMPLATES: RefCell<HashMap<Vec<u8>, RecordTemplate>> = RefCell::default();
}

/// The XML of one shape of record, with placeholders for its values.
struct RecordTemplate {
    placeholders: Vec<Placeholder>,
    /// The markup after the last value.
    end: Box<str>,
    bytes: usize,
}

/// The gap in a template for one value of the record.
struct Placeholder {
    markup_before: Box<str>,
    /// The value's index in the record.
    index: usize,
    /// The index of its type in the grammar.
    value_type: usize,
}

/// As [`Writer::fragment`]. Besides the record's slots, only `codes` may decide what `content` writes around its
/// values.
pub(super) fn fragment(
    grammar: &'static Grammar,
    element: ElementId,
    record: &Record,
    codes: [&str; 2],
    content: impl FnOnce(&mut Writer) -> Result<(), SchemaViolation>,
) -> Result<String, SchemaViolation> {
    if record.len() > MAX_VALUES {
        return Writer::fragment(grammar, element, content);
    }
    let texts = Vec::from_iter(record.whole().values().map(|(_, text)| text));
    let mut shape = Vec::with_capacity(3 * record.len() + 64);
    [std::ptr::from_ref(grammar).addr(), element, codes[0].len(), codes[1].len()]
        .iter()
        .for_each(|number| shape.extend(number.to_ne_bytes()));
    codes.iter().for_each(|code| shape.extend(code.as_bytes()));
    for (slot, text) in record.whole().values() {
        let [low, high] = slot.number().to_le_bytes();
        shape.extend([low, high, u8::from(text.is_empty())]);
    }
    if let Some(filled) = TEMPLATES.with_borrow(|known| known.get(&shape)?.fill(grammar, &texts)) {
        return Ok(filled);
    }
    let (fragment, written) = Writer::fragment_with_places(grammar, element, content)?;
    TEMPLATES.with_borrow_mut(|known| {
        if known.len() == MAX_SHAPES {
            known.clear();
        }
        known.insert(shape, RecordTemplate::cut(&fragment, written, &texts));
    });
    Ok(fragment)
}

impl RecordTemplate {
    /// A text that was not lent by the record stays in the markup.
    fn cut(fragment: &str, written: Vec<Written>, texts: &[&str]) -> Self {
        let mut placeholders = Vec::new();
        let mut done = 0;
        for Written { at, address, value_type } in written {
            if let Some(index) = texts.iter().position(|text| !text.is_empty() && text.as_ptr().addr() == address) {
                placeholders.push(Placeholder { markup_before: fragment[done..at.start].into(), index, value_type });
                done = at.end;
            }
        }
        Self { placeholders, end: fragment[done..].into(), bytes: fragment.len() }
    }

    /// `None` if a value does not fit.
    fn fill(&self, grammar: &Grammar, texts: &[&str]) -> Option<String> {
        let mut xml = String::with_capacity(self.bytes + 64);
        for Placeholder { markup_before, index, value_type } in &self.placeholders {
            grammar.value_type(*value_type).accept(texts[*index])?;
            xml.push_str(markup_before);
            push_text(&mut xml, texts[*index]);
        }
        Some(xml + &self.end)
    }
}
