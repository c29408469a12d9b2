//! What an operator decides for a repository. `config/node.toml` shows each key.

use std::str::FromStr;

use serde::Deserialize;

use crate::{end_of_day::Thresholds, verify::DisabledRules};

/// ESMA's limit for one file.
const MAX_RECORDS_IN_FILE: usize = 500_000;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub verification: VerificationConfig,
    pub end_of_day: EndOfDayConfig,
    pub lei_updates: LeiUpdatesConfig,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct VerificationConfig {
    pub disabled_rules: DisabledRules,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EndOfDayConfig {
    pub records_in_file: RecordsInFile,
    pub thresholds: Thresholds,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LeiUpdatesConfig {
    pub notices: Notices,
}

/// When another repository's notice is applied.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Notices {
    #[default]
    Automatic,
    AfterApproval,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(try_from = "usize")]
pub struct RecordsInFile(usize);

impl Default for RecordsInFile {
    fn default() -> Self {
        Self(MAX_RECORDS_IN_FILE)
    }
}

impl TryFrom<usize> for RecordsInFile {
    type Error = String;

    fn try_from(count: usize) -> Result<Self, String> {
        if (1..=MAX_RECORDS_IN_FILE).contains(&count) {
            Ok(Self(count))
        } else {
            Err(format!("it must be from 1 to {MAX_RECORDS_IN_FILE}"))
        }
    }
}

impl From<RecordsInFile> for usize {
    fn from(RecordsInFile(count): RecordsInFile) -> Self {
        count
    }
}

impl FromStr for Config {
    type Err = toml::de::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        toml::from_str(text)
    }
}
