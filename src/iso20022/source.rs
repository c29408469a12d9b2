//! A file's bytes as the text that the XML parser sees: UTF-8 with LF line ends and no character that XML forbids.
//! It also knows the line that the parser has reached, and stops a token or a file that is too long.

use std::io::{self, BufRead, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use quick_xml::events::Event;

use super::limits::{MAX_TOKEN_BYTES, MAX_XML_BYTES};
use crate::values::excerpt;

const CHUNK: usize = 16 << 10;

pub struct Source<'a> {
    input: &'a mut dyn Read,
    bytes_left: &'a mut u64,
    decoder: Option<Decoder>,
    raw: Vec<u8>,
    text: Vec<u8>,
    position: usize,
    /// The line at `counted`, a position in `text`.
    line: u64,
    counted: usize,
    token_bytes: usize,
    after_cr: bool,
    is_finished: bool,
    /// Why the text ends before the file does.
    cut: Option<String>,
}

impl<'a> Source<'a> {
    pub fn new(input: &'a mut dyn Read, bytes_left: &'a mut u64) -> Self {
        Self {
            input,
            bytes_left,
            decoder: None,
            raw: Vec::with_capacity(CHUNK),
            text: Vec::new(),
            position: 0,
            line: 1,
            counted: 0,
            token_bytes: 0,
            after_cr: false,
            is_finished: false,
            cut: None,
        }
    }

    pub fn line(&mut self) -> u64 {
        self.line += memchr::memchr_iter(b'\n', &self.text[self.counted..self.position]).count() as u64;
        self.counted = self.position;
        self.line
    }

    #[inline]
    pub fn begin_token(&mut self) {
        self.token_bytes = 0;
    }

    /// Fails if the declaration names another encoding than the bytes are in.
    pub fn confirm_encoding(&self, label: &str) -> Result<(), String> {
        let actual = self.decoder.as_ref().map_or(UTF_8, Decoder::encoding);
        let is_utf_16 = |encoding| encoding == UTF_16LE || encoding == UTF_16BE;
        match encoding_named(label) {
            Some(declared) if declared == actual || (is_utf_16(declared) && is_utf_16(actual)) => Ok(()),
            Some(_) => Err(format!(
                "the declaration says {label}, but the file is saved as {}: change one of the two",
                actual.name()
            )),
            None => Err(format!("the encoding {:?} is unknown: save the file as UTF-8", excerpt(label))),
        }
    }

    #[cold]
    fn refill(&mut self) -> io::Result<()> {
        while self.position == self.text.len() {
            if let Some(reason) = &self.cut {
                return Err(io::Error::other(reason.clone()));
            }
            if self.is_finished {
                break;
            }
            if self.token_bytes > MAX_TOKEN_BYTES {
                return Err(io::Error::other(format!("a tag, text or comment is over {MAX_TOKEN_BYTES} bytes long")));
            }
            self.line();
            (self.position, self.counted) = (0, 0);
            self.text.clear();
            self.decode_chunk()?;
            self.cut_at_forbidden_character();
            self.unify_line_ends();
            self.token_bytes += self.text.len();
        }
        Ok(())
    }

    fn decode_chunk(&mut self) -> io::Result<()> {
        self.raw.clear();
        let len = self.input.take(CHUNK as u64).read_to_end(&mut self.raw)?;
        *self.bytes_left = (self.bytes_left.checked_sub(len as u64))
            .ok_or_else(|| io::Error::other(format!("the file holds over {} GiB of XML", MAX_XML_BYTES >> 30)))?;
        self.is_finished = len < CHUNK;
        let decoder = match &mut self.decoder {
            Some(decoder) => decoder,
            unset => unset.insert(encoding_of(&self.raw)?.new_decoder_with_bom_removal()),
        };
        self.text.resize(decoder.max_utf8_buffer_length_without_replacement(len).unwrap_or(4 * CHUNK), 0);
        let (result, _, written) =
            decoder.decode_to_utf8_without_replacement(&self.raw, &mut self.text, self.is_finished);
        self.text.truncate(written);
        if result != DecoderResult::InputEmpty {
            let name = decoder.encoding().name();
            self.cut =
                Some(format!("found bytes that are not {name}: save the file as {name}, or declare its encoding"));
        }
        Ok(())
    }

    fn cut_at_forbidden_character(&mut self) {
        // 0xEF begins U+FFFE and U+FFFF. A fold has no early exit, so the compiler vectorises it.
        let is_suspect =
            |byte: u8| ((byte < 0x20) & (byte != b'\n') & (byte != b'\r') & (byte != b'\t')) | (byte == 0xEF);
        if !self.text.iter().fold(false, |found, &byte| found | is_suspect(byte)) {
            return;
        }
        let found = String::from_utf8_lossy(&self.text).char_indices().find(|&(_, c)| !is_xml_character(c));
        if let Some((at, character)) = found {
            self.text.truncate(at);
            self.cut = Some(forbidden(character));
        }
    }

    fn unify_line_ends(&mut self) {
        if !self.after_cr && memchr::memchr(b'\r', &self.text).is_none() {
            return;
        }
        self.text.retain_mut(|byte| {
            let is_second_half = self.after_cr && *byte == b'\n';
            self.after_cr = *byte == b'\r';
            if self.after_cr {
                *byte = b'\n';
            }
            !is_second_half
        });
    }
}

pub fn is_xml_character(character: char) -> bool {
    matches!(character, '\t' | '\n' | '\r' | ' '..='\u{FFFD}' | '\u{10000}'..)
}

pub fn forbidden(character: char) -> String {
    format!("found the character U+{:04X}, which XML forbids", u32::from(character))
}

/// By byte order mark, else by the width of the first character, else by the declaration.
fn encoding_of(start: &[u8]) -> io::Result<&'static Encoding> {
    Ok(match start {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] | [b'<', 0, 0, 0, ..] | [0, 0, 0, b'<', ..] => {
            return Err(io::Error::other("the file is saved as UTF-32: save it as UTF-8"));
        }
        [0xFF, 0xFE, ..] | [b'<', 0, ..] => UTF_16LE,
        [0xFE, 0xFF, ..] | [0, b'<', ..] => UTF_16BE,
        [0xEF, 0xBB, 0xBF, ..] => UTF_8,
        _ => declared_encoding(start).filter(|encoding| encoding.is_ascii_compatible()).unwrap_or(UTF_8),
    })
}

fn declared_encoding(start: &[u8]) -> Option<&'static Encoding> {
    match quick_xml::Reader::from_reader(start).read_event() {
        Ok(Event::Decl(declaration)) => encoding_named(&declaration.encoding()?.ok()?),
        _ => None,
    }
}

fn encoding_named(label: &str) -> Option<&'static Encoding> {
    let named = |label: &str| Encoding::for_label_no_replacement(label.as_bytes());
    named(label).or_else(|| named(&label.replace(['-', '_'], "")))
}

impl Read for Source<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.consume(len);
        Ok(len)
    }
}

impl BufRead for Source<'_> {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.position == self.text.len() {
            self.refill()?;
        }
        Ok(&self.text[self.position..])
    }

    #[inline]
    fn consume(&mut self, amount: usize) {
        self.position += amount;
    }
}
