//! `intertr permit`

use std::{
    io::{Read, Write},
    path::PathBuf,
};

use chrono::NaiveDate;
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::{
    Folder, Format,
    terminal::{self, Failure, about},
};
use crate::{
    access::{Permit, PermitRecord, Validity},
    admin::{AdminCommand, AdminQuery, NewPermit},
    values::{Lei, label},
};

const MAX_FILE_BYTES: u64 = 4 << 20;

/// The subcommands of `intertr permit`.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Put a permit on record
    #[command(
        after_help = "Example: intertr permit give north mandate --by 529900T8BM49AURSDO55 --to 5299000J2N45DDNE4Y28"
    )]
    Give {
        #[command(flatten)]
        which: Which,
        /// Its last day [default: none]
        #[arg(long, value_name = "DATE", value_parser = super::parse::date)]
        until: Option<NaiveDate>,
    },
    /// Put many permits on record, from a CSV file. If a row is at fault, none is given
    #[command(after_help = "Example: intertr permit import north permits.csv")]
    Import {
        #[command(flatten)]
        folder: Folder,
        /// It has the columns kind, by and to, and may have from and until. Each is as in `permit give`
        file: PathBuf,
    },
    /// End a permit
    #[command(
        after_help = "Example: intertr permit withdraw north grant --by 529900T8BM49AURSDO55 --to 5299000J2N45DDNE4Y28"
    )]
    Withdraw(Which),
    /// List the permits
    #[command(after_help = "Example: intertr permit list north")]
    List {
        #[command(flatten)]
        folder: Folder,
        /// The form of the output
        #[arg(long, value_enum, default_value = "text")]
        format: Format,
    },
}

/// The arguments that identify one permit: its kind, its two parties and its first day.
#[derive(clap::Args)]
pub struct Which {
    #[command(flatten)]
    folder: Folder,
    /// What it allows
    #[arg(value_enum)]
    kind: Kind,
    /// The counterparty, or for a mandate also the entity responsible for it
    #[arg(long, value_name = "LEI", value_parser = super::parse::lei)]
    by: Lei,
    /// Who holds it
    #[arg(long, value_name = "LEI", value_parser = super::parse::lei)]
    to: Lei,
    /// The first day on which this counts [default: today]
    #[arg(long, value_name = "DATE", value_parser = super::parse::date)]
    from: Option<NaiveDate>,
}

/// The kinds of permit that one party can give another.
#[derive(Clone, Copy, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    /// The holder may submit reports for it
    Mandate,
    /// The holder is responsible for its reporting
    Responsible,
    /// The holder may see its side of its derivatives
    Grant,
}

/// One permit as `intertr permit` prints it.
#[derive(Serialize)]
struct Line {
    kind: Kind,
    by: Lei,
    to: Lei,
    #[serde(flatten)]
    term: Validity,
    withdrawn_from: Option<NaiveDate>,
}

/// One row of the file that `intertr permit import` reads.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Row {
    kind: Kind,
    by: String,
    to: String,
    from: Option<String>,
    until: Option<String>,
}

impl Kind {
    fn permit(self, by: Lei, to: Lei) -> Permit {
        match self {
            Self::Mandate => Permit::Mandate { from: by, to },
            Self::Responsible => Permit::Responsible { entity: to, counterparty: by },
            Self::Grant => Permit::Grant { from: by, to },
        }
    }
}

impl Which {
    fn permit(&self) -> Permit {
        self.kind.permit(self.by, self.to)
    }
}

impl Row {
    fn checked(self) -> Result<NewPermit, String> {
        let lei = |text: &str| super::parse::lei(text).map_err(|error| error.to_string());
        let date = |text: Option<String>| {
            text.map(|text| super::parse::date(&text).map_err(|error| error.to_string())).transpose()
        };
        let permit = self.kind.permit(lei(&self.by)?, lei(&self.to)?);
        Ok(NewPermit { permit, from: date(self.from)?, until: date(self.until)? })
    }
}

fn read_permits(file: impl Read) -> Result<Vec<NewPermit>, String> {
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(format!("it is over {} MiB: split it", MAX_FILE_BYTES >> 20));
    }
    let mut permits = Vec::new();
    for row in csv::ReaderBuilder::new().trim(csv::Trim::All).from_reader(&bytes[..]).deserialize() {
        let permit = row.map_err(|error| error.to_string()).and_then(Row::checked);
        permits.push(permit.map_err(|cause| format!("permit {}: {cause}", permits.len() + 1))?);
    }
    Ok(permits)
}

pub fn run(command: Command, out: &mut dyn Write) -> Result<bool, Failure> {
    match command {
        Command::Give { which, until } => {
            let from: NaiveDate =
                which.folder.act(AdminCommand::Permit { permit: which.permit(), from: which.from, until })?;
            writeln!(out, "It holds from {from}.")?;
        }
        Command::Import { folder, file } => {
            let permits = read_permits(terminal::open(&file)?).map_err(about(&file))?;
            let count: usize = folder.act(AdminCommand::PermitAll(permits))?;
            writeln!(out, "Permits put on record: {count}.")?;
        }
        Command::Withdraw(which) => {
            let from: NaiveDate =
                which.folder.act(AdminCommand::Withdraw { permit: which.permit(), from: which.from })?;
            writeln!(out, "It no longer holds from {from}.")?;
        }
        Command::List { folder, format } => {
            for PermitRecord { permit, term, withdrawn_from, .. } in
                folder.act::<Vec<PermitRecord>>(AdminQuery::Permits)?
            {
                let (kind, by, to) = match permit {
                    Permit::Mandate { from, to } => (Kind::Mandate, from, to),
                    Permit::Responsible { entity, counterparty } => (Kind::Responsible, counterparty, entity),
                    Permit::Grant { from, to } => (Kind::Grant, from, to),
                    // These come with accounts.
                    Permit::Onboarded { .. } | Permit::Authority { .. } => continue,
                };
                format.write(out, &Line { kind, by, to, term, withdrawn_from }, in_words)?;
            }
        }
    }
    Ok(true)
}

fn in_words(Line { kind, by, to, term, withdrawn_from }: &Line) -> String {
    let ends =
        [term.until.map(|day| format!(" until {day}")), withdrawn_from.map(|day| format!(", withdrawn from {day}"))];
    format!("{:<11}  by {by} to {to}, from {}{}", label(kind), term.from, String::from_iter(ends.into_iter().flatten()))
}
