//! Opens a file by what its first bytes say it is, whatever its name: XML, gzip, or a zip archive of either.
//! Nothing is unpacked to disk, so a member's name is only ever a label.

use std::io::{self, BufRead, BufReader, Read, Seek};

use flate2::bufread::MultiGzDecoder;
use zip::{ZipArchive, result::ZipError};

use super::{
    Contents, Fault, Message,
    limits::{Allowance, MAX_MEMBERS},
    read_xml,
};

/// What is accepted or rejected as a whole (Guidelines, paragraph 614): a file, or one member of a zip archive.
#[derive(Debug)]
pub struct Document {
    pub member: Option<String>,
    pub contents: Contents,
}

/// Reads a file that holds any of `messages`. Only a failing disk is an error: all else is a fault of the file.
pub fn read_file(input: impl Read + Seek, messages: &[&'static Message]) -> io::Result<Vec<Document>> {
    let mut input = BufReader::new(input);
    let mut allowance = Allowance::default();
    if !input.fill_buf()?.starts_with(b"PK") {
        return Ok(vec![Document { member: None, contents: read_stream(input, messages, &mut allowance)? }]);
    }
    let whole = |message: String| Ok(vec![Document { member: None, contents: Err(vec![Fault::unreadable(message)]) }]);
    let mut archive = match ZipArchive::new(input) {
        Ok(archive) => archive,
        Err(error) => return whole(zip_fault(error)?),
    };
    if archive.len() > MAX_MEMBERS {
        return whole(format!("the zip archive has over {MAX_MEMBERS} members"));
    }
    if archive.has_duplicate_names() {
        return whole("two members of the zip archive have the same name".into());
    }
    let mut documents = Vec::new();
    for index in 0..archive.len() {
        let name = archive.name_for_index(index).and_then(Result::ok);
        let name = name.map_or_else(|| format!("member {}", index + 1), String::from);
        if is_clutter(&name) {
            continue;
        }
        let contents = match archive.by_index(index) {
            Ok(member) => read_stream(BufReader::new(member), messages, &mut allowance)?,
            Err(error) => Err(vec![Fault::unreadable(zip_fault(error)?)]),
        };
        documents.push(Document { member: Some(name), contents });
    }
    if documents.is_empty() { whole("the zip archive holds no file".into()) } else { Ok(documents) }
}

fn read_stream(mut input: impl BufRead, messages: &[&'static Message], left: &mut Allowance) -> io::Result<Contents> {
    // An error here comes again with the first read, where it gets its place and cause.
    match input.fill_buf().unwrap_or_default() {
        [0x1F, 0x8B, ..] => read_xml(&mut MultiGzDecoder::new(input), messages, left),
        [b'P', b'K', ..] => Ok(Err(vec![Fault::unreadable("found a zip archive inside a zip archive: unpack it")])),
        _ => read_xml(&mut input, messages, left),
    }
}

/// Folders, and what desktop systems put into an archive unasked.
fn is_clutter(name: &str) -> bool {
    let file = name.rsplit(['/', '\\']).next().unwrap_or(name);
    matches!(file, "" | ".DS_Store" | "Thumbs.db" | "desktop.ini") || file.starts_with("._")
}

fn zip_fault(error: ZipError) -> io::Result<String> {
    match error {
        ZipError::Io(error) if error.raw_os_error().is_some() => Err(error),
        other => Ok(format!("the zip archive cannot be read: {other}")),
    }
}
