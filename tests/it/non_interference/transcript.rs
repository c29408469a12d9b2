//! All that one account was told in one world, and how two such records differ.

use std::collections::{BTreeMap, BTreeSet};

/// Differences that are printed for one route. The rest are counted.
const MAX_SHOWN: usize = 3;
/// Pieces of an answer that are printed for one world.
const MAX_PIECES: usize = 6;
const MAX_PIECE_CHARACTERS: usize = 220;

/// Names a request in the same way in both worlds.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Question {
    /// The method and the path, with its parameters unfilled.
    pub route: String,
    pub day: u32,
    pub request: String,
}

/// Masked answers. A request that is repeated has several.
#[derive(Default)]
pub struct Transcript(BTreeMap<Question, Vec<String>>);

pub struct Difference {
    pub question: Question,
    /// What only the first world answered, and what only the second did.
    diff: String,
}

impl Transcript {
    pub fn add(&mut self, question: Question, answer: String) {
        self.0.entry(question).or_default().push(answer);
    }

    pub fn differences(&self, second: &Self) -> Vec<Difference> {
        let questions: BTreeSet<_> = self.0.keys().chain(second.0.keys()).collect();
        let mut differences = Vec::new();
        for question in questions {
            let [first, second] = [self, second].map(|transcript| match transcript.0.get(question) {
                Some(answers) => answers.join("\n"),
                None => "(nothing here leads to this request)".into(),
            });
            if first != second {
                differences.push(Difference { question: question.clone(), diff: diff(&first, &second) });
            }
        }
        differences
    }
}

/// Leaves out what the two texts begin and end with alike.
fn diff(first: &str, second: &str) -> String {
    let [first, second] = [first, second].map(|text| Vec::from_iter(text.split_inclusive(['\n', ',', '>'])));
    let start = first.iter().zip(&second).take_while(|(a, b)| a == b).count();
    let (first, second) = (&first[start..], &second[start..]);
    let end = first.iter().rev().zip(second.iter().rev()).take_while(|(a, b)| a == b).count();
    let mut diff = String::new();
    for (world, pieces) in [(1, first), (2, second)] {
        let pieces = &pieces[..pieces.len() - end];
        let shown = pieces[..pieces.len().min(MAX_PIECES)].concat().replace('\n', " ");
        let cut: String = shown.chars().take(MAX_PIECE_CHARACTERS).collect();
        let more = if pieces.len() > MAX_PIECES || cut.len() < shown.len() { " ..." } else { "" };
        diff += &format!("    world {world}: {cut}{more}\n");
    }
    diff
}

/// By route, the earliest differences that are not alike.
pub fn in_words(differences: &[Difference]) -> String {
    let mut text = String::new();
    for of_route in differences.chunk_by(|a, b| a.question.route == b.question.route) {
        text += &format!("{}: {} answers differ\n", of_route[0].question.route, of_route.len());
        let mut shown = BTreeSet::new();
        for Difference { question, diff } in of_route {
            if shown.len() < MAX_SHOWN && shown.insert(diff) {
                text += &format!("  on the {}th, {}\n{diff}", question.day, question.request);
            }
        }
    }
    text
}
