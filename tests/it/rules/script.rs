//! Reads `cases.txt`, whose head gives its notation.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use intertr::internal::{
    derivative::{Field, field::slot},
    iso20022::{Record, Slot},
};

use crate::support::{Report, reference::named, uti};

pub struct Case {
    pub line: &'static str,
    /// Its history, and last the report itself.
    pub reports: Vec<Report>,
    pub codes: BTreeSet<String>,
}

/// A report's values in the first row of each group, and in the second.
#[derive(Clone, Default)]
struct Story {
    history: Vec<Report>,
    rows: [BTreeMap<Slot, String>; 2],
}

pub fn cases() -> Vec<Case> {
    let mut bases = HashMap::from([("fx", Story::of(Vec::new(), &Report::swap(1)))]);
    let lines = include_str!("cases.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    let case = |line: &'static str| {
        let (head, rest) = line.split_once(" = ").or(line.split_once(": ")).unwrap();
        let story = Story::told(rest, &bases);
        let is_base = line.contains(" = ");
        let codes = head.split(' ').filter(|code| !is_base && *code != "none").map(|code| format!("EMIR-VR-{code}"));
        let case = Case { line, reports: story.reports(), codes: codes.collect() };
        bases.extend(is_base.then_some((head, story)));
        case
    };
    lines.map(case).collect()
}

impl Story {
    fn of(history: Vec<Report>, report: &Report) -> Self {
        let values = report.0.whole().values().filter(|(_, text)| !text.is_empty());
        Self { history, rows: [values.map(|(slot, text)| (slot, text.into())).collect(), BTreeMap::new()] }
    }

    fn told(text: &str, bases: &HashMap<&str, Self>) -> Self {
        let mut words = text.split(' ');
        let first = words.next().unwrap();
        let mut story = match first.split_once('>') {
            None => bases[first].clone(),
            Some((base, "MARU")) => {
                Self::of(bases[base].reports(), &Report(Record::default()).with("MARGIN/ActnTp", "MARU"))
            }
            Some((base, action)) => {
                let history = bases[base].reports();
                let full = history.iter().rfind(|report| report.get("TX/DlvryTp").is_some()).unwrap();
                Self::of(history.clone(), &full.then(action, "2026-12-15"))
            }
        };
        while let Some(word) = words.next() {
            match word.split_once('=') {
                None if word == "after" => story.history = bases[words.next().unwrap()].reports(),
                None => story.remove(word.strip_prefix('-').unwrap()),
                Some((place, value)) => story.set(place, value),
            }
        }
        story
    }

    fn remove(&mut self, place: &str) {
        let slots = place.parse::<Field>().map_or_else(|_| vec![slot(place)], |field| field.slots().to_vec());
        self.rows.iter_mut().for_each(|row| row.retain(|at, _| !slots.iter().any(|slot| slot.covers(*at))));
    }

    fn set(&mut self, place: &str, value: &str) {
        let (row, place) = (&mut self.rows[usize::from(place.starts_with('+'))], place.trim_start_matches('+'));
        let (number, element) = place.split_once('/').unwrap_or((place, ""));
        let at = match number.parse::<Field>() {
            Ok(field) => {
                let at = *field.slots().iter().find(|slot| element.is_empty() || slot.name() == element).unwrap();
                // The elements of 2.17 go together. Those of other fields are alternatives.
                row.retain(|other, _| number == "2.17" || !field.slots().iter().any(|slot| slot.covers(*other)));
                at
            }
            Err(_) => slot(place),
        };
        let value = named(&value.replace("$UTI", &uti(1)));
        let (text, currency) = value.split_once('@').map_or((&*value, None), |(text, currency)| (text, Some(currency)));
        row.insert(at, text.into());
        row.extend(currency.map(|currency| (at.child("@Ccy").unwrap(), currency.into())));
    }

    fn reports(&self) -> Vec<Report> {
        let mut record = Record::default();
        for row in &self.rows {
            let groups = row.keys().flat_map(|at| std::iter::successors(at.row(), |row| row.parent().row()));
            let mut values: BTreeMap<_, _> = groups.map(|group| (group, "")).collect();
            values.extend(row.iter().map(|(at, text)| (*at, text.as_str())));
            values.into_iter().for_each(|(at, text)| record.add(at, text));
        }
        self.history.iter().cloned().chain([Report(record)]).collect()
    }
}
