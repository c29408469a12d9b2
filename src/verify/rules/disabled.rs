//! The rules that an operator has switched off.

use std::collections::BTreeSet;

use serde::Deserialize;

use super::RULES;
use crate::values::InvalidValue;

/// The codes of the validation rules that are switched off. The schema and permission cannot be.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct DisabledRules(BTreeSet<String>);

impl DisabledRules {
    pub fn of(codes: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, InvalidValue> {
        let known = |code: &str| {
            RULES.iter().find(|rule| rule.id().eq_ignore_ascii_case(code)).map(|rule| rule.id().to_owned())
        };
        let wanted = "a rule that can be switched off, such as EMIR-VR-2044-02";
        let codes = codes
            .into_iter()
            .map(|code| known(code.as_ref().trim()).ok_or_else(|| InvalidValue::new(code.as_ref(), wanted)));
        codes.collect::<Result<_, _>>().map(Self)
    }

    pub fn codes(&self) -> &BTreeSet<String> {
        &self.0
    }

    pub fn contains(&self, code: &str) -> bool {
        self.0.contains(code)
    }
}

impl<'de> Deserialize<'de> for DisabledRules {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::of(Vec::<String>::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}
