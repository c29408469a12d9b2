//! The one pass over a document: well-formedness, namespaces, and finding each ISO 20022 `Document` inside whatever
//! wraps it. What lies within a `Document` goes to the validator.

use std::io::{self, Read};

use quick_xml::{
    XmlVersion,
    escape::resolve_xml_entity,
    events::{BytesDecl, BytesRef, BytesStart, Event},
    name::{NamespaceResolver, ResolveResult},
};

use super::{
    Fault, FaultKind, Message, Record,
    grammar::NAMESPACE_PREFIX,
    limits::{Allowance, MAX_DEPTH, MAX_FAULTS},
    source::{Source, forbidden, is_xml_character},
    validator::{Attribute, Validator},
};
use crate::values::excerpt;

/// A record and where it was found.
#[derive(Debug)]
pub struct Located {
    pub line: u64,
    pub message: &'static Message,
    pub record: Record,
}

/// All the records of a document, or all its faults.
pub type Contents = Result<Vec<Located>, Vec<Fault>>;

/// Reads XML that holds any of `messages`. Only a failing disk is an error.
pub fn read_xml(input: &mut dyn Read, messages: &[&'static Message], left: &mut Allowance) -> io::Result<Contents> {
    let mut xml = quick_xml::Reader::from_reader(Source::new(input, &mut left.xml_bytes));
    xml.config_mut().check_comments = true;
    let mut reader = Reader::new(messages, left.reports, left.record_bytes);
    let mut buffer = Vec::new();
    loop {
        buffer.clear();
        xml.get_mut().begin_token();
        let outcome = match xml.read_event_into(&mut buffer) {
            Ok(Event::Start(tag)) => reader.start(&tag, xml.get_mut()),
            Ok(Event::End(_)) => reader.end(xml.get_mut()),
            Ok(Event::Text(text)) => reader.plain_text(&text, xml.get_mut()),
            Ok(Event::Empty(tag)) => reader.start(&tag, xml.get_mut()).and_then(|()| reader.end(xml.get_mut())),
            Ok(Event::CData(text)) => reader.text(&text, xml.get_mut()),
            Ok(Event::GeneralRef(reference)) => reader.reference(&reference, xml.get_mut()),
            Ok(Event::Decl(declaration)) => reader.declaration(&declaration, xml.get_ref()),
            Ok(Event::Comment(_) | Event::PI(_)) => Ok(()),
            Ok(Event::DocType(_)) => Err(malformed("found a DOCTYPE: a DTD is not allowed, so remove it")),
            Ok(Event::Eof) => match reader.end_of_file() {
                Ok(()) => break,
                Err(stop) => Err(stop),
            },
            Err(quick_xml::Error::Io(error)) => match error.raw_os_error() {
                Some(code) => return Err(io::Error::from_raw_os_error(code)),
                None => Err(malformed(error)),
            },
            Err(error) => Err(malformed(error)),
        };
        reader.has_begun = true;
        if let Err(stop) = outcome {
            let path = reader.validator.as_ref().map(Validator::path).unwrap_or_default();
            let (kind, message) = *stop;
            reader.found.faults.push(Fault { kind, line: Some(xml.get_mut().line()), path, message, slot: None });
            break;
        }
    }
    let Found { records, faults, record_bytes_left, .. } = reader.found;
    if !faults.is_empty() {
        return Ok(Err(faults));
    }
    (left.reports, left.record_bytes) = (left.reports.saturating_sub(records.len()), record_bytes_left);
    Ok(Ok(records))
}

/// A fault after which reading cannot go on.
pub(super) type Stop = Box<(FaultKind, String)>;

#[cold]
fn malformed(message: impl ToString) -> Stop {
    let message = message.to_string();
    Box::new((FaultKind::NotWellFormed, message.chars().take(300).collect()))
}

#[cold]
pub(super) fn invalid(message: String) -> Stop {
    Box::new((FaultKind::NotValid, message))
}

pub(super) struct Found {
    pub records: Vec<Located>,
    pub faults: Vec<Fault>,
    pub max_records: usize,
    pub record_bytes_left: usize,
}

impl Found {
    pub fn add_fault(&mut self, fault: Fault) -> Result<(), Stop> {
        if self.faults.len() == MAX_FAULTS {
            return Err(invalid(format!("there are more faults from here on; the first {MAX_FAULTS} are listed")));
        }
        self.faults.push(fault);
        Ok(())
    }
}

struct Reader<'m> {
    messages: &'m [&'static Message],
    namespaces: NamespaceResolver,
    /// For each open element, whether it has a level in `namespaces`. Only one with attributes needs it.
    open: Vec<bool>,
    validator: Option<Validator>,
    found: Found,
    has_begun: bool,
    /// The root element, or the first `Document` of a namespace that is not ISO 20022's, in words.
    outermost: Option<String>,
    documents: usize,
}

