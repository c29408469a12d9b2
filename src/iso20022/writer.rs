//! Writes XML under a grammar. Each name, count and value is checked as it is written, so what comes out is valid.

use std::{io, ops::Range};

use super::{
    Part, Slot,
    grammar::{Content, Cursor, ElementId, Grammar},
    source::is_xml_character,
};

/// The error for an element or a value that the schema of the message being written does not allow.
/// It names the place and never the value, so it may be logged.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message} cannot carry {what} in {path}")]
pub struct SchemaViolation {
    message: &'static str,
    path: String,
    what: String,
}

impl From<SchemaViolation> for io::Error {
    fn from(violation: SchemaViolation) -> Self {
        Self::other(violation)
    }
}

/// A writer of ISO 20022 XML that checks each element and value against a grammar.
pub struct Writer {
    grammar: &'static Grammar,
    open: Vec<Cursor>,
    xml: String,
    /// If this is there, a part that does not fit is noted here and passed over.
    left_out: Option<Vec<Slot>>,
    /// If this is there, each value is noted here.
    written: Option<Vec<Written>>,
}

/// The position of one value in written XML, with the address of the text that it was copied from.
pub(super) struct Written {
    pub at: Range<usize>,
    pub address: usize,
    pub value_type: usize,
}

impl Writer {
    /// Begins inside `Document`.
    pub fn document(grammar: &'static Grammar) -> Self {
        let mut writer = Self::embedded(grammar);
        writer.xml.insert_str(0, "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
        writer
    }

    /// Begins inside a `Document` that goes into an envelope, and so has no XML declaration.
    pub fn embedded(grammar: &'static Grammar) -> Self {
        let xml = format!("<Document xmlns=\"{}\">", grammar.namespace());
        Self { grammar, open: vec![Cursor::new(grammar, 0)], xml, left_out: None, written: None }
    }

    /// Writes just the content of one element, to be placed later by [`Writer::insert`].
    pub fn fragment(
        grammar: &'static Grammar,
        element: ElementId,
        content: impl FnOnce(&mut Self) -> Result<(), SchemaViolation>,
    ) -> Result<String, SchemaViolation> {
        Self::inside(grammar, element, None).take_fragment(content)
    }

    /// Writes a fragment, and returns the position of each value with it. `content` must take no value back.
    pub(super) fn fragment_with_places(
        grammar: &'static Grammar,
        element: ElementId,
        content: impl FnOnce(&mut Self) -> Result<(), SchemaViolation>,
    ) -> Result<(String, Vec<Written>), SchemaViolation> {
        let mut writer = Self { written: Some(Vec::new()), ..Self::inside(grammar, element, None) };
        Ok((writer.take_fragment(content)?, writer.written.unwrap_or_default()))
    }

    /// Writes a fragment without the copied parts that the message has no room for, and returns their slots with it.
    /// It tries each part by itself, which is slow.
    pub fn fragment_of_what_fits(
        grammar: &'static Grammar,
        element: ElementId,
        content: impl FnOnce(&mut Self) -> Result<(), SchemaViolation>,
    ) -> Result<(String, Vec<Slot>), SchemaViolation> {
        let mut writer = Self::inside(grammar, element, Some(Vec::new()));
        Ok((writer.take_fragment(content)?, writer.left_out.unwrap_or_default()))
    }

    fn inside(grammar: &'static Grammar, element: ElementId, left_out: Option<Vec<Slot>>) -> Self {
        Self { grammar, open: vec![Cursor::new(grammar, element)], xml: String::new(), left_out, written: None }
    }

    fn take_fragment(
        &mut self,
        content: impl FnOnce(&mut Self) -> Result<(), SchemaViolation>,
    ) -> Result<String, SchemaViolation> {
        content(self)?;
        let fragment = std::mem::take(&mut self.xml);
        self.close().map(|()| fragment)
    }

    /// Writes an element whose content [`Writer::fragment`] made.
    pub fn insert(&mut self, name: &str, fragment: &str) -> Result<(), SchemaViolation> {
        self.advance(name)?;
        self.xml.extend(["<", name, ">", fragment, "</", name, ">"]);
        Ok(())
    }

    pub fn open(&mut self, name: &str) -> Result<(), SchemaViolation> {
        let element = self.advance(name)?;
        if matches!(self.grammar.element(element).content, Content::Value { .. }) {
            return Err(self.violation(format!("elements inside <{name}>")));
        }
        self.open.push(Cursor::new(self.grammar, element));
        self.xml.extend(["<", name, ">"]);
        Ok(())
    }

    pub fn close(&mut self) -> Result<(), SchemaViolation> {
        let cursor = self.open.last().filter(|cursor| cursor.is_complete(self.grammar));
        let name = self.grammar.element(cursor.ok_or_else(|| self.violation("so little".into()))?.element()).name;
        self.open.pop();
        self.xml.extend(["</", name, ">"]);
        Ok(())
    }

    /// Writes the elements of a path, one inside the other, around `content`.
    pub fn element(
        &mut self,
        path: &str,
        content: impl FnOnce(&mut Self) -> Result<(), SchemaViolation>,
    ) -> Result<(), SchemaViolation> {
        path.split_terminator('/').try_for_each(|name| self.open(name))?;
        content(self)?;
        path.split_terminator('/').try_for_each(|_| self.close())
    }

    pub fn value(&mut self, path: &str, text: &str) -> Result<(), SchemaViolation> {
        match path.bytes().position(|byte| byte == b'/') {
            Some(at) => {
                self.open(&path[..at]).and_then(|()| self.value(&path[at + 1..], text)).and_then(|()| self.close())
            }
            None => self.leaf(path, text, None),
        }
    }

    /// Writes a part of a record under its own name.
    pub fn copy(&mut self, part: Part<'_>) -> Result<(), SchemaViolation> {
        let Some(known) = self.left_out.as_ref().map(Vec::len) else { return self.copy_as(part.slot().name(), part) };
        if !self.attempt(|writer| writer.copy_as(part.slot().name(), part))
            && let Some(left_out) = &mut self.left_out
        {
            left_out.truncate(known);
            left_out.push(part.slot());
        }
        Ok(())
    }

    /// Writes a part of a record under another name. What is below it keeps its names.
    pub fn copy_as(&mut self, name: &str, part: Part<'_>) -> Result<(), SchemaViolation> {
        if part.slot().kind().is_some() {
            return self.leaf(name, part.text(), part.children().next().map(Part::text));
        }
        self.open(name)?;
        part.children().try_for_each(|child| self.copy(child))?;
        self.close()
    }

    /// Writes `content` if it all fits, and otherwise none of it. It must close what it opens.
    pub fn attempt(&mut self, content: impl FnOnce(&mut Self) -> Result<(), SchemaViolation>) -> bool {
        let open = self.open.clone();
        let len = self.xml.len();
        let fits = content(self).is_ok();
        if !fits {
            self.open = open;
            self.xml.truncate(len);
        }
        fits
    }

    /// Writes an element that may be left out, unless `content` writes nothing into it.
    pub fn unless_empty(
        &mut self,
        name: &str,
        content: impl FnOnce(&mut Self) -> Result<(), SchemaViolation>,
    ) -> Result<(), SchemaViolation> {
        let open = self.open.clone();
        let len = self.xml.len();
        self.open(name)?;
        let opened = self.xml.len();
        content(self)?;
        if self.xml.len() > opened {
            return self.close();
        }
        self.open = open;
        self.xml.truncate(len);
        Ok(())
    }

    /// The text is the program's own, and has no two hyphens together.
    pub fn comment(&mut self, text: &str) {
        self.xml.extend(["\n<!-- ", text, " -->\n"]);
    }

    pub fn new_line(&mut self) {
        self.xml.push('\n');
    }

    /// Hands over what is written so far.
    pub fn drain_into(&mut self, out: &mut impl io::Write) -> io::Result<()> {
        out.write_all(self.xml.as_bytes())?;
        self.xml.clear();
        Ok(())
    }

    /// Closes all that is open, and returns what was not yet drained.
    pub fn finish(mut self) -> Result<String, SchemaViolation> {
        while !self.open.is_empty() {
            self.close()?;
        }
        self.new_line();
        Ok(self.xml)
    }

    fn leaf(&mut self, name: &str, text: &str, currency: Option<&str>) -> Result<(), SchemaViolation> {
        let element = self.advance(name)?;
        match (&self.grammar.element(element).content, currency) {
            (&Content::Value { value, currency: None }, None) => {
                self.xml.extend(["<", name, ">"]);
                self.text(name, value, text)?;
            }
            (&Content::Value { value, currency: Some(code) }, Some(given)) => {
                self.xml.extend(["<", name, " Ccy=\""]);
                self.text(name, code, given)?;
                self.xml.push_str("\">");
                self.text(name, value, text)?;
            }
            _ => return Err(self.violation(format!("this value of <{name}>"))),
        }
        self.xml.extend(["</", name, ">"]);
        Ok(())
    }

    fn text(&mut self, name: &str, value_type: usize, text: &str) -> Result<(), SchemaViolation> {
        self.grammar
            .value_type(value_type)
            .accept(text)
            .ok_or_else(|| self.violation(format!("this value of <{name}>")))?;
        let start = self.xml.len();
        push_text(&mut self.xml, text);
        if let Some(written) = self.written.as_mut().filter(|_| !text.is_empty()) {
            written.push(Written { at: start..self.xml.len(), address: text.as_ptr().addr(), value_type });
        }
        Ok(())
    }

    fn advance(&mut self, name: &str) -> Result<ElementId, SchemaViolation> {
        let element = self.open.last_mut().and_then(|cursor| cursor.advance(self.grammar, name));
        element.ok_or_else(|| self.violation(format!("<{name}>")))
    }

    #[cold]
    fn violation(&self, what: String) -> SchemaViolation {
        let names: Vec<_> = self.open.iter().map(|cursor| self.grammar.element(cursor.element()).name).collect();
        SchemaViolation { message: self.grammar.name(), path: names.join("/"), what }
    }
}

#[inline]
pub(super) fn push_text(xml: &mut String, text: &str) {
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~') && !matches!(byte, b'&' | b'<' | b'>')) {
        return xml.push_str(text);
    }
    for character in text.chars() {
        match character {
            '&' => xml.push_str("&amp;"),
            '<' => xml.push_str("&lt;"),
            '>' => xml.push_str("&gt;"),
            // A reader would turn a bare one into a line feed.
            '\r' => xml.push_str("&#13;"),
            _ if is_xml_character(character) => xml.push(character),
            _ => xml.push(char::REPLACEMENT_CHARACTER),
        }
    }
}
