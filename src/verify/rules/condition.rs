//! When a rule applies. A condition is true, false, or unknown, and a rule whose condition is unknown does not run:
//! a false rejection is worse than a missed one.

use std::ops::{BitAnd, BitOr, Not};

use super::RuleInput;
use crate::{derivative::Field, reference::Dataset};

/// The condition under which a clause of a rule applies, as an expression over a report's fields.
#[derive(Clone)]
pub enum Condition {
    Given(Field),
    Is(Field, Vec<&'static str>),
    Predicate(&'static Predicate),
    Not(Box<Condition>),
    All(Vec<Condition>),
    Any(Vec<Condition>),
}

/// A named test in a condition that needs more than a field's value, such as whether the venue is regulated.
pub struct Predicate {
    pub if_true: &'static str,
    pub if_false: &'static str,
    /// The field whose value a message should show.
    pub field: Option<Field>,
    pub data: Option<Dataset>,
    pub holds: fn(&RuleInput<'_>) -> Option<bool>,
}

pub fn given(field: Field) -> Condition {
    Condition::Given(field)
}

/// The field has one of these codes, which are set apart by blanks.
pub fn is(field: Field, codes: &'static str) -> Condition {
    Condition::Is(field, codes.split(' ').collect())
}

pub fn predicate(predicate: &'static Predicate) -> Condition {
    Condition::Predicate(predicate)
}

/// `A`, `A or B`, `A, B or C`.
pub fn listed(items: &[impl AsRef<str>], conjunction: &str) -> String {
    let items: Vec<_> = items.iter().map(AsRef::as_ref).collect();
    match items.split_last() {
        Some((last, others @ [_, ..])) => format!("{} {conjunction} {last}", others.join(", ")),
        _ => items.concat(),
    }
}

impl Condition {
    pub fn holds(&self, input: &RuleInput<'_>) -> Option<bool> {
        self.truth(&|field| input.read(field), &|predicate| (predicate.holds)(input))
    }

    /// Its truth if the report's own fields and codes decide it.
    pub fn by_shape(&self, input: &RuleInput<'_>) -> Option<bool> {
        self.truth(&|field| input.own(field).map(Some).or_else(|| (!input.is_kept(field)).then_some(None)), &|_| None)
    }

    fn truth<'a>(
        &self,
        read: &impl Fn(Field) -> Option<Option<&'a str>>,
        ask: &impl Fn(&Predicate) -> Option<bool>,
    ) -> Option<bool> {
        let (parts, decisive) = match self {
            Self::Given(field) => return read(*field).map(|text| text.is_some()),
            Self::Is(field, codes) => return read(*field).map(|text| text.is_some_and(|text| codes.contains(&text))),
            Self::Predicate(predicate) => return ask(predicate),
            Self::Not(inner) => return inner.truth(read, ask).map(bool::not),
            Self::All(parts) => (parts, false),
            Self::Any(parts) => (parts, true),
        };
        let mut is_known = true;
        for part in parts {
            match part.truth(read, ask) {
                Some(truth) if truth == decisive => return Some(decisive),
                truth => is_known &= truth.is_some(),
            }
        }
        is_known.then_some(!decisive)
    }

    /// The fields whose codes it asks about.
    pub fn coded_fields(&self) -> Vec<Field> {
        match self {
            Self::Given(_) | Self::Predicate(_) => Vec::new(),
            Self::Is(field, _) => vec![*field],
            Self::Not(inner) => inner.coded_fields(),
            Self::All(parts) | Self::Any(parts) => parts.iter().flat_map(Self::coded_fields).collect(),
        }
    }

    pub fn data(&self) -> Option<Dataset> {
        match self {
            Self::Given(_) | Self::Is(..) => None,
            Self::Predicate(predicate) => predicate.data,
            Self::Not(inner) => inner.data(),
            Self::All(parts) | Self::Any(parts) => parts.iter().find_map(Self::data),
        }
    }

    /// The condition, or its opposite, in words.
    pub fn words(&self, truth: bool) -> String {
        let not = if truth { "" } else { "not " };
        match self {
            Self::Given(field) => format!("{} is {not}given", field.title()),
            Self::Is(field, codes) => format!("{} is {not}{}", field.title(), listed(codes, "or")),
            Self::Predicate(predicate) => (if truth { predicate.if_true } else { predicate.if_false }).into(),
            Self::Not(inner) => inner.words(!truth),
            Self::All(parts) | Self::Any(parts) => {
                let words = parts.iter().map(|part| match part {
                    Self::All(_) | Self::Any(_) => format!("({})", part.words(truth)),
                    _ => part.words(truth),
                });
                words.collect::<Vec<_>>().join(if matches!(self, Self::All(_)) == truth { " and " } else { " or " })
            }
        }
    }

    /// The values in this case that make the condition come out as `truth`.
    pub fn reasons(&self, input: &RuleInput<'_>, truth: bool, reasons: &mut Vec<String>) {
        let reason = match self {
            Self::Given(field) | Self::Is(field, _) => input.shown(*field),
            Self::Predicate(Predicate { field: Some(field), .. }) => {
                format!("{} ({})", self.words(truth), input.shown(*field))
            }
            Self::Predicate(_) => self.words(truth),
            Self::Not(inner) => return inner.reasons(input, !truth, reasons),
            Self::All(parts) | Self::Any(parts) => {
                let enough = if matches!(self, Self::All(_)) == truth { parts.len() } else { 1 };
                let deciding = parts.iter().filter(|part| part.holds(input) == Some(truth)).take(enough);
                return deciding.for_each(|part| part.reasons(input, truth, reasons));
            }
        };
        if !reasons.contains(&reason) {
            reasons.push(reason);
        }
    }
}

impl Not for Condition {
    type Output = Self;

    fn not(self) -> Self {
        Self::Not(Box::new(self))
    }
}

impl BitAnd for Condition {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        let mut parts = if let Self::All(parts) = self { parts } else { vec![self] };
        parts.push(other);
        Self::All(parts)
    }
}

impl BitOr for Condition {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        let mut parts = if let Self::Any(parts) = self { parts } else { vec![self] };
        parts.push(other);
        Self::Any(parts)
    }
}
