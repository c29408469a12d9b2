//! `intertr rules`

use std::io::{self, Write};

use clap::ValueEnum;

use super::terminal::{self, Failure};
use crate::{
    derivative::{
        Action, Field,
        field::{Form, Presence},
    },
    values::excerpt,
    verify::{
        Listed, catalogue,
        rules::{Enforcement, RULES},
    },
};

/// The arguments of `intertr rules`.
#[derive(clap::Args)]
#[command(after_help = "Examples: intertr rules EMIR-VR-2044-02; intertr rules 2.44; intertr rules expiration")]
pub struct Arguments {
    /// A rule's code, a field's number, or part of a field's name [default: every rule]
    #[arg(value_name = "CODE|FIELD")]
    query: Option<String>,
    /// The form of the output
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
}

/// The output formats of `intertr rules`.
#[derive(Clone, Copy, ValueEnum)]
enum Format {
    /// By field, with who must give it
    Text,
    /// One object a line, for each rule
    Json,
}

impl Listed {
    fn answers(&self, query: &str) -> bool {
        let is_named = |name: &str| name.to_lowercase().contains(&query.to_lowercase());
        match query.parse::<Field>() {
            Ok(field) => self.field == Some(field),
            Err(_) => (query.len() > 3 && is_named(self.id)) || self.field_name.is_some_and(is_named),
        }
    }

    fn status(&self) -> String {
        match (self.enforcement, self.needs) {
            (Enforcement::Schema, _) => "enforced by the schema".into(),
            (Enforcement::NoDemand, _) => "makes no demand".into(),
            (_, Some(dataset)) => format!("{}, needs {dataset}", self.category),
            (_, None) => format!("{}, checked", self.category),
        }
    }
}

pub fn run(Arguments { query, format }: &Arguments, out: &mut dyn Write) -> Result<bool, Failure> {
    let lines: Vec<_> =
        catalogue().filter(|line| query.as_ref().is_none_or(|query| line.answers(query.trim()))).collect();
    if lines.is_empty() {
        let query = excerpt(query.as_deref().unwrap_or_default());
        return Err(format!(
            "no rule or field is {query:?}: give a code such as EMIR-VR-2044-02, or a field such as 2.44"
        )
        .into());
    }
    if matches!(format, Format::Json) {
        lines.iter().try_for_each(|line| terminal::json_line(out, line))?;
        return Ok(true);
    }
    for (number, of_field) in lines.chunk_by(|a, b| a.field == b.field).enumerate() {
        let title = of_field[0].field.map_or("Files and senders".into(), Field::title);
        writeln!(out, "{}{title}", if number == 0 { "" } else { "\n" })?;
        if let Some(field) = of_field[0].field {
            write_presence(out, field)?;
        }
        of_field
            .iter()
            .try_for_each(|line| writeln!(out, "  {}  ({}) {}", line.id, line.status(), line.explanation))?;
    }
    if query.is_none() {
        let count = |wanted| RULES.iter().filter(|rule| rule.has_esma_code() && rule.enforcement() == wanted).count();
        let [checked, data, schema, none] =
            [Enforcement::Checked, Enforcement::NeedsData, Enforcement::Schema, Enforcement::NoDemand].map(count);
        writeln!(
            out,
            "\nOf {} validation rules, {checked} are checked, {data} need reference data, {schema} are enforced by the schema and {none} make no demand.",
            checked + data + schema + none
        )?;
    }
    Ok(true)
}

fn write_presence(out: &mut dyn Write, field: Field) -> io::Result<()> {
    writeln!(out, "  Path: {}", field.scope().path())?;
    if field.is_of_margins() {
        return if field.presence(Form::Margin) == Presence::Mandatory {
            writeln!(out, "  Needed in every margin report")
        } else {
            Ok(())
        };
    }
    let levels = [
        ("trade", Form::Trade as fn(Action) -> Form, &Action::ALL[..]),
        ("position", Form::Position, &Action::ALL[..7]),
    ];
    for (level, form, actions) in levels {
        let kinds =
            [(Presence::Mandatory, "needed in"), (Presence::Allowed, "allowed in"), (Presence::Barred, "left out of")];
        let parts = kinds.into_iter().filter_map(|(presence, words)| {
            let codes: Vec<_> = actions
                .iter()
                .filter(|&&action| field.presence(form(action)) == presence)
                .map(|action| action.code())
                .collect();
            (!codes.is_empty()).then(|| format!("{words} {}", codes.join(" ")))
        });
        writeln!(out, "  For a {level}: {}", parts.collect::<Vec<_>>().join("; "))?;
    }
    Ok(())
}
