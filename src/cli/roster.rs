//! `intertr roster`

use std::{
    io::Write,
    path::{Path, PathBuf},
};

use chrono::{NaiveDate, Utc};

use super::{
    Folder, Format,
    terminal::{Failure, about, counted, read_text},
};
use crate::{
    admin::{AdminCommand, AdminQuery},
    federation::{DatedKey, Member, MemberName, PublicKey, Roster, SecretKey, Signed},
    service::{NodeDir, Registrar},
    values::{Country, label},
};

/// The subcommands of `intertr roster`.
#[derive(clap::Subcommand)]
pub enum Command {
    /// For the registrar: make its folder and its key, and print the public key
    #[command(after_help = "Example: intertr roster create registrar")]
    Create {
        /// A new folder
        #[arg(value_name = "REGISTRAR")]
        folder: PathBuf,
    },
    /// For the registrar: add a member
    #[command(after_help = "Example: intertr roster add registrar north/member.toml --address north.example:7400")]
    Add {
        #[command(flatten)]
        registrar: RegistrarFolder,
        /// The member.toml of its node
        member: PathBuf,
        /// Where peers reach it. Repeat it for several [default: as in the file]
        #[arg(long, value_name = "HOST:PORT")]
        address: Vec<String>,
        /// It is the authority of this country, and forwards its venues' instruments
        #[arg(long, value_name = "CODE")]
        country: Option<Country>,
        /// It consolidates and publishes the list of instruments
        #[arg(long)]
        consolidator: bool,
    },
    /// For the registrar: end a member's keys
    #[command(after_help = "Example: intertr roster remove registrar north --until 2027-03-31")]
    Remove {
        #[command(flatten)]
        registrar: RegistrarFolder,
        /// The member, as the roster names it
        name: MemberName,
        /// Its last day
        #[arg(long, value_name = "DATE", value_parser = super::parse::date)]
        until: NaiveDate,
    },
    /// For the registrar: add the key that a member has made with new-key, and end its others after an overlap
    #[command(after_help = "Example: intertr roster rotate registrar north/member.toml --from 2027-03-01")]
    Rotate {
        #[command(flatten)]
        registrar: RegistrarFolder,
        /// The member.toml of its node
        member: PathBuf,
        /// The new key's first day. Every member should have the roster by then
        #[arg(long, value_name = "DATE", value_parser = super::parse::date)]
        from: NaiveDate,
        /// The days on which both count
        #[arg(long, value_name = "DAYS", default_value_t = 7, value_parser = clap::value_parser!(u64).range(..=366))]
        overlap: u64,
    },
    /// For the registrar: sign the next roster, as roster.json in its folder
    #[command(after_help = "Example: intertr roster sign registrar")]
    Sign(RegistrarFolder),
    /// Check a roster's signature, and show its members
    #[command(after_help = "Example: intertr roster show registrar/roster.json")]
    Show {
        /// A roster.json, or the folder of a node or of the registrar
        path: PathBuf,
        /// The form of the output
        #[arg(long, value_enum, default_value = "text")]
        format: Format,
    },
    /// For a member: give a node the next roster
    #[command(after_help = "Example: intertr roster install north roster.json --registrar KEY")]
    Install {
        #[command(flatten)]
        folder: Folder,
        /// The roster.json that the registrar has signed
        roster: PathBuf,
        /// The registrar's public key. The node remembers it
        #[arg(long, value_name = "KEY")]
        registrar: Option<PublicKey>,
    },
    /// For a member: make a node's next key, and put it into member.toml. The node changes to it when the roster says
    #[command(after_help = "Example: intertr roster new-key north")]
    NewKey(Folder),
}

/// The argument that names the registrar's folder.
#[derive(clap::Args)]
pub struct RegistrarFolder {
    /// The registrar's folder
    #[arg(value_name = "REGISTRAR")]
    folder: PathBuf,
}

impl RegistrarFolder {
    fn with<T>(&self, work: impl FnOnce(&mut Registrar) -> std::io::Result<T>) -> Result<T, Failure> {
        let draft = self.folder.join(Registrar::DRAFT);
        let mut registrar = Registrar::open(&self.folder, &read_text(&draft)?).map_err(about(&draft))?;
        work(&mut registrar).map_err(about(&self.folder))
    }
}

