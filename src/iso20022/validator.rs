//! Holds one `Document` to its grammar, and collects its records. After a fault it finds its position again,
//! so that a submitter learns of all the faults at once and of each only once.

use super::{
    Fault, FaultKind, Located, Message, Record, Slot,
    fault::{ReadStop, invalid},
    grammar::{Content, Cursor, ElementId, Grammar},
    hints,
    limits::MAX_TOKEN_BYTES,
    markup::{Attribute, described},
    output::ReadOutput,
    source::Window,
};
use crate::values::excerpt;

const SCHEMA_INSTANCE: &str = "http://www.w3.org/2001/XMLSchema-instance";

/// The schema validation of one `Document`, which builds its records as it goes.
#[derive(Clone)]
pub(super) struct Validator {
    message: &'static Message,
    grammar: &'static Grammar,
    open: Vec<Frame>,
    /// The depth inside an element that is passed over.
    skipping: usize,
    /// Whether blanks matter here.
    pub is_in_value: bool,
    text: String,
    currency: String,
    record: Record,
    record_line: u64,
    is_of_uk: bool,
}

/// The validator's state for one open element.
#[derive(Clone)]
struct Frame {
    cursor: Cursor,
    /// The record's length when the element began.
    values_before: usize,
    recovery: Recovery,
    has_stray_text: bool,
}

/// The validator's confidence in its position among an element's children, which a fault lowers.
#[derive(Clone, Copy, PartialEq)]
enum Recovery {
    Sure,
    /// The last child was unknown. It may be a misspelling of one that will now seem to be missing.
    Doubtful,
    /// A child was out of order, so nothing more can be said about order here.
    Lost,
}

impl Validator {
    pub fn new(message: &'static Message) -> Self {
        Self {
            message,
            grammar: message.grammar(),
            open: Vec::new(),
            skipping: 0,
            is_in_value: false,
            text: String::new(),
            currency: String::new(),
            record: Record::default(),
            record_line: 0,
            is_of_uk: false,
        }
    }

    pub fn is_done(&self) -> bool {
        self.open.is_empty()
    }

    /// The outermost element that repeats, if one is open or has just ended.
    pub fn repeated(&self) -> Option<ElementId> {
        self.open
            .iter()
            .filter_map(|frame| frame.cursor.last_child())
            .find(|&child| self.grammar.element(child).max > 1)
    }

    /// The outermost repeating element and its count so far, if one has just ended outside any record.
    pub fn repeat_count(&self) -> Option<(ElementId, u32)> {
        let is_in_record = self.open.iter().any(|frame| self.message.binding(frame.cursor.element()).begins_record);
        let repeated = self.repeated().filter(|_| self.skipping == 0 && !is_in_record)?;
        let cursor = &self.open.last()?.cursor;
        (cursor.last_child() == Some(repeated)).then_some((repeated, cursor.count()))
    }

    /// Changes the count that [`Self::repeat_count`] has just given.
    pub fn set_repeat_count(&mut self, count: u32) {
        if let Some(frame) = self.open.last_mut() {
            frame.cursor.set_count(count);
        }
    }

    pub fn most_of(&self, element: ElementId) -> u32 {
        self.grammar.element(element).max
    }