impl<'m> Reader<'m> {
    fn new(messages: &'m [&'static Message], max_records: usize, record_bytes_left: usize) -> Self {
        Self {
            messages,
            namespaces: NamespaceResolver::default(),
            open: Vec::new(),
            validator: None,
            found: Found { records: Vec::new(), faults: Vec::new(), max_records, record_bytes_left },
            has_begun: false,
            outermost: None,
            documents: 0,
        }
    }

    #[inline]
    fn start(&mut self, tag: &BytesStart<'_>, source: &mut Source<'_>) -> Result<(), Stop> {
        if self.open.len() == MAX_DEPTH {
            return Err(malformed(format!("elements are nested over {MAX_DEPTH} deep")));
        }
        let has_attributes = !tag.attributes_raw().is_empty();
        if has_attributes {
            self.namespaces.push(tag).map_err(malformed)?;
        }
        self.open.push(has_attributes);
        let (namespace, name) = self.namespaces.resolve_element(tag.name());
        let (namespace, name) = (bound(namespace)?, name.into_inner());
        let attributes = if has_attributes { attributes(tag, &self.namespaces)? } else { Vec::new() };
        if let Some(validator) = &mut self.validator {
            return validator.start(namespace, name, &attributes, source, &mut self.found);
        }
        if self.open.len() == 1 && self.outermost.is_some() {
            return Err(malformed("found a second root element: put each document in a file of its own"));
        }
        if !is_name(name) {
            return Err(malformed(format!("{:?} is not an element name", excerpt(name))));
        }
        if name == "Document" || self.outermost.is_none() {
            self.outermost = Some(described(namespace, name));
        }
        if let Some(message) = self.message_in(namespace, name)? {
            self.documents += 1;
            let validator = self.validator.insert(Validator::new(message));
            validator.enter(0, &attributes, source, &mut self.found)?;
        }
        Ok(())
    }

    /// The message that this element begins. Any other element is an envelope, a header or a vendor's own.
    fn message_in(&self, namespace: &str, name: &str) -> Result<Option<&'static Message>, Stop> {
        if let Some(message) = self.messages.iter().find(|message| message.grammar.namespace == namespace) {
            // Passing over a message's own elements would lose the reports in them.
            return (name == "Document").then_some(Some(*message)).ok_or_else(|| {
                invalid(format!("found <{}> of {} outside a <Document>", excerpt(name), message.grammar.name()))
            });
        }
        match namespace.strip_prefix(NAMESPACE_PREFIX).filter(|_| name == "Document") {
            Some(other) => Err(invalid(format!("found the message {}; allowed: {}", excerpt(other), self.wanted()))),
            None if self.messages.iter().any(|message| message.body_name() == name) => Err(self.no_message()),
            None => Ok(None),
        }
    }

    #[inline]
    fn end(&mut self, source: &mut Source<'_>) -> Result<(), Stop> {
        if self.open.pop() == Some(true) {
            self.namespaces.pop();
        }
        if let Some(validator) = &mut self.validator {
            validator.end(source, &mut self.found)?;
            if validator.is_done() {
                self.validator = None;
            }
        }
        Ok(())
    }

    #[inline]
    fn plain_text(&mut self, text: &str, source: &mut Source<'_>) -> Result<(), Stop> {
        if text.bytes().any(|byte| byte == b']') && text.contains("]]>") {
            return Err(malformed("found ]]> in a text: write ]]&gt;"));
        }
        if self.open.is_empty() && text.trim_ascii().is_empty() { Ok(()) } else { self.text(text, source) }
    }

    #[inline]
    fn text(&mut self, text: &str, source: &mut Source<'_>) -> Result<(), Stop> {
        match &mut self.validator {
            Some(validator) => validator.text(text, source, &mut self.found),
            None if self.open.is_empty() => {
                Err(malformed(format!("found {:?} outside any element; expected XML", excerpt(text.trim_ascii()))))
            }
            None => Ok(()),
        }
    }

    fn reference(&mut self, reference: &BytesRef<'_>, source: &mut Source<'_>) -> Result<(), Stop> {
        match reference.resolve_char_ref().map_err(malformed)? {
            Some(character) if !is_xml_character(character) => Err(malformed(forbidden(character))),
            Some(character) => self.text(character.encode_utf8(&mut [0; 4]), source),
            None => match resolve_xml_entity(reference) {
                Some(text) => self.text(text, source),
                None => Err(malformed(format!("found &{};, which XML does not define", excerpt(reference)))),
            },
        }
    }

    fn declaration(&self, declaration: &BytesDecl<'_>, source: &Source<'_>) -> Result<(), Stop> {
        if self.has_begun {
            return Err(malformed("the XML declaration must be the very first thing in the file, before any blank"));
        }
        declaration.xml_version().map_err(malformed)?;
        match declaration.encoding() {
            Some(label) => source.confirm_encoding(&label.map_err(malformed)?).map_err(malformed),
            None => Ok(()),
        }
    }

    fn end_of_file(&self) -> Result<(), Stop> {
        match (&self.outermost, self.documents) {
            _ if !self.open.is_empty() => Err(malformed("the file ends inside an element: it may be cut short")),
            (None, _) => Err(malformed("the file holds no XML element")),
            (Some(_), 0) => Err(self.no_message()),
            _ => Ok(()),
        }
    }

    fn no_message(&self) -> Stop {
        let namespaces: Vec<_> = self.messages.iter().map(|message| message.grammar.namespace).collect();
        let found = self.outermost.as_deref().unwrap_or_default();
        invalid(format!("found {found}; allowed: <Document> in the namespace {}", namespaces.join(" or ")))
    }

    fn wanted(&self) -> String {
        self.messages.iter().map(|message| message.grammar.name()).collect::<Vec<_>>().join(" or ")
    }
}

