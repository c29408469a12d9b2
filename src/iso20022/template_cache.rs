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
    static STENCILS: RefCell<HashMap<Vec<u8>, RecordTemplate>> = RefCell::default();
}

struct RecordTemplate {
    /// Each value: the markup before it, its place in the record, and its type in the grammar.
    holes: Vec<(Box<str>, usize, usize)>,
    end: Box<str>,
    bytes: usize,
}

/// As [`Writer::fragment`]. Besides the record's slots, only `codes` may decide what `content` writes around its values.
pub(super) fn fragment(
    (grammar, element): (&'static Grammar, ElementId),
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
    if let Some(filled) = STENCILS.with_borrow(|known| known.get(&shape)?.fill(grammar, &texts)) {
        return Ok(filled);
    }
    let (fragment, written) = Writer::fragment_with_places(grammar, element, content)?;
    STENCILS.with_borrow_mut(|known| {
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
        let (mut holes, mut done) = (Vec::new(), 0);
        for Written { at, address, value_type } in written {
            if let Some(place) = texts.iter().position(|text| !text.is_empty() && text.as_ptr().addr() == address) {
                holes.push((fragment[done..at.start].into(), place, value_type));
                done = at.end;
            }
        }
        Self { holes, end: fragment[done..].into(), bytes: fragment.len() }
    }

    /// `None` if a value does not fit.
    fn fill(&self, grammar: &Grammar, texts: &[&str]) -> Option<String> {
        let mut xml = String::with_capacity(self.bytes + 64);
        for (markup, place, value_type) in &self.holes {
            grammar.value_types[*value_type].accept(texts[*place])?;
            xml.push_str(markup);
            push_text(&mut xml, texts[*place]);
        }
        Some(xml + &self.end)
    }
}
