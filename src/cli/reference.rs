//! `intertr import` and `intertr rulebook`, and the flags with which other commands take reference data.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use super::{
    Folder, folders,
    terminal::{self, Failure, about, counted},
};
use crate::{
    admin::AdminCommand,
    reconcile::Rulebook,
    reference::{Dataset, Import, Reference},
    store::Store,
    verify::Unchecked,
};

/// The flags that name files of reference data, such as GLEIF's and the MIC list.
#[derive(clap::Args, Default)]
#[command(next_help_heading = "Reference data")]
pub struct Files {
    /// GLEIF's golden copy: CSV or XML, zipped or not. Repeat it to add delta files
    #[arg(long, value_name = "FILE")]
    gleif: Vec<PathBuf>,
    /// The ISO 10383 list of MICs, as CSV
    #[arg(long, value_name = "FILE")]
    mic: Vec<PathBuf>,
    /// UPIs, one a line
    #[arg(long, value_name = "FILE")]
    upi: Vec<PathBuf>,
    /// EICs, one a line
    #[arg(long, value_name = "FILE")]
    eic: Vec<PathBuf>,
    /// The LEIs of central counterparties, one a line
    #[arg(long, value_name = "FILE")]
    ccp: Vec<PathBuf>,
    /// The ECB's euro reference rates, of a day or of many: CSV or XML
    #[arg(long, value_name = "FILE")]
    ecb: Vec<PathBuf>,
}

/// The flags that say where a command finds reference data: in an imported folder, or in files.
#[derive(clap::Args, Default)]
#[command(next_help_heading = "Reference data")]
pub struct Sources {
    /// A folder that `intertr import` has filled. The files below are read anew each time, and overrule it
    #[arg(long, value_name = "DIR")]
    reference: Option<PathBuf>,
    #[command(flatten)]
    files: Files,
}

/// The arguments of `intertr import`.
#[derive(clap::Args)]
#[command(after_help = "Example: intertr import data --gleif golden-copy.csv.zip --mic ISO10383_MIC.csv")]
pub struct ImportArguments {
    /// A node's folder, also while it runs, or any folder for --reference. Data of the same kind is replaced
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    #[command(flatten)]
    files: Files,
}

/// The arguments of `intertr rulebook`.
#[derive(clap::Args)]
#[command(after_help = "Example: intertr rulebook --mic ISO10383_MIC.csv > rulebook.toml")]
pub struct RulebookArguments {
    /// The rulebook to start from [default: the built-in one]
    #[arg(value_name = "RULEBOOK")]
    from: Option<PathBuf>,
    #[command(flatten)]
    sources: Sources,
}

impl Files {
    fn imports(&self) -> impl Iterator<Item = Result<(Dataset, Import), Failure>> {
        let Self { gleif, mic, upi, eic, ccp, ecb } = self;
        let all = [
            (Dataset::Gleif, gleif),
            (Dataset::Mic, mic),
            (Dataset::Upi, upi),
            (Dataset::Eic, eic),
            (Dataset::Ccp, ccp),
            (Dataset::Rates, ecb),
        ];
        all.into_iter().filter(|(_, paths)| !paths.is_empty()).map(|(dataset, paths)| {
            let mut import = Import::new(dataset);
            for path in &folders::expand(paths)? {
                let file = terminal::open(path)?;
                let bar = terminal::progress(format!("Reading {dataset}"), file.metadata()?.len());
                let read = import.read(bar.wrap_read(file));
                bar.finish_and_clear();
                read.map_err(about(path))?;
            }
            Ok((dataset, import))
        })
    }
}

impl Sources {
    pub fn load(&self) -> Result<Reference, Failure> {
        self.load_over(Reference::default())
    }

    pub fn load_over(&self, mut reference: Reference) -> Result<Reference, Failure> {
        if let Some(folder) = &self.reference {
            if Reference::open(folder)?.digests().is_empty() {
                return Err(about(folder)(
                    "holds no reference data: give the folder that you gave to `intertr import`",
                ));
            }
            reference.refresh(folder)?;
        }
        for import in self.files.imports() {
            import?.1.lend_to(&mut reference)?;
        }
        Ok(reference)
    }
}

pub fn import(ImportArguments { folder, files }: &ImportArguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let imports = files.imports().collect::<Result<Vec<_>, _>>()?;
    if imports.is_empty() {
        return Err("there is nothing to import: give a file with --gleif, --mic, --upi, --eic, --ccp or --ecb".into());
    }
    let node = Store::exists(folder).then(|| Folder::at(folder.clone()));
    if let Some(node) = &node {
        node.node_dir()?.check_is_owner().map_err(about(folder))?;
    }
    for (dataset, import) in imports {
        writeln!(out, "Imported {dataset}: {}.", counted(import.keep_in(folder).map_err(about(folder))?, "row"))?;
    }
    if let Some(node) = node {
        node.act::<()>(AdminCommand::NoteImport)?;
    }
    Ok(true)
}

pub fn rulebook(RulebookArguments { from, sources }: &RulebookArguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let markets = sources.load()?.regulated_markets()?;
    let text = match from {
        Some(path) => Rulebook::with_markets(&terminal::read_text(path)?, markets).map_err(about(path))?,
        None => Rulebook::with_markets(Rulebook::BUILT_IN_TEXT, markets)?,
    };
    out.write_all(text.as_bytes())?;
    Ok(true)
}

/// Names each rule once, under the data that it needs.
pub fn write_unchecked(out: &mut dyn Write, rules: &[Unchecked], reference: &Reference) -> io::Result<()> {
    let mut rules: Vec<_> = rules.iter().map(|rule| (rule.needs, rule.id.as_str())).collect();
    rules.sort_unstable();
    rules.dedup();
    for alike in rules.chunk_by(|a, b| a.0 == b.0) {
        match alike[0].0 {
            dataset if reference.has(dataset) => writeln!(out, "Rules not checked where {dataset} does not tell:")?,
            Dataset::Gleif => {
                writeln!(out, "Rules not checked, but for check digits, without GLEIF's data (--gleif):")?
            }
            dataset => writeln!(out, "Rules not checked without {dataset} (--{}):", dataset.key())?,
        }
        for line in alike.chunks(6) {
            writeln!(out, "  {}", line.iter().map(|(_, id)| *id).collect::<Vec<_>>().join(" "))?;
        }
    }
    Ok(())
}
