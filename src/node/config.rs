//! What an operator decides for a repository. `config/node.toml` shows each key.

use std::str::FromStr;

use serde::Deserialize;

use crate::verify::DisabledRules;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub verification: VerificationConfig,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct VerificationConfig {
    pub disabled_rules: DisabledRules,
}

impl FromStr for Config {
    type Err = toml::de::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        toml::from_str(text)
    }
}
