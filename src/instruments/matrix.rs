//! Which fields each kind of instrument must and must not have. `config/cfi-matrix.toml` is the built-in table.

use std::{collections::BTreeMap, str::FromStr};

use serde::Deserialize;

/// The table of the fields that an instrument must and must not have, by pattern of CFI code.
#[derive(Debug, Clone)]
pub struct Matrix(Vec<(String, Demands)>);

/// The numbers of the fields that one CFI pattern requires, and of those that it bars.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Demands {
    required: Vec<u8>,
    barred: Vec<u8>,
}

impl Matrix {
    /// The fields that are missing, and those that are barred. `None` if no pattern matches.
    pub fn faults(&self, cfi: &str, given: u64) -> Option<[Vec<u8>; 2]> {
        let matching = || {
            self.0.iter().filter(|(pattern, _)| {
                pattern.bytes().zip(cfi.bytes()).all(|(wanted, letter)| wanted == b'*' || wanted == letter)
            })
        };
        let at_fault = |fields: fn(&Demands) -> &[u8], if_given| {
            let found = matching()
                .flat_map(|(_, demands)| fields(demands))
                .filter(|&&field| (given >> field & 1 == 1) == if_given);
            Vec::from_iter(std::collections::BTreeSet::from_iter(found.copied()))
        };
        matching()
            .next()
            .map(|_| [at_fault(|demands| &demands.required, false), at_fault(|demands| &demands.barred, true)])
    }
}

impl Default for Matrix {
    fn default() -> Self {
        include_str!("../../config/cfi-matrix.toml").parse().expect("the built-in matrix parses")
    }
}

impl FromStr for Matrix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let all: BTreeMap<String, Demands> = toml::from_str(text).map_err(|error| error.to_string())?;
        for (pattern, Demands { required, barred }) in &all {
            if pattern.len() != 6 || !pattern.bytes().all(|byte| byte == b'*' || byte.is_ascii_uppercase()) {
                return Err(format!("{pattern:?} is not a pattern of six capital letters or *"));
            } else if let Some(field) = required.iter().chain(barred).find(|field| !(1..=48).contains(*field)) {
                return Err(format!("{pattern} names field {field}, and Table 2 has 1 to 48"));
            }
        }
        if all.is_empty() { Err("it holds no pattern".into()) } else { Ok(Self(all.into_iter().collect())) }
    }
}