    #[inline]
    pub fn name_of(&self, element: ElementId) -> &'static str {
        self.grammar.element(element).name
    }

    /// Moves on to the child of this name, if the schema allows it next. It must then be entered.
    #[inline(always)]
    pub fn expected(&mut self, name: &str) -> Option<ElementId> {
        let parent = self.open.last_mut().filter(|_| self.skipping == 0)?;
        let element = parent.cursor.advance(self.grammar, name)?;
        if parent.recovery == Recovery::Doubtful {
            parent.recovery = Recovery::Sure;
        }
        Some(element)
    }

    pub fn start(
        &mut self,
        namespace: &str,
        name: &str,
        attributes: &[Attribute<'_>],
        window: &mut Window<'_>,
        found: &mut ReadOutput,
    ) -> Result<(), ReadStop> {
        if self.skipping > 0 {
            self.skipping += 1;
            return Ok(());
        }
        let element = match (namespace == self.grammar.namespace()).then(|| self.expected(name)).flatten() {
            None => self.misplaced(namespace, name, window, found)?,
            expected => expected,
        };
        match element {
            Some(element) => self.enter(element, attributes, window, found),
            None => {
                self.skipping = 1;
                Ok(())
            }
        }
    }

    /// Reports an element that may not come here. Returns it if the parent has such a child elsewhere.
    #[cold]
    fn misplaced(
        &mut self,
        namespace: &str,
        name: &str,
        window: &mut Window<'_>,
        found: &mut ReadOutput,
    ) -> Result<Option<ElementId>, ReadStop> {
        let grammar = self.grammar;
        let Some(parent) = self.open.last_mut() else { return Ok(None) };
        let Frame { cursor: before, recovery, .. } = *parent;
        let content = &grammar.element(before.element()).content;
        if matches!(content, Content::Any) {
            return Ok(None);
        }
        let is_ours = namespace == grammar.namespace();
        let element = grammar.child(before.element(), name).filter(|_| is_ours);
        let message = match element {
            None => {
                parent.recovery = if recovery == Recovery::Lost { recovery } else { Recovery::Doubtful };
                let what = if is_ours { format!("<{}>", excerpt(name)) } else { described(namespace, name) };
                let hint = if is_ours { hints::element(grammar, before.element(), name) } else { String::new() };
                Some(format!("found {what}; allowed here: {}{hint}", self.allowed(before)))
            }
            Some(_) if recovery == Recovery::Lost => None,
            Some(element) if before.last_child() == Some(element) => {
                Some(format!("found <{name}> once too often; allowed: {} at most", grammar.element(element).max))
            }
            Some(element) if matches!(content, Content::Sequence(_)) && parent.cursor.skip_to(element) => {
                parent.recovery = Recovery::Sure;
                let missing = before.missing(grammar).filter(|&missing| missing < element);
                (recovery == Recovery::Sure)
                    .then(|| format!("found <{name}>; needed before it: {}", self.names(missing)))
            }
            Some(_) => {
                parent.recovery = Recovery::Lost;
                let last = self.names(before.last_child().into_iter());
                Some(format!("found <{name}> after {last}; allowed here: {}", self.allowed(before)))
            }
        };
        if let Some(message) = message {
            self.fault(message, window, found)?;
        }
        Ok(element)
    }

    #[inline(always)]
    pub fn enter(
        &mut self,
        element: ElementId,
        attributes: &[Attribute<'_>],
        window: &mut Window<'_>,
        found: &mut ReadOutput,
    ) -> Result<(), ReadStop> {
        let binding = self.message.binding(element);
        let count = self.open.last().map_or(1, |parent| parent.cursor.count());
        if binding.begins_record {
            self.record.clear();
            self.record_line = window.line();
        }
        let cursor = Cursor::new(self.grammar, element);
        let values_before = self.record.len();
        self.open.push(Frame { cursor, values_before, recovery: Recovery::Sure, has_stray_text: false });
        if let Some((slot, value)) = binding.implies {
            self.record.add(slot, value);
        }
        match binding.slot {
            Some(slot) if binding.is_row => self.record.add(slot, ""),
            Some(slot) if count > 1 && !slot.repeats() && !found.has_faults() => {
                self.fault("found this element twice; allowed in a report under EMIR: once".into(), window, found)?;
            }
            _ => {}
        }
        self.text.clear();
        let currency;
        (self.is_in_value, currency) = match self.grammar.element(element).content {
            Content::Value { currency, .. } => (true, currency),
            _ => (false, None),
        };
        if currency.is_some() || !attributes.is_empty() {
            self.attributes(element, currency, attributes, window, found)?;
        }
        Ok(())
    }

    fn attributes(
        &mut self,
        element: ElementId,
        currency: Option<usize>,
        attributes: &[Attribute<'_>],
        window: &mut Window<'_>,
        found: &mut ReadOutput,
    ) -> Result<(), ReadStop> {
        let mut wanted = currency.map(|currency| self.grammar.value_type(currency));
        for Attribute { namespace, name, value } in attributes {
            let message = match (*namespace, *name, wanted) {
                ("", "Ccy", Some(currency)) => {
                    wanted = None;
                    value.as_ref().clone_into(&mut self.currency);
                    if currency.accept(value).is_some() {
                        continue;
                    }
                    format!(
                        "found Ccy={:?}; allowed: {}{}",
                        excerpt(value),
                        currency.allowed(),
                        hints::value(currency, value)
                    )
                }
                (SCHEMA_INSTANCE, "schemaLocation" | "noNamespaceSchemaLocation", _) => {
                    self.is_of_uk |= element == 0 && hints::is_of_uk(value);
                    continue;
                }
                (SCHEMA_INSTANCE, "type", _)
                    if value.rsplit(':').next() == Some(self.grammar.element(element).type_name) =>
                {
                    continue;
                }
                _ => {
                    let allowed = if currency.is_some() { "Ccy" } else { "none" };
                    format!("found the attribute {}; allowed: {allowed}", excerpt(name))
                }
            };
            self.fault(message, window, found)?;
        }
        if wanted.is_some() {
            self.fault("found no currency; needed: the attribute Ccy".into(), window, found)?;
        }
        Ok(())
    }

    #[inline]
    pub fn text(&mut self, text: &str, window: &mut Window<'_>, found: &mut ReadOutput) -> Result<(), ReadStop> {
        let Some(frame) = self.open.last_mut().filter(|_| self.skipping == 0) else { return Ok(()) };
        if self.is_in_value {
            if self.text.len() > MAX_TOKEN_BYTES {
                return Err(invalid(format!("a text is over {MAX_TOKEN_BYTES} bytes long")));
            }
            self.text.push_str(text);
        } else if !text.trim_ascii_start().is_empty() && !frame.has_stray_text {
            frame.has_stray_text = true;
            let cursor = frame.cursor;
            let message = format!("found the text {:?}; allowed: {}", excerpt(text.trim_ascii()), self.allowed(cursor));
            self.fault(message, window, found)?;
        }
        Ok(())
    }

    #[inline]
    pub fn end(&mut self, window: &mut Window<'_>, found: &mut ReadOutput) -> Result<(), ReadStop> {
        let Some(frame) = self.open.last().filter(|_| self.skipping == 0) else {
            self.skipping = self.skipping.saturating_sub(1);
            return Ok(());
        };
        let cursor = frame.cursor;
        let binding = self.message.binding(cursor.element());
        let is_sure = frame.recovery == Recovery::Sure && !frame.has_stray_text;
        if let Content::Value { value, currency } = self.grammar.element(cursor.element()).content {
            let value_type = self.grammar.value_type(value);
            match (value_type.accept(&self.text), binding.slot) {
                (Some(text), Some(slot)) => {
                    self.record.add(slot, &text);
                    if let Some(currency) = currency.map(|_| slot.first_below()).filter(|&below| slot.covers(below)) {
                        self.record.add(currency, &self.currency);
                    }
                }
                (Some(text), None) if binding.is_foreign && text != "true" => {
                    self.fault("found a notation that a report under EMIR cannot have here".into(), window, found)?;
                }
                (None, _) if is_sure => {
                    let hint = hints::value(value_type, &self.text);
                    let message = format!("found {:?}; allowed: {}{hint}", excerpt(&self.text), value_type.allowed());
                    self.fault(message, window, found)?;
                }
                _ => {}
            }
        } else if is_sure && !cursor.is_complete(self.grammar) {
            self.fault(self.incomplete(cursor), window, found)?;
        } else if let Some(slot) = binding.slot.filter(|_| self.record.len() == frame.values_before) {
            self.record.add(slot, "");
        }
        found.check_values(self.record.len())?;
        if binding.begins_record && !found.has_faults() {
            found.add_record(Located { line: self.record_line, message: self.message, record: self.record.clone() })?;
        }
        self.open.pop();
        self.is_in_value = false;
        Ok(())
    }

    #[cold]
    fn incomplete(&self, cursor: Cursor) -> String {
        match self.grammar.element(cursor.element()).content {
            Content::Choice(_) => format!("found nothing inside; needed: {}", self.allowed(cursor)),
            _ => format!("found the element's end; needed before it: {}", self.names(cursor.missing(self.grammar))),
        }
    }

    fn allowed(&self, cursor: Cursor) -> String {
        let element = self.grammar.element(cursor.element());
        if let Content::Value { value, .. } = element.content {
            return self.grammar.value_type(value).allowed();
        }
        let mut allowed: Vec<_> = cursor.allowed(self.grammar).iter().map(|name| format!("<{name}>")).collect();
        if cursor.is_complete(self.grammar) {
            allowed.push(format!("</{}>", element.name));
        }
        allowed.join(" or ")
    }

    fn names(&self, elements: impl Iterator<Item = ElementId>) -> String {
        elements.map(|element| format!("<{}>", self.grammar.element(element).name)).collect::<Vec<_>>().join(", ")
    }

    /// The path of the innermost open element.
    pub fn path(&self) -> String {
        let counts = std::iter::once(1).chain(self.open.iter().map(|parent| parent.cursor.count()));
        let steps =
            self.open.iter().zip(counts).map(|(frame, count)| match self.grammar.element(frame.cursor.element()) {
                element if element.max > 1 => format!("/{}[{count}]", element.name),
                element => format!("/{}", element.name),
            });
        steps.collect()
    }

    #[cold]
    fn fault(&self, message: String, window: &mut Window<'_>, found: &mut ReadOutput) -> Result<(), ReadStop> {
        let slot: Option<Slot> = self.open.last().and_then(|frame| self.message.binding(frame.cursor.element()).slot);
        found.add_fault(Fault {
            kind: FaultKind::NotValid,
            line: Some(window.line()),
            path: self.path(),
            message: if self.is_of_uk && !found.has_faults() { message + hints::UK_FILE } else { message },
            slot,
        })
    }
}
