//! The choice between text and JSON that most commands offer.

use std::io::{self, Write};

use clap::ValueEnum;
use serde::Serialize;

use super::terminal;

/// The output formats that most commands offer: text or JSON.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Format {
    Text,
    /// One object a line
    Json,
}

impl Format {
    pub(super) fn write<T: Serialize>(
        self,
        out: &mut dyn Write,
        item: &T,
        text: impl FnOnce(&T) -> String,
    ) -> io::Result<()> {
        match self {
            Self::Text => {
                text(item).lines().try_for_each(|line| writeln!(out, "{}", terminal::printable(line.trim_end())))
            }
            Self::Json => terminal::json_line(out, item),
        }
    }

    /// Writes an item of a command that has several kinds of line. In JSON, `kind` becomes the key `type`.
    pub(super) fn write_as<T: Serialize>(
        self,
        out: &mut dyn Write,
        kind: &str,
        item: &T,
        text: impl FnOnce(&T) -> String,
    ) -> io::Result<()> {
        /// A JSON object with a `type` key added to it.
        #[derive(Serialize)]
        struct Typed<'a, T> {
            #[serde(rename = "type")]
            kind: &'a str,
            #[serde(flatten)]
            item: &'a T,
        }
        self.write(out, &Typed { kind, item }, |_| text(item))
    }
}
