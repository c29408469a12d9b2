//! An account's token, out of the text that somebody has pasted it into.

use std::collections::BTreeSet;

use crate::access::Credential;

/// Finds the token in a text.
/// It may stand in quotes, after `Bearer` or `NAME=`, and among `#` comments. An error never repeats the text.
pub fn find(text: &str) -> Result<String, String> {
    let lines = text.lines().filter_map(|line| line.split('#').next());
    let words = lines.flat_map(|line| line.split(|c: char| !c.is_ascii_alphanumeric() && c != '_'));
    let is_token = |word: &&str| {
        let digits = word.strip_prefix(Credential::TOKEN_PREFIX).unwrap_or_default();
        !digits.is_empty() && digits.bytes().all(|c| c.is_ascii_hexdigit())
    };
    match Vec::from_iter(BTreeSet::from_iter(words.filter(is_token)))[..] {
        [token] => Ok(token.into()),
        [] => Err(format!(
            "holds no token: that is {} and hexadecimal digits, as `intertr account add` prints it",
            Credential::TOKEN_PREFIX
        )),
        ref several => Err(format!("holds {} tokens: keep one", several.len())),
    }
}