pub(super) fn described(namespace: &str, name: &str) -> String {
    match namespace {
        "" => format!("<{}> in no namespace", excerpt(name)),
        _ => format!("<{}> in the namespace {}", excerpt(name), excerpt(namespace)),
    }
}

#[inline]
fn bound(resolved: ResolveResult<'_>) -> Result<&str, Stop> {
    match resolved {
        ResolveResult::Bound(namespace) => Ok(namespace.0),
        ResolveResult::Unbound => Ok(""),
        ResolveResult::Unknown(prefix) => Err(malformed(format!("the prefix {:?} has no xmlns", excerpt(&prefix)))),
    }
}

/// The attributes of a tag, other than its namespace declarations.
fn attributes<'a>(tag: &'a BytesStart<'_>, namespaces: &'a NamespaceResolver) -> Result<Vec<Attribute<'a>>, Stop> {
    let mut attributes = Vec::new();
    for attribute in tag.attributes() {
        let attribute = attribute.map_err(malformed)?;
        if attribute.value.contains('<') {
            return Err(malformed("found < in an attribute: write &lt;"));
        }
        let value = attribute.normalized_value(XmlVersion::Explicit1_0).map_err(malformed)?;
        if attribute.key.as_namespace_binding().is_none() {
            let (namespace, name) = namespaces.resolve_attribute(attribute.key);
            attributes.push(Attribute { namespace: bound(namespace)?, name: name.into_inner(), value });
        }
    }
    Ok(attributes)
}

fn is_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || !c.is_ascii() || matches!(c, '_' | '-' | '.'))
}
