//! The check digit of an ISIN (ISO 6166).

/// The digit that completes the first eleven characters: Luhn's sum, with each letter as two digits.
pub fn check_digit(stem: &str) -> u32 {
    let values = stem.chars().rev().filter_map(|c| c.to_digit(36));
    let digits = values.flat_map(|value| std::iter::once(value % 10).chain((value > 9).then_some(value / 10)));
    let sum: u32 =
        digits.zip([2, 1].into_iter().cycle()).map(|(digit, weight)| digit * weight).map(|n| n / 10 + n % 10).sum();
    (10 - sum % 10) % 10
}

#[cfg(test)]
mod tests {
    #[test]
    fn published_isins_end_in_their_check_digit() {
        for isin in ["US0378331005", "DE000BAY0017", "AU0000XVGZA3", "EU0009658145"] {
            assert_eq!(super::check_digit(&isin[..11]).to_string(), isin[11..]);
        }
    }
}
