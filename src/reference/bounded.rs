//! Reads a publisher's file within bounds on the length of a record and on the depth of XML.

use std::io::{self, BufReader, Read};

use quick_xml::events::Event;

/// Bytes of one record, which keeps a file with no line ends or an open quote from filling the memory.
const MAX_RECORD_BYTES: usize = 4 << 20;

const MAX_DEPTH: usize = 64;

/// A reader that fails if one record is too long. Its user says where each record begins.
pub(super) struct Bounded<R> {
    text: R,
    record_bytes: usize,
}

impl<R: Read> Bounded<R> {
    pub fn buffered(text: R) -> BufReader<Self> {
        BufReader::with_capacity(1 << 16, Self { text, record_bytes: 0 })
    }

    pub fn begin_record(&mut self) {
        self.record_bytes = 0;
    }
}

impl<R: Read> Read for Bounded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.record_bytes > MAX_RECORD_BYTES {
            return Err(io::Error::other(format!(
                "a record is over {} MiB long: a quote may be open",
                MAX_RECORD_BYTES >> 20
            )));
        }
        // The first read must give enough to tell the form by, and a decoder may give as little as it likes.
        let mut len = 0;
        while let more @ 1.. = self.text.read(&mut buffer[len..])? {
            len += more;
        }
        self.record_bytes += len;
        Ok(len)
    }
}

/// Gives `take` each event of an XML file, with the path of the element that it is in, begins or ends.
pub(super) fn each_event(
    text: BufReader<Bounded<impl Read>>,
    mut take: impl FnMut(&Event<'_>, &[u8]) -> Result<(), String>,
) -> io::Result<()> {
    let mut xml = quick_xml::Reader::from_reader(text);
    let mut buffer = Vec::new();
    let mut path = Vec::new();
    let mut depth = 0;
    loop {
        buffer.clear();
        xml.get_mut().get_mut().begin_record();
        let read = match &xml.read_event_into(&mut buffer) {
            Ok(Event::Start(_)) if depth == MAX_DEPTH => Err(format!("elements are nested over {MAX_DEPTH} deep")),
            Ok(event @ Event::Start(tag)) => {
                depth += 1;
                path.push(b'/');
                path.extend_from_slice(tag.local_name().into_inner());
                take(event, &path)
            }
            Ok(event @ Event::End(_)) => take(event, &path).map(|()| {
                depth -= 1;
                path.truncate(memchr::memrchr(b'/', &path).unwrap_or(0));
            }),
            Ok(Event::Eof) if depth == 0 => return Ok(()),
            Ok(Event::Eof) => Err("the file ends inside an element: it may be cut short".into()),
            Ok(event) => take(event, &path),
            Err(error) => Err(error.to_string()),
        };
        read.map_err(|cause| io::Error::other(format!("byte {}: {cause}", xml.buffer_position())))?;
    }
}