fn read_member(path: &Path) -> Result<Member, Failure> {
    let path = if path.is_dir() { path.join(NodeDir::MEMBER) } else { path.into() };
    Registrar::read_member(&read_text(&path)?).map_err(about(&path))
}

pub(super) fn read_signed(path: &Path) -> Result<Signed, Failure> {
    match path.join(Registrar::ROSTER) {
        inside if path.is_dir() && inside.exists() => read_signed(&inside),
        _ if path.is_dir() => Folder::at(path.into()).act(AdminQuery::Roster),
        _ => serde_json::from_str(&read_text(path)?)
            .map_err(|error| about(path)(format!("is not a signed roster: {error}"))),
    }
}

pub fn run(command: Command, out: &mut dyn Write) -> Result<bool, Failure> {
    let unsigned = "It counts once the roster is signed and installed.";
    match command {
        Command::Create { folder } => writeln!(out, "{}", Registrar::create(&folder).map_err(about(&folder))?)?,
        Command::Add { registrar, member, address, country, consolidator } => {
            let mut member = Member { country, consolidator, ..read_member(&member)? };
            member.addresses = if address.is_empty() { member.addresses } else { address };
            let added = format!("Added {} at {}.", member.name, member.addresses.join(" and "));
            registrar.with(|registrar| registrar.add(member))?;
            writeln!(out, "{added} {unsigned}")?;
        }
        Command::Remove { registrar, name, until } => {
            registrar.with(|registrar| registrar.retire(&name, until))?;
            writeln!(out, "The last day of {name} is {until}. {unsigned}")?;
        }
        Command::Rotate { registrar, member, from, overlap } => {
            let offer = read_member(&member)?;
            let until = registrar.with(|registrar| registrar.rotate(&offer, from, overlap))?;
            writeln!(out, "{} has its new key from {from}, and its old until {until}. {unsigned}", offer.name)?;
        }
        Command::Sign(registrar) => {
            let roster = registrar.with(Registrar::sign)?;
            let path = registrar.folder.join(Registrar::ROSTER);
            writeln!(
                out,
                "Signed roster {} of {}: {}",
                roster.number,
                counted(roster.members.len(), "member"),
                path.display()
            )?;
        }
        Command::Show { path, format } => {
            let signed = read_signed(&path)?;
            format.write(out, &Roster::open(&signed, signed.key).map_err(about(&path))?, |roster| {
                in_words(roster, signed.key)
            })?;
        }
        Command::Install { folder, roster, registrar } => {
            let keys = folder.node()?.keys()?.iter().map(SecretKey::public).collect();
            let roster: Roster =
                folder.act(AdminCommand::InstallRoster { signed: read_signed(&roster)?, registrar, keys })?;
            writeln!(out, "Installed roster {} of {}.", roster.number, counted(roster.members.len(), "member"))?;
        }
        Command::NewKey(folder) => {
            let key = folder
                .node()?
                .add_key(read_member(folder.path())?, Utc::now().date_naive())
                .map_err(about(folder.path()))?;
            writeln!(
                out,
                "Made the key {key}. Send {} to the registrar.",
                folder.path().join(NodeDir::MEMBER).display()
            )?;
        }
    }
    Ok(true)
}

fn in_words(roster: &Roster, registrar: PublicKey) -> String {
    let mut text = format!("Roster {}, signed by {registrar}\n", roster.number);
    for Member { name, lei, role, keys, addresses, country, consolidator } in &roster.members {
        let part = country.map(|country| format!(" of {}", country.as_str())).unwrap_or_default()
            + if *consolidator { ", consolidator" } else { "" };
        text += &format!("{name}  {}{part}  {lei}  {}\n", label(role), addresses.join(" "));
        for DatedKey { key, from, until } in keys {
            text +=
                &format!("  {key}  from {from}{}\n", until.map(|until| format!(" until {until}")).unwrap_or_default());
        }
    }
    text
}
