//! A schema's pattern. Nearly all are a few runs of ASCII characters, such as `[A-Z0-9]{18}[0-9]{2}`. Starting a regex
//! costs more than testing those, so it is kept for the rest.

use regex::Regex;

/// A compiled `pattern` facet of a schema.
#[derive(Debug)]
pub(super) enum Pattern {
    /// Runs of characters, of which only the last may vary in length.
    Runs(Vec<Run>),
    Other(Regex),
}

/// One part of a pattern: a class of ASCII characters, and how many of them must occur.
#[derive(Debug)]
pub(super) struct Run {
    takes: [bool; 256],
    min: usize,
    max: usize,
}

impl Pattern {
    pub fn new(pattern: &str) -> Option<Self> {
        let runs = pattern.split_inclusive('}').map(Run::parse).collect::<Option<Vec<_>>>();
        match runs.filter(|runs| runs.iter().rev().skip(1).all(|run| run.min == run.max)) {
            Some(runs) => Some(Self::Runs(runs)),
            None => whole(pattern).map(Self::Other),
        }
    }

    #[inline]
    pub fn matches(&self, text: &str) -> bool {
        match self {
            Self::Runs(runs) => {
                let rest = runs.iter().try_fold(text.as_bytes(), |rest, run| {
                    let (taken, rest) = rest.split_at(run.max.min(rest.len()));
                    (taken.len() >= run.min && taken.iter().all(|&byte| run.takes[usize::from(byte)])).then_some(rest)
                });
                rest.is_some_and(<[u8]>::is_empty)
            }
            Self::Other(regex) => regex.is_match(text),
        }
    }
}

impl Run {
    /// Ranges and counts, as in `[A-Z0-9]{0,32}`.
    fn parse(text: &str) -> Option<Self> {
        let (class, counts) = text.strip_prefix('[')?.strip_suffix('}')?.split_once("]{")?;
        let (min, max) = counts.split_once(',').unwrap_or((counts, counts));
        let mut takes = [false; 256];
        for range in class.as_bytes().chunks(3) {
            let &[first @ b'0'..=b'z', b'-', last @ b'0'..=b'z'] = range else { return None };
            (first..=last).for_each(|byte| takes[usize::from(byte)] = true);
        }
        Some(Self { takes, min: min.parse().ok()?, max: max.parse().ok()? })
    }
}

fn whole(pattern: &str) -> Option<Regex> {
    Regex::new(&format!("^(?:{pattern})$")).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn runs_take_what_a_regex_takes(texts in proptest::collection::vec("[AZ09a@é-]{0,6}|[AZ09]{0,6}", 50)) {
            for source in ["[A-Z]{2,2}", "[A-Z0-9]{1}[0-9]{2}[A-Z0-9]{0,2}", "[0-9]{1,2}[A-Z0-9]{2}", r"[A-Z\-]{2}", "[a-z0-9]{1,4}"] {
                let (pattern, regex) = (Pattern::new(source).unwrap(), whole(source).unwrap());
                texts.iter().for_each(|text| assert_eq!(pattern.matches(text), regex.is_match(text), "{source} {text}"));
            }
        }
    }
}
