//! `netsim bench`: puts real `intertr` processes under named shapes of load, and prints what each cost.
//! Every result is held to what was planted. `docs/performance.md` describes the shapes and the method.

mod api;
mod child_node;
mod forwards;
mod market;
mod node_folder;
mod process;
mod shapes;
mod trial;
mod waits;
mod xmllint;

use std::{io::Write, path::PathBuf, time::Instant};

use clap::builder::PossibleValuesParser;
use intertr::internal::cli::terminal::{Failure, about};
use shapes::{SHAPES, Shape, Sizes};
use trial::{Settings, Trial};

/// The arguments of `netsim bench`.
#[derive(clap::Args)]
#[command(
    after_help = "Example: netsim bench --shapes check,intake --xmllint auth.030.001.03_ESMAUG_DATTAR_1.1.0.xsd\n\
    It needs taskset, and exits 1 if a shape fails or gets other results than were planted."
)]
pub struct Arguments {
    /// The shapes of load to measure [default: all of them]
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    #[arg(value_parser = PossibleValuesParser::new(SHAPES.iter().map(|shape| shape.name)))]
    shapes: Vec<String>,
    /// The multiples of its usual size at which a shape is run, if no other flag gives its size
    #[arg(long, value_delimiter = ',', default_value = "1,10", value_name = "N")]
    times: Vec<u32>,
    /// Multiplies every size but --days. 0.01 makes a small trial
    #[arg(long, default_value_t = 1.0, value_name = "FACTOR", value_parser = scale)]
    scale: f64,
    /// The program to measure. The shape `replay` runs the netsim beside it [default: the one beside this netsim]
    #[arg(long, value_name = "PROGRAM")]
    intertr: Option<PathBuf>,
    /// ESMA's schema of auth.030. With it, `check`, `intake` and `replay` are also given as multiples of xmllint's speed
    #[arg(long, value_name = "XSD")]
    xmllint: Option<PathBuf>,
    /// The same as --xmllint
    #[arg(long, value_name = "XSD", conflicts_with = "xmllint")]
    schema: Option<PathBuf>,
    /// How often those three shapes are measured, each time beside xmllint. The medians are printed
    #[arg(long, default_value_t = 3, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pairs: u32,
    /// The trades in the files of those three shapes, or 0 for none
    #[arg(long, default_value_t = 100_000, value_name = "N")]
    trades: u64,
    /// The numbers of derivatives that the shape `size` puts into one node, or 0 for none
    #[arg(long, value_delimiter = ',', default_value = "100000,1000000,10000000", value_name = "N")]
    sizes: Vec<u64>,
    /// The days of daily valuations in the shape `days`, or 0 for none
    #[arg(long, default_value_t = 30, value_name = "N")]
    days: u32,
    /// Where it keeps its data until it is done [default: the temporary folder]
    #[arg(long, value_name = "DIR")]
    scratch: Option<PathBuf>,
    /// Runs only the shape `size`, at this size, and prints its figures as JSON
    #[arg(long, hide = true)]
    one_size: Option<u64>,
}

fn scale(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|scale| *scale > 0.0 && *scale <= 100.0).ok_or("give a number above 0, and up to 100")
}

pub fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let settings = arguments.settings()?;
    // Downloads and commands' output go to nameless files, which can be gigabytes long.
    tempfile::env::override_temp_dir(&settings.scratch).map_err(|_| "the temporary folder is set already")?;
    if let Some(size) = arguments.one_size {
        let measured = shapes::size::measure(&mut Trial::new(&settings, "size", size, &mut std::io::sink())?)?;
        serde_json::to_writer(out, &measured)?;
        return Ok(true);
    }
    trial::write_heading(out)?;
    let mut is_all_well = true;
    for shape in &SHAPES {
        if !arguments.shapes.is_empty() && !arguments.shapes.iter().any(|name| name == shape.name) {
            continue;
        }
        for size in arguments.sizes_of(shape, &settings) {
            let began = Instant::now();
            let mut trial = Trial::new(&settings, shape.name, size, out)?;
            // A node that dies under one shape is a result, and the other shapes are still worth having.
            if let Err(failure) = (shape.run)(&mut trial) {
                is_all_well = false;
                trial.figure("FAILED", &failure.to_string())?;
            }
            trial
                .figure("The whole shape, with its set-up", &format!("took {:.1} s", began.elapsed().as_secs_f64()))?;
        }
    }
    Ok(is_all_well)
}

impl Arguments {
    fn settings(&self) -> Result<Settings, Failure> {
        let existing = |path: &PathBuf| path.canonicalize().map_err(about(path));
        let beside = std::env::current_exe()?.with_file_name("intertr");
        Ok(Settings {
            intertr: existing(self.intertr.as_ref().unwrap_or(&beside))?,
            schema: self.xmllint.as_ref().or(self.schema.as_ref()).map(existing).transpose()?,
            scratch: existing(&self.scratch.clone().unwrap_or_else(std::env::temp_dir))?,
            pairs: self.pairs,
            scale: self.scale,
        })
    }

    fn sizes_of(&self, shape: &Shape, settings: &Settings) -> Vec<u64> {
        let mut sizes = match shape.sizes {
            Sizes::Usual(usual) => self.times.iter().map(|times| settings.scaled(usual * u64::from(*times))).collect(),
            Sizes::Trades => vec![settings.scaled(self.trades)],
            Sizes::Derivatives => self.sizes.iter().map(|size| settings.scaled(*size)).collect(),
            Sizes::Days => vec![self.days.into()],
        };
        sizes.retain(|size| *size > 0);
        sizes.dedup();
        sizes
    }
}
